"""`converged` means at rest, with b explained as well as its noise allows."""

from functools import partial

import pytest
import torch
from cases import coded, gaussian, seeded, signals
from hypothesis import given, settings
from hypothesis import strategies as st
from optics_cases import scan, speckle

import torchpr as pr

LIGHT = {"wavelength": 500e-9, "pixel": 2e-6}
X_RAYS = {"wavelength": 1e-10, "shape": (28, 28), "dtype": torch.float32}


def holography(wrong, **options):
    distances = torch.tensor([10e-6, 40e-6, 90e-6, 150e-6]) * (1.5 if wrong else 1)
    return pr.Propagation((24, 24), distance=distances, **LIGHT, **options)


def far_field(wrong, **options):
    r2 = (torch.arange(12) - 6.0)[:, None] ** 2 + (torch.arange(12) - 6.0) ** 2
    positions = 1e-7 * scan(6, 3).flip([1] if wrong else [])
    geometry = {"distance": 1.2, "pixel": 1e-4, **X_RAYS, **options}
    return pr.Ptychography(torch.exp(-r2 / 18 + 0.1j * r2), positions, **geometry)


def near_field(wrong, **options):
    positions = 1e-7 * scan(6, 3).flip([1] if wrong else [])
    geometry = {"distance": 1e-3, "pixel": 1e-7, "regime": "near", **X_RAYS, **options}
    return pr.Ptychography(speckle((12, 12)), positions, **geometry)


def microscope(wrong, **options):
    leds = pr.FourierPtychography.led_grid((5, 5), 3.1e-3).flip([1] if wrong else [])
    return pr.FourierPtychography((12, 12), leds, height=0.1, na=0.1, **LIGHT, **options)


def masks(wrong):
    return pr.CodedDiffraction(coded((16, 16), 6, torch.complex64).masks().roll(int(wrong), 0))


def sample(op, generator):
    noise = torch.randn(2, *op.signal_shape, generator=generator)
    loss, phase = torch.nn.functional.avg_pool2d(noise, 3, 1, 1)
    return torch.exp(0.3 * loss + 1.2j * phase)


NOISES = {
    "none": lambda b, generator: b,
    "shot": lambda b, generator: pr.noise.Poisson(1000 / b.mean(), generator=generator)(b),
    "read": lambda b, generator: pr.noise.Gaussian(0.003 * b.mean(), generator=generator)(b),
}
SOLVERS = [
    pr.AlternatingGradient,
    pr.GerchbergSaxton,
    partial(pr.AlternatingGradient, noise="shot"),
]
PRIORS = [None, pr.priors.MagnitudeBound(10.0)]


@pytest.mark.parametrize("instrument", [holography, far_field, near_field, microscope, masks])
@settings(max_examples=4)
@given(*map(st.sampled_from, (SOLVERS, sorted(NOISES), PRIORS)), st.integers(0, 99))
def test_only_the_right_geometry_converges(instrument, solver, noise, prior, seed):
    right, generator = instrument(wrong=False), seeded(seed)
    x = sample(right, generator)
    b = NOISES[noise](right(x), generator)
    # A loose tolerance brings both to rest soon, so that it is the verdict which tells them apart.
    good, bad = (
        solver(op, prior=prior).solve(b, x, tol=5e-3, max_steps=250)
        for op in (right, instrument(wrong=True))
    )
    assert good.status == "converged"
    assert not bad.converged and bad.residual > 1.5 * good.residual


@pytest.mark.parametrize("instrument", [holography, near_field, masks])
def test_the_noise_floor_is_the_residual_of_the_truth(instrument):
    op = instrument(wrong=False)
    x = sample(op, seeded())
    b = pr.noise.Poisson(200)(op(x))
    of_truth = (op(x).sqrt() - b.sqrt()).norm() / b.sqrt().norm()
    result = pr.AlternatingGradient(op).solve(b, x, tol=1e-2)
    assert result.noise_floor.item() == pytest.approx(of_truth.item(), rel=0.1)


@pytest.mark.parametrize("instrument", [holography, masks])
def test_a_prior_that_contradicts_the_data_is_a_misfit(instrument):
    op = instrument(wrong=False)
    b = op(sample(op, seeded()))
    result = pr.AlternatingGradient(op, prior=lambda x: 0.9 * x).solve(b, tol=1e-2)
    assert result.status == "misfit" and result.noise_floor < result.residual / 3


@pytest.mark.parametrize("photons", [1, 30])
@pytest.mark.parametrize("read", [0, 3])
def test_a_known_camera_gives_the_floor_down_to_single_photons(photons, read):
    op, camera = masks(wrong=False), pr.noise.Camera(photons=photons, read=read)
    x = sample(op, seeded())
    b = camera(op(x))
    of_truth = (op(x).sqrt() - b.clamp_min(0).sqrt()).norm() / b.clamp_min(0).sqrt().norm()
    result = pr.AlternatingGradient(op, noise=camera).solve(b, x, max_steps=0)
    assert result.noise_floor.item() == pytest.approx(of_truth.item(), rel=0.2)


def test_a_small_noisy_problem_is_not_called_a_misfit():
    op = gaussian(128, 32)
    b = op(signals(op, 60))
    result = pr.AlternatingGradient(op).solve(pr.noise.Poisson(10 / b.mean())(b), max_steps=300)
    assert "misfit" not in result.status and result.converged.sum() > 30


def test_refine_gives_the_same_verdicts():
    right = near_field(wrong=False)
    b = pr.noise.Poisson(1000)(right(sample(right, seeded())))

    def status(wrong, **options):
        return pr.refine(near_field(wrong, learn="probe"), b, tol=0.02, **options).status

    assert status(wrong=False) == "converged"
    assert status(wrong=True) in ("misfit", "stalled")
    assert status(wrong=False, prior=torch.zeros_like) == "misfit"


@pytest.mark.parametrize("known", [True, False])
def test_a_search_does_not_trade_a_picture_for_fitted_noise(known):
    op = pr.Propagation((32, 32), distance=[1e-4, 2.5e-4, 5e-4], **LIGHT)
    x = torch.exp(1j * torch.nn.functional.avg_pool2d(torch.randn(6, 32, 32), 5, 1, 2))
    camera = pr.noise.Camera(50, read=1.5)
    layer = pr.AlternatingGradient(op, noise=camera if known else "general")
    result = layer.solve(camera(op(x)), validation=0.05, tol=1e-3, max_steps=1000)
    assert pr.relative_error(result.x, x).max() < 0.3
    assert result.steps.max() < (100 if known else 500)


def test_an_answer_that_has_only_fitted_the_noise_is_not_converged():
    op = pr.Propagation((32, 32), distance=[1e-4, 2.5e-4, 5e-4], **LIGHT)
    camera = pr.noise.Camera(50, read=1.5)
    b = camera(op(torch.ones(32, 32)))
    speckled = torch.exp(2j * torch.pi * torch.rand(32, 32))
    result = pr.RAAR(op, noise=camera, beta=0.7).solve(b, speckled, validation=0.05, max_steps=500)
    assert result.validation_residual > 4 * result.noise_floor and not result.converged


@pytest.mark.parametrize("solver", [pr.MinibatchPIE, pr.AlternatingGradient])
def test_robust_noise_is_judged_rightly_in_a_peaked_pattern(solver):
    op = far_field(False)
    x = torch.exp(1j * torch.nn.functional.avg_pool2d(torch.randn(1, 28, 28), 5, 1, 2))[0]
    b = torch.poisson(1e4 * op(x))
    assert solver(op, noise="robust").solve(b, tol=1e-3, max_steps=500).status == "converged"
