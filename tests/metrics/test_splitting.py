"""The self-supervised loss."""

import pytest
import torch
from cases import seeded
from torch.distributions import Poisson

import torchpr as pr


@pytest.fixture
def op():
    return pr.CodedDiffraction.random((32, 32), 4)


def test_it_is_the_deviance_of_the_pixels_that_the_model_never_saw(op):
    x, seen = torch.rand(32, 32), {}
    b, hidden, valid = op(torch.rand(32, 32)), torch.rand(4, 32, 32) < 0.3, torch.rand(32, 32) < 0.9

    def model(b, valid):
        seen.update(b=b, valid=valid)
        return x

    loss = pr.losses.splitting(model, op, b.where(valid, torch.nan), valid=valid, held_out=hidden)
    assert torch.equal(seen["valid"], valid & ~hidden) and not seen["b"][hidden].any()
    predicted, measured = (t[valid & hidden] / b[valid & ~hidden].mean() + 0.1 for t in (op(x), b))
    best, found = (
        Poisson(t, validate_args=False).log_prob(measured) for t in (measured, predicted)
    )
    assert loss.item() == pytest.approx(2 * (best - found).mean().item(), rel=1e-4)


def test_its_minimum_is_the_truth_in_heavy_noise_where_that_of_amplitudes_is_not(op):
    x, camera = torch.rand(32, 32).expand(40, 32, 32), pr.noise.Camera(3, 1.0, 0.5)
    b, gains = camera(op(x)), torch.linspace(0.8, 1.2, 21)

    def split(gain):
        options = {"held_out": 0.5, "camera": camera, "generator": seeded()}
        return pr.losses.splitting(lambda b, valid: gain * x, op, b, **options)

    assert min(gains, key=split) == pytest.approx(1, abs=0.021)
    assert abs(min(gains, key=lambda gain: pr.losses.measurement(op, gain * x, b)) - 1) > 0.03


def test_units_darkness_and_the_random_stream(op):
    b, layer = op(torch.rand(3, 32, 32)), pr.AlternatingGradient(op, 2, start="flat", learn=True)
    b[2], stream = 0, torch.get_rng_state()
    one, other = (
        pr.losses.splitting(layer, op, unit * b, generator=seeded(), reduction="none")
        for unit in (1, 1e8)
    )
    torch.testing.assert_close(one, other, rtol=1e-3, atol=0)
    assert one[2] == 0 and torch.autograd.grad(one.sum(), layer.length)[0].isfinite().all()
    assert torch.equal(stream, torch.get_rng_state())
    with pytest.raises(ValueError, match="share of the pixels"):
        pr.losses.splitting(layer, op, b, held_out=1)
