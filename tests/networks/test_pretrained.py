import copy
import io

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpr as pr
from torchpr.io.images import SAMPLE, read_image
from torchpr.networks.designs import build, randomize
from torchpr.networks.shipped import WEIGHTS
from torchpr.networks.universal import Universal
from torchpr.priors import learned
from torchpr.weights.archive import read_archive, write_archive

FACE = read_image(SAMPLE, grey=True)[:, 30:94, 80:144]


def problem(x=FACE, num_masks=4, kind="phase", alpha=27, **options):
    op = pr.CodedDiffraction.random(x.shape[-2:], num_masks, kind=kind, **options)
    return op, pr.noise.PrDeep(alpha)(op(x))


def plain(op, b):
    return pr.AlternatingGradient(op, noise="shot", real=True, start="flat", check=False)(b).clamp(
        0, 1
    )


@pytest.mark.parametrize("kind", ["phase", "octanary"])
@pytest.mark.parametrize("num_masks", [2, 4, 8])
@torch.no_grad()
def test_it_beats_the_solver_at_every_noise_level(num_masks, kind):
    alpha, gains = torch.tensor([1.0, 3, 9, 27, 81]), torch.tensor([0, 0.1, 1, 3, 5.5])
    x = FACE.expand(5, -1, -1)
    op, b = problem(x, num_masks, kind, alpha.view(-1, 1, 1, 1))
    gain = pr.psnr(pr.pretrained(op, views=1)(b), x) - pr.psnr(plain(op, b), x)
    assert (gain > gains - 0.05).all(), gain


@pytest.mark.parametrize(("num_masks", "kind"), [(2, "phase"), (2, "octanary"), (8, "octanary")])
@torch.no_grad()
def test_noiseless_data_is_not_spoiled(num_masks, kind):
    stars = (torch.rand_like(FACE) > 0.98).float()  # out of reach from a flat start
    x = torch.cat([FACE, (FACE > 0.75).float(), stars, FACE / 1000])
    op, b = problem(x, num_masks, kind, alpha=0)
    assert pr.relative_error(pr.pretrained(op, views=1)(b), x).max() < 1e-5


@torch.no_grad()
def test_true_photon_counts():
    op, b = problem(alpha=0)
    b = pr.noise.Poisson(10)(b)
    assert pr.psnr(pr.pretrained(op)(b), FACE) > pr.psnr(plain(op, b), FACE) + 6


@settings(max_examples=12)
@given(st.integers(1, 21), st.integers(1, 21), st.integers(2, 8), st.booleans(), st.booleans())
@torch.no_grad()
def test_any_size_and_items_apart(height, width, num_masks, octanary, centered):
    x = torch.rand(2, 1, height, width)
    op, b = problem(x, num_masks, "octanary" if octanary else "phase", 9, centered=centered)
    b[0] = 0
    net = pr.pretrained(op)
    x_hat = net(b)
    assert x_hat.shape == x.shape and x_hat.min() >= 0 and x_hat.max() <= 1
    assert x_hat[0].max() < 1e-6
    torch.testing.assert_close(net(b[1, 0]), x_hat[1, 0], atol=1e-4, rtol=0)


@torch.no_grad()
def test_masks_of_any_power_and_for_each_item():
    (op, b), (other, c) = problem(FACE[0]), problem(FACE[0], kind="octanary")
    both = pr.CodedDiffraction(torch.stack([1e-3 * op.masks(), 50 * other.masks()]), ndim=2)
    together = pr.pretrained(both)(torch.stack([1e-6 * b, 2500 * c]))
    apart = torch.stack([pr.pretrained(op)(b), pr.pretrained(other)(c)])
    torch.testing.assert_close(together, apart, atol=2e-3, rtol=0)


@torch.no_grad()
def test_bad_pixels_are_left_out():
    op, b = problem()
    net, valid = pr.pretrained(op), torch.rand(b.shape) > 0.1
    x_hat = net(b.where(valid, torch.nan), valid=valid)
    assert pr.psnr(x_hat, FACE) > pr.psnr(net(b), FACE) - 0.7
    torch.testing.assert_close(net(b.where(valid, 1e9), valid=valid), x_hat)


@torch.no_grad()
def test_more_views_help():
    op, b = problem(FACE[..., :50])
    one, eight = (pr.psnr(pr.pretrained(op, views=n)(b), FACE[..., :50]) for n in (1, 8))
    assert eight > one


def test_it_can_be_fine_tuned_with_its_masks():
    x = FACE[:, :24, :24]
    op, b = problem(x, alpha=81, learn="phase")
    net, b, losses = pr.pretrained(op, views=1), b.detach(), []
    optimizer = torch.optim.Adam(net.parameters(), 1e-5)
    for _ in range(3):
        optimizer.zero_grad()
        losses.append((net(b) - x).square().mean())
        losses[-1].backward()
        optimizer.step()
    for name, p in net.named_parameters():  # the denoiser has no say under pure shot noise
        assert p.grad.isfinite().all() and (p.grad.any() or name.startswith("denoiser"))
    assert losses[2] < losses[1] < losses[0]
    torch.save(net.state_dict(), file := io.BytesIO())
    fresh = pr.pretrained(problem(x, learn="phase")[0], views=1)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(fresh(b), copy.deepcopy(net)(b))


def test_gradients_match_finite_differences():
    op, b = problem(torch.rand(6, 5).double() / 2 + 0.25, alpha=9, dtype=torch.float64)
    net = build(op, {"design": "refiner", "widths": [2, 2], "stages": [[1, 1], [1, 1]]}, steps=3)
    randomize(net, torch.Generator().manual_seed(0))
    assert torch.autograd.gradcheck(net.double(), (b + 0.01).requires_grad_(), fast_mode=True)


@torch.no_grad()
def test_precisions_and_devices():
    op, b = problem()
    single = pr.pretrained(op)(b)
    with torch.autocast("cpu", torch.bfloat16):
        assert pr.psnr(pr.pretrained(op)(b), single) > 50
    double = pr.pretrained(op.double())(b.double())
    assert double.dtype == torch.float64 and pr.psnr(double, single) > 80
    assert pr.pretrained(op.to("meta"))(b.to("meta")).shape == FACE.shape


def _phases(*shape):
    return torch.randn(shape, dtype=torch.complex64).sgn()


@pytest.mark.parametrize(
    "make",
    [
        lambda: _phases(1, 32, 32),
        lambda: _phases(9, 32, 32),
        lambda: torch.rand(4, 32, 32).round(),
        lambda: torch.randn(4, 32, 32).sign() + 0j,
        lambda: (1j * torch.rand(4, 32, 32)).exp(),
        lambda: _phases(2, 32, 32).repeat(2, 1, 1),
    ],
    ids=["one", "nine", "binary", "real", "biased", "repeated"],
)
@torch.no_grad()
def test_masks_that_the_refiner_never_saw_go_to_the_universal_network(make):
    op, x = pr.CodedDiffraction(make()), FACE[:, 16:48, 16:48]
    net, b = pr.pretrained(op), pr.noise.PrDeep(27)(op(x))
    assert isinstance(net, Universal)
    assert pr.psnr(net(b), x) > pr.psnr(plain(op, b), x) + 2


def test_so_do_smooth_masks():
    stripes = _phases(4, 32, 1).expand(4, 32, 32)
    assert isinstance(pr.pretrained(pr.CodedDiffraction(stripes)), Universal)


@pytest.mark.parametrize("shape", [64, (3, 8, 8)])
def test_signals_that_are_not_pictures_are_refused(shape):
    with pytest.raises(ValueError, match="2-D"):
        pr.pretrained(pr.CodedDiffraction.random(shape, 4))


@pytest.mark.parametrize(
    ("num_masks", "noise", "floor"),
    [
        (4, pr.noise.PrDeep(9), 39.8),
        (4, pr.noise.PrDeep(27), 33.0),
        (4, pr.noise.PrDeep(81), 27.2),
        (1, pr.noise.PrDeep(27), 27.9),
        (4, pr.noise.Camera(90, read=4.5), 30.6),
        (4, pr.noise.Camera(90, background=2.7), 32.0),
    ],
)
@pytest.mark.filterwarnings("error::torchpr.MisfitWarning")
@torch.no_grad()
def test_quality_on_the_shipped_photograph(num_masks, noise, floor):
    """Each floor is 0.4 dB below the score, to allow for other draws."""
    op = pr.CodedDiffraction.random((64, 64), num_masks, kind="phase")
    assert pr.psnr(pr.pretrained(op)(noise(op(FACE))), FACE) > floor


@torch.no_grad()
def test_a_released_state_dict_gives_the_refiners_results():
    op, b = problem(FACE[:, :32, :32])
    refiner, net = pr.pretrained(op, weights=WEIGHTS), pr.pretrained(op)
    torch.testing.assert_close(net(b), refiner(b), atol=1e-4, rtol=0)  # shot noise: all the same
    glowing = b + 0.05
    assert pr.psnr(net(glowing), refiner(glowing)) < 35
    refiner.unets[0].last.bias += 0.1
    outer = torch.nn.Sequential(net)
    outer.load_state_dict(torch.nn.Sequential(refiner).state_dict())
    torch.testing.assert_close(outer(glowing), refiner(glowing), atol=1e-4, rtol=0)


def test_data_outside_its_range_is_refused():
    op, b = problem()
    with pytest.raises(ValueError, match=r"images in \[0, 1\]"):
        pr.pretrained(op)(255**2 * b)
    with pytest.raises(ValueError, match="NaN"):
        pr.pretrained(op)(b * torch.nan)
    with pytest.raises(ValueError, match="views=9"):
        pr.pretrained(op, views=9)


def test_the_weights_are_small_and_loading_draws_nothing():
    op = problem()[0]
    stream = torch.get_rng_state()
    pr.pretrained(op)
    assert torch.equal(stream, torch.get_rng_state())
    assert WEIGHTS.stat().st_size + learned.WEIGHTS.stat().st_size <= 5_000_000
    assert sum(path.stat().st_size for path in WEIGHTS.parent.glob("*.npz")) <= 10_000_000


def test_foreign_weights_are_refused(tmp_path):
    op, path, header = problem()[0], tmp_path / "w.npz", read_archive(WEIGHTS).header
    for change, message in [
        ({"version": 2}, "upgrade torchpr"),
        ({"format": "other"}, "not written by"),
        ({"model": None}, "not written by"),
        ({"model": header["model"] | {"design": "later"}}, "upgrade torchpr"),
        ({"model": header["model"] | {"widths": [10**6] * 3}}, "another network"),
        ({}, "another network"),
    ]:
        write_archive(path, header | change, {})
        with pytest.raises(ValueError, match=message):
            pr.pretrained(op, weights=path)
    np.savez(path, header=np.array([{"a": "pickle"}]))
    with pytest.raises(ValueError, match="not written by"):
        pr.pretrained(op, weights=path)
