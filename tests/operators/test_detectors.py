"""A detector after the square, in every solver that takes one."""

import pytest
import torch
from cases import SOLVERS, error, explicit, randn, signals
from chain_cases import DETECTORS, masked, phases, uniform
from optics_cases import far_field, fourier_ptychography, speckle
from torch.testing import assert_close

import torchpr as pr
from torchpr import parts


def two_modes(dtype):
    inner = far_field(dtype, modes=2, learn="probe", background=0.1).requires_grad_(False)
    return pr.Chain(inner.signal_shape, inner, detector=parts.Blur([[0.8, 0.2]], periodic=False))


def per_item(dtype):
    masks = parts.Multiply(phases(3, 20, 4, 6), per_item=True)
    mix = parts.Mix(torch.eye(20) + (uniform(3, 20, 20) > 0.95), per_item=True)
    blur = parts.Blur(torch.tensor([0, 1, 0]) + 0.1 * uniform(3, 3), per_item=True)
    return pr.Chain((4, 6), masks, parts.Fourier(), detector=[mix, blur]).to(dtype.to_real())


EVERY = DETECTORS | {"two_modes": two_modes, "per_item": per_item}
SEE_ALL = [name for name in EVERY if name not in ("multiplexed", "two_modes")]


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
@pytest.mark.parametrize("name", EVERY)
def test_the_gradient_is_autograds_on_either_path(name, dtype):
    op = EVERY[name](dtype)
    b, valid = op(signals(op, dtype=dtype)), uniform(*op.measurement_shape) > 0.2
    problem, _ = pr.AlternatingGradient(op, check=False).prepare(b, valid=valid)
    x = signals(op, dtype=dtype, seed=4).requires_grad_()
    a = op(x * problem.scale).view_as(problem.b) / problem.like_b(problem.scale) ** 2
    w = randn(*a.shape, dtype=a.dtype)
    (expected,) = torch.autograd.grad((problem.masked(w) * a).sum() / 2, x)
    close = {} if dtype == torch.complex128 else {"atol": 1e-3, "rtol": 1e-3}
    with torch.no_grad():
        assert_close(problem.predict(x), a, **close)
        assert_close(problem.weighted(x, w), expected, **close)
        back = problem.adjoint(problem.spread(problem.masked(w)) * problem.field(x))
        assert_close(back, expected, **close)


@pytest.mark.parametrize("name", DETECTORS)
def test_the_preconditioner_bounds_the_light_that_is_recorded(name):
    op = DETECTORS[name](torch.complex128)
    x = randn(5, *op.signal_shape)
    problem, _ = pr.AlternatingGradient(op, check=False).prepare(op(x))
    ratio = problem.energy(x).flatten() / op(x).flatten(1).sum(1)
    assert (ratio > 1 - 1e-9).all() and (ratio < 1.25).all()


@pytest.mark.parametrize("name", SEE_ALL)
def test_the_main_solver_recovers_the_signal(name):
    op = EVERY[name](torch.complex64)
    x = signals(op, dtype=torch.complex64)
    result = pr.AlternatingGradient(op).solve(op(x))
    assert result.converged.all() and error(op, result.x, x).max() < 1e-4


@pytest.mark.parametrize("name", ["multiplexed", "two_modes"])
def test_an_instrument_keeps_its_start_behind_a_detector(name):
    op = EVERY[name](torch.complex64)
    b, layer = op(signals(op, dtype=torch.complex64)), pr.AlternatingGradient(op, 150)
    assert op.structured and op.guess(b) is not None
    assert pr.losses.measurement(op, layer(b), b) < 1e-4


@pytest.mark.parametrize("name", ["bin", "blur", "own_detect"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_takes_a_detector_or_refuses_it(solver, name):
    op = DETECTORS[name](torch.complex128)
    x = signals(op, 2)
    if solver == "phase_max":
        with pytest.raises(ValueError, match="cannot take an operator with a detector"):
            SOLVERS[solver](op)
        return
    start, valid = x + 0.2 * signals(op, 2, seed=3), uniform(*op.measurement_shape) > 0.05
    steps = 500 if solver in ("paper", "wirtinger") else 150  # whose fixed steps are short
    found = SOLVERS[solver](op, steps)(op(x), start, valid)
    assert error(op, found, x).max() < 0.05 * error(op, start, x).min()


def test_a_solver_of_the_users_has_to_say_that_it_takes_one():
    class Descent(pr.Solver):
        def step(self, problem, state, index):
            return pr.State(
                state.x - 0.7 * problem.precondition(problem.gradient(state.x)), state.x
            )

    op = DETECTORS["blur"](torch.complex128)
    b = op(x := signals(op))
    with pytest.raises(ValueError, match=r"Descent .* takes_detector = True"):
        Descent(None)(b, op=op)
    Descent.takes_detector = True
    assert error(op, Descent(op, 200)(b), x).max() < 1e-3


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint", "implicit"])
def test_a_detector_is_learned_through_the_layer(gradient):
    mix = parts.Mix(torch.eye(16, 20) + 0.05 * uniform(16, 20), learn=True)
    op = masked(torch.complex128, 20, mix)
    x, weights = signals(op, 1), mix.values.values
    layer = pr.AlternatingGradient(op, 90 if gradient == "implicit" else 6, gradient=gradient)
    b = (op(x) * (1 + 0.05 * uniform(16, 4, 6))).detach()

    def loss():
        return pr.losses.mse(layer(b, 0.9 * x), x)

    (slope,), step = torch.autograd.grad(loss(), weights), 1e-6 * (uniform(16, 20, seed=3) - 0.5)
    with torch.no_grad():
        values = [(weights.add_(move), loss())[1] for move in (step, -2 * step)]
    assert_close((values[0] - values[1]) / 2, (slope * step).sum(), rtol=1e-3, atol=0)


def test_mixing_costs_one_field_for_each_source():
    microscope = fourier_ptychography(torch.complex128)
    op = pr.Chain(microscope.signal_shape, microscope, detector=parts.Mix(uniform(5, 25)))
    assert op.field_shape == (25, 8, 8) and op.measurement_shape == (5, 8, 8)
    assert_close(explicit(op), explicit(microscope))


def test_noise_behind_a_detector_converges_and_a_wrong_detector_does_not():
    lens = parts.Multiply(speckle((32, 16, 16))), parts.Fourier()
    op, x = pr.Chain((16, 16), *lens, detector=parts.Blur([[0.2, 0.6, 0.2]])), randn(16, 16)
    b = pr.noise.Poisson(1000)(op(x))
    camera = pr.noise.Camera(photons=1000, read=0, background=0)
    assert pr.AlternatingGradient(op).solve(b, tol=1e-4).status == "converged"
    wrong = pr.Chain((16, 16), *lens, detector=parts.Blur([[0.0, 1.0, 0.0]]))
    assert not pr.AlternatingGradient(wrong, noise=camera).solve(b, max_steps=200).converged
