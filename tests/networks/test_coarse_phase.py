from unittest.mock import patch

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpr as pr
from torchpr.io.images import SAMPLE, read_image
from torchpr.networks.coarse_phase import refit_phase
from torchpr.noise.fitted import FittedNoise
from torchpr.solvers.starts.smooth import smooth_start
from torchpr.weights import FOLDER

FACE = torch.nn.functional.avg_pool2d(read_image(SAMPLE, grey=True)[:, :128, 48:176], 2)[0]
ONE_MATERIAL = torch.polar(0.5 + FACE / 2, 1.5 * FACE)


def hologram(shape, **options):
    return pr.Propagation(
        shape, distance=[1e-4, 2.5e-4, 5e-4], wavelength=532e-9, pixel=2e-6, **options
    )


def refitted(op, b, x):
    problem, x = pr.pretrained(op, real=False).prepare(b, x)
    noise = FittedNoise.first(torch.full_like(problem.like_b(problem.scale), 0.01))
    return problem.export(refit_phase(problem, x, noise))


@torch.no_grad()
def test_one_material_gains_and_earlier_weights_give_their_earlier_result():
    op = hologram(FACE.shape)
    b, net = pr.noise.Poisson(100)(op(ONE_MATERIAL)), pr.pretrained(op, real=False)
    earlier = pr.pretrained(op, real=False, weights=FOLDER / "denoiser-1.npz")
    present = {key: value.clone() for key, value in net.state_dict().items()}
    after, before = net(b), earlier(b)
    assert pr.psnr(after, ONE_MATERIAL, dim=(0, 1)) > pr.psnr(before, ONE_MATERIAL, dim=(0, 1)) + 1
    net.load_state_dict(earlier.state_dict())
    earlier.load_state_dict(present | {"adaptive": torch.ones(())})
    assert torch.equal(net(b), before) and torch.equal(earlier(b), after)


@pytest.mark.parametrize(("distance", "gain"), [([2.5e-4], 0.8), ([1e-4, 3e-4], 8)])
@torch.no_grad()
def test_one_or_two_holograms_are_not_fitted_with_their_noise(distance, gain, monkeypatch):
    x = torch.polar(0.5 + FACE / 2, -0.5 * FACE)[:48, :48]
    op = pr.Propagation(x.shape, distance=distance, wavelength=532e-9, pixel=2e-6)
    b, net = pr.noise.Poisson(100)(op(x)), pr.pretrained(op, real=False, check=False)
    validated = pr.psnr(net(b), x, dim=(0, 1))
    monkeypatch.setattr("torchpr.solvers.starts.smooth._FEW", 0)
    assert validated > pr.psnr(net(b), x, dim=(0, 1)) + gain


@pytest.mark.parametrize("delay", [0.0, 1.5])
def test_a_false_wave_in_the_phase_is_removed_and_a_true_one_is_not(delay):
    wave = torch.cos(torch.arange(64) * torch.pi / 32)
    x = torch.polar(0.5 + FACE / 2, delay * FACE)
    op, waved = hologram(x.shape), x * torch.exp(0.3j * wave)
    assert pr.relative_error(refitted(op, op(x), waved), x, dim=(0, 1)) < 0.07  # from 0.2
    far = pr.Propagation((64, 64), distance=[1e-3, 3e-3], wavelength=532e-9, pixel=2e-6)
    assert pr.relative_error(refitted(far, far(waved), x), waved, dim=(0, 1)) < 0.02


@settings(max_examples=6)
@given(st.integers(1, 40), st.integers(2, 40), st.floats(1e-6, 1e6))
def test_items_keep_their_own_units_at_any_size(rows, columns, unit):
    x = ONE_MATERIAL[:rows, :columns]
    op, items = hologram(x.shape), torch.stack([unit * x, x.flip(1).conj(), 0 * x])
    together = refitted(op, op(items), items)
    torch.testing.assert_close(together[0] / unit, refitted(op, op(x), x), atol=1e-3, rtol=0)
    assert not together[2].any()


def test_the_gradient_is_that_of_finite_differences():
    x = ONE_MATERIAL[:8, :40].to(torch.complex128)
    op = hologram(x.shape, dtype=torch.complex128)
    inputs = pr.noise.Poisson(100)(op(x)).requires_grad_(), x.requires_grad_()
    assert torch.autograd.gradcheck(lambda b, x: refitted(op, b, x), inputs, fast_mode=True)


def thick(side):
    axis = torch.linspace(-1, 1, side)
    bulk = 12 * (-5 * (axis[:, None] ** 2 + axis**2)).exp()
    return ONE_MATERIAL[:side, :side] * torch.exp(1j * bulk)


def started(op, b, adaptive=True):
    ones = torch.ones(op.signal_shape, dtype=b.dtype)
    problem, _ = pr.pretrained(op, real=False).prepare(b, ones)
    return problem.export(smooth_start(problem, adaptive=adaptive))


def test_the_start_finds_two_turns_of_phase_and_gives_a_thin_sample_none():
    op, x = hologram((64, 64)), torch.stack([thick(64), ONE_MATERIAL.abs() + 0j])
    b = pr.noise.Poisson(30)(op(x))
    plain, bulky = (pr.relative_error(started(op, b, on), x, dim=(1, 2)) for on in (False, True))
    assert bulky[0] < plain[0] / 2 and bulky[1] < 1.1 * plain[1]


def test_a_strong_phase_puts_nothing_into_frequencies_that_a_microscope_cannot_see():
    leds = pr.FourierPtychography.led_grid((5, 5), 4e-3)
    optics = {"height": 0.08, "wavelength": 532e-9, "pixel": 1.8e-6, "na": 0.1}
    op, x = pr.FourierPtychography((20, 20), leds, **optics, upsampling=2), thick(40)
    assert pr.relative_error(started(op, pr.noise.Poisson(3000)(op(x))), x, dim=(0, 1)) < 0.15


@settings(max_examples=5)
@given(st.integers(1, 30), st.integers(2, 30), st.floats(1e-6, 1e6))
def test_each_start_has_its_own_bulk_and_units(rows, columns, unit):
    x = thick(30)[:rows, :columns].to(torch.complex128)
    op = hologram(x.shape, dtype=torch.complex128)
    with patch("torchpr.solvers.starts.smooth._STEPS", 60):
        together = started(op, op(torch.stack([unit * x, x.flip(1).conj(), 0 * x])))
        assert pr.relative_error(together[0] / unit, started(op, op(x)), dim=(0, 1)) < 1e-5
    assert not together[2].any()


def test_the_gradient_through_the_start_is_near_its_finite_differences():
    x = torch.polar(0.5 + FACE / 2, FACE.T)[:24, :24].to(torch.complex128)
    op = pr.Propagation(
        x.shape, distance=[1e-4, 2.5e-4], wavelength=532e-9, pixel=2e-6, dtype=torch.complex128
    )
    b = (pr.noise.Poisson(100)(op(x).expand(6, -1, -1, -1)) + 0.01).requires_grad_()

    def loss(b):
        return pr.relative_error(started(op, b), x.expand(6, -1, -1), dim=(1, 2)).square()

    (gradient,) = torch.autograd.grad(loss(b).sum(), b)
    length = gradient.flatten(1).norm(dim=1)
    with torch.no_grad():
        step = 0.01 * gradient / length.view(-1, 1, 1, 1)
        slope = (loss(b + step) - loss(b - step)) / 0.02
    torch.testing.assert_close(length, slope, rtol=0.25, atol=0)


def test_a_masked_hologram_counts_as_missing():
    x, optics = ONE_MATERIAL[:32, :32], {"wavelength": 532e-9, "pixel": 2e-6}
    three, one = hologram(x.shape), pr.Propagation(x.shape, distance=[1e-4], **optics)
    b, valid = pr.noise.Poisson(100)(three(x)), (torch.arange(3) == 0).view(3, 1, 1)
    with torch.no_grad():
        masked = pr.pretrained(three, real=False, check=False)(b, valid=valid)
        alone = pr.pretrained(one, real=False, check=False)(b[:1])
    assert pr.psnr(masked, x, dim=(0, 1)) > pr.psnr(alone, x, dim=(0, 1)) - 1
