"""The tuned method: its update against autograd, and the accuracy that it promises."""

import pytest
import torch
from cases import Plain, coded, error, explicit, gaussian, randn, seeded, signals
from torch.testing import assert_close

import torchpr as pr
from torchpr.io.images import SAMPLE, read_image
from torchpr.solvers.methods.alternating import Factors

WEIGHTS = {
    "general": lambda a, b: 2 / (a + b + 1e-3),
    "shot": lambda a, b: 1 / (a + 1e-2),
}


@pytest.mark.parametrize("noise", WEIGHTS)
@pytest.mark.parametrize("op", [gaussian(48, 6), coded((2, 3), 8)], ids=["matrix", "masks"])
def test_a_step_is_the_relaxed_minimum_of_the_weighted_energy(op, noise):
    """E(x) = Σ w|u v̄ − b|² + Σ λₙ|u − v|², with λₙ = 1 + λ − w|v|², by autograd and a matrix."""
    layer, omega, coupling = pr.AlternatingGradient(op, noise=noise), 1.3, 1.1
    truth = signals(op, 1)
    problem, y = layer.prepare(op(truth), truth + 0.02 * signals(op, 1, seed=2), None)
    x, matrix = (y + 0.1 * signals(op, 1, seed=3)).requires_grad_(), explicit(op)
    u, v, b = matrix @ x.flatten(), matrix @ y.flatten(), problem.b.flatten()
    w = WEIGHTS[noise](v.abs() ** 2, b)
    energy = w * (u * v.conj() - b).abs() ** 2 + (coupling - w * v.abs() ** 2) * (u - v).abs() ** 2
    wirtinger = torch.autograd.grad(energy.sum(), x)[0].flatten() / 2
    expected = x.flatten() - omega * torch.linalg.solve(coupling * matrix.mH @ matrix, wirtinger)
    state = layer.step(problem, Factors(y, x, 0.0, omega, coupling), index=1)
    assert_close(state.x.flatten(), expected)


@pytest.mark.parametrize("noise", ["general", "shot", "gaussian", "robust"])
def test_a_step_applies_a_and_its_adjoint_once(noise):
    counts = []
    for steps in (3, 13):
        op = Plain(coded((8, 8), 6))
        pr.AlternatingGradient(op, steps, noise=noise)(op.inner(signals(op)))
        counts.append(torch.tensor([op.fields, op.adjoints]))
    assert (counts[1] - counts[0]).tolist() == [10, 10]


@pytest.mark.parametrize("kind", ["octanary", "phase"])
@pytest.mark.parametrize("masks", [4, 6])
def test_recovers_a_photograph_with_no_settings(masks, kind):
    x = read_image(SAMPLE)[:, ::4, ::4]
    op = coded(x.shape[1:], masks, torch.complex64, kind=kind)
    layer = pr.AlternatingGradient(op)
    assert pr.relative_error(layer.solve(op(x)).x, x).max() < 1e-5
    assert pr.relative_error(layer(op(x)), x).max() < 1e-5


def test_twenty_steps_are_enough_at_256_by_256():
    op = coded((256, 256), 6, torch.complex64)
    x = torch.cat([signals(op, 1, dtype=torch.complex64), read_image(SAMPLE, grey=True)])
    assert pr.relative_error(pr.AlternatingGradient(op, 20)(op(x)), x).max() < 1e-5


@pytest.mark.parametrize("real", [False, True])
def test_recovers_gaussian_data_at_4d(real):
    op = gaussian(512, 128, torch.complex64, real=real)
    x = signals(op, 50, real=real, dtype=torch.complex64)
    layer = pr.AlternatingGradient(op)
    assert pr.relative_error(layer.solve(op(x)).x, x).max() < 1e-5
    assert pr.relative_error(layer(op(x)), x).max() < 1e-5


@pytest.mark.parametrize("op", [coded((32, 32), 4), gaussian(256, 64)], ids=["masks", "matrix"])
def test_double_precision_reaches_1e_13(op):
    x = signals(op)
    result = pr.AlternatingGradient(op).solve(op(x), tol=1e-14)
    assert pr.relative_error(result.x, x).max() < 1e-13
    assert result.converged.all()


@pytest.mark.parametrize(
    ("dtype", "decades", "bound"), [(torch.complex64, 3, 1e-3), (torch.complex128, 8, 1e-5)]
)
@pytest.mark.parametrize("real", [False, True])
def test_an_ill_conditioned_matrix_is_solved(dtype, decades, bound, real):
    mixing = torch.linalg.qr(randn(24, 24, seed=2).real).Q + 0j
    op = pr.DenseMatrix(
        (randn(144, 24, seed=3) * torch.logspace(0, -decades, 24) @ mixing).to(dtype)
    )
    x = signals(op, real=real, dtype=dtype)
    result = pr.AlternatingGradient(op, real=real).solve(op(x))
    assert pr.relative_error(result.x, x).max() < bound
    assert result.converged.all()


@pytest.mark.parametrize("kind", ["masks", "matrix"])
def test_pixels_that_nothing_lights_come_out_zero(kind):
    lit = torch.arange(20) % 7 > 0
    weights = (randn(8, 20) if kind == "masks" else randn(120, 20)) * lit
    op = (pr.CodedDiffraction if kind == "masks" else pr.DenseMatrix)(weights.requires_grad_())
    x = signals(op, seed=4)
    found = pr.AlternatingGradient(op, 60)(op(x).detach())
    assert pr.relative_error(found, x * lit).max() < 1e-6
    assert torch.autograd.grad(found.real.sum(), weights)[0].isfinite().all()


@pytest.mark.parametrize("hot", [100, 1e9])
def test_the_robust_model_ignores_hot_pixels(hot):
    op = coded((32, 32), 8, torch.complex64)
    x = signals(op, dtype=torch.complex64)
    b = op(x)
    b = torch.where(torch.rand(b.shape, generator=seeded()) < 0.01, hot * b.mean(), b)
    layer = pr.AlternatingGradient(op, noise="robust")
    result = layer.solve(b)
    assert result.converged.all()
    assert pr.relative_error(result.x, x).max() < 1e-3
    assert pr.relative_error(layer(b), x).max() < 1e-3


@pytest.mark.parametrize(
    ("model", "noise"), [("shot", pr.noise.Poisson(20)), ("gaussian", pr.noise.Gaussian(0.1))]
)
def test_the_matching_noise_model_is_the_most_accurate(model, noise):
    op = coded((32, 32), 8)
    x = signals(op)
    b = noise(op(x))
    errors = {
        name: error(op, pr.AlternatingGradient(op, 60, noise=name)(b), x).mean()
        for name in ("general", "shot", "gaussian", "robust")
    }
    assert min(errors, key=errors.get) == model


def test_the_phase_rule_makes_the_output_independent_of_the_start():
    op = coded((6, 6), 8)
    x = signals(op)
    layer = pr.AlternatingGradient(op, 60)
    assert_close(layer(op(x), 1j * x + 0.1), layer(op(x)))
    assert_close(layer(op(x.abs())), x.abs() + 0j)  # a positive picture comes out positive


@pytest.mark.parametrize("gain", [1e-6, 1e6])
def test_a_start_in_other_units_is_rescaled(gain):
    op = coded((6, 6), 8)
    x = signals(op)
    assert error(op, pr.AlternatingGradient(op)(op(x), gain * (x + 0.2)), x).max() < 1e-6


def test_the_spectral_start_is_the_top_eigenvector():
    op = gaussian(60, 8)
    b, matrix = op(signals(op, 1)), explicit(op)
    t = b[0] / b.mean()
    whitened = torch.linalg.solve(matrix.mH @ matrix, matrix.mH * ((t - 1) / (t + 1)) @ matrix)
    values, vectors = torch.linalg.eig(whitened)
    top = vectors[:, values.real.argmax()]
    for count in (8, 20):  # more iterations than unknowns do no harm
        start = pr.AlternatingGradient(op, 0, start_steps=count)(b)[0]
        assert pr.relative_error(start / start.norm(), top) < 1e-6


def test_stanford_in_forty_applications(data):
    x = read_image(data("stanford.jpg"))[:1].double()
    op = Plain(coded(x.shape[1:], 15))
    result = pr.AlternatingGradient(op).solve(op.inner(x), tol=1e-11)
    assert pr.relative_error(result.x, x) < 1e-11
    assert max(op.fields, op.adjoints) <= 40


@pytest.mark.parametrize(("alpha", "decibels"), [(9, 37.0), (27, 27.3), (81, 17.4)])
def test_the_prdeep_benchmark_with_no_prior(data, alpha, decibels):
    x = torch.cat([read_image(path, grey=True) for path in sorted(data("prdeep12").iterdir())])
    op = coded((128, 128), 4, torch.complex64, kind="phase")
    b = pr.noise.PrDeep(alpha, generator=seeded(1))(op(x))
    found = pr.AlternatingGradient(op, noise="shot", real=True)(b)
    assert pr.psnr(found.clamp(0, 1), x, align=False).mean() >= decibels
