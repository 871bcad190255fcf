from types import SimpleNamespace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpr as pr
from torchpr.io.images import SAMPLE, read_image
from torchpr.networks.colour_search import Round, _in_register
from torchpr.networks.shipped import WEIGHTS
from torchpr.priors.colour import InColour

FACE = torch.nn.functional.avg_pool2d(read_image(SAMPLE)[:, :128, 48:176], 4)
WHOLE = (-3, -2, -1)


class Shrink:
    """Keeps a share of each plane: all of the brightness, and `colour` of the other two."""

    network = SimpleNamespace(colour=False)

    def __init__(self, colour):
        self.shares = torch.tensor([1, colour, colour]).view(3, 1, 1)

    def posterior(self, x, sigma):
        assert torch.allclose(sigma, torch.ones(()))
        return self.shares * x, self.shares.expand(x.shape)


@settings(max_examples=10)
@given(st.lists(st.floats(1e-3, 1e3), min_size=6, max_size=6), st.booleans())
def test_planes_turn_back_into_channels_and_shares_are_slopes(levels, real):
    scale, sigma = torch.tensor(levels).view(2, 3, 1, 1)
    x = scale * torch.randn(3, 4, 5, dtype=torch.float32 if real else torch.complex64)
    clean, share = InColour(Shrink(1.0)).posterior(x, sigma)
    assert ((clean - x) / sigma).abs().max() < 1e-5 * (x / sigma).abs().max()
    torch.testing.assert_close(share, torch.ones(3, 4, 5))
    power = (x / sigma).abs().square().mean((1, 2))
    share = InColour(Shrink(0.0)).posterior(x, sigma)[1]
    torch.testing.assert_close(share[:, 0, 0], power / power.sum())


@pytest.mark.parametrize("real", [True, False])
@torch.no_grad()
def test_channels_help_each_other_and_pictures_do_not(real):
    op = pr.CodedDiffraction.random((32, 32), 4, kind="phase")
    x = FACE if real else FACE * torch.exp(1j * FACE.mean(0))
    b, net = pr.noise.Poisson(30)(op(x)), pr.pretrained(op, real=real, rgb=True)
    alone, together = pr.pretrained(op, real=real)(b), net(b)
    gain = pr.psnr(together, x, dim=(1, 2)) - pr.psnr(alone, x, dim=(1, 2))
    assert gain.mean() > 1
    red = b * torch.tensor([1.0, 0, 0]).view(3, 1, 1, 1)
    both = net(torch.stack([red, b]))
    torch.testing.assert_close(both[1], together, atol=1e-3, rtol=0)
    assert not both[0, 1:].any() and pr.psnr(both[0, 0], x[0], dim=(0, 1)) > 22


@torch.no_grad()
def test_the_channels_of_one_pattern_share_a_twin(monkeypatch):
    rounds = [Round(12, 30, 0.3, 0.06)], [Round(2, 20, 0.3, 0.06), Round(1, 60, 0.2, 0.03)]
    monkeypatch.setattr("torchpr.networks.colour_search._ROUNDS", rounds)  # with one doubling
    monkeypatch.setattr("torchpr.networks.colour_search._STARTS", 12)
    monkeypatch.setattr("torchpr.networks.search._SMALL", 16)
    x, op = FACE, pr.OversampledFourier(torch.ones(32, 32), (56, 56))
    valid = torch.ones(3, 56, 56, dtype=torch.bool)
    valid[:, 5:12, 7:11] = valid[0, 0, 0] = False
    b = pr.noise.Poisson(1e5)(op(x)).where(valid, torch.nan)
    x_hat = pr.pretrained(op, rgb=True)(b, valid=valid)
    assert max(pr.psnr(each, x, dim=WHOLE) for each in (x_hat, x_hat.flip(1, 2))) > 30


def test_solve_keeps_the_channels_together():
    op = pr.CodedDiffraction.random((8, 8), 4, kind="phase")
    x = FACE[:, 8:16, 8:16] * torch.tensor([1, 0.5, 0]).view(3, 1, 1)
    b = pr.noise.Poisson(1000)(op(torch.stack([x, x.flip(0)])))
    result = pr.pretrained(op, rgb=True).solve(b, tol=1e-2, max_steps=40)
    assert pr.psnr(result.x[0], x, dim=WHOLE) > 33 and len(result.steps.unique()) == 1


def test_samples_in_colour():
    x = FACE[:, :12, :12]
    op = pr.CodedDiffraction.random((12, 12), 4, kind="phase")
    samples = pr.pretrained(op, rgb=True).sample(pr.noise.Poisson(100)(op(x)), 4)
    assert samples.shape == (4, 3, 12, 12)
    assert 0.5 < samples.var(0, correction=0).mean() / (samples.mean(0) - x).square().mean() < 1.5


def test_what_is_not_colour_is_refused():
    op = pr.CodedDiffraction.random((8, 8), 4)
    with pytest.raises(ValueError, match=r"\(\.\.\., 3, 4, 8, 8\)"):
        pr.pretrained(op, rgb=True)(op(torch.rand(3, 2, 8, 8)))
    with pytest.raises(ValueError, match="weights of a denoiser"):
        pr.pretrained(op, rgb=True, weights=WEIGHTS)


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_channel_that_is_its_own_twin_is_turned_back_if_the_support_allows(symmetric):
    support = torch.ones(32, 32)
    support[0, 0] = symmetric
    x = torch.stack([FACE[0], FACE[1], 1 - FACE[2]]) * support
    mixed = torch.stack([x[0], x[1].flip(0, 1), x[2]])
    found = _in_register(torch.stack([x, mixed])[None], pr.OversampledFourier(support, (64, 64)))[0]
    assert torch.equal(found[0], x) and torch.equal(found[1], x if symmetric else mixed)
