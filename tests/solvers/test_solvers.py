"""What the solvers for any operator do, on every operator."""

import pytest
import torch
from cases import (
    BLIND,
    NEEDS_REAL_SIGNAL,
    OPERATORS,
    RANDOM,
    SOLVERS,
    SOUND,
    coded,
    error,
    gaussian,
    signals,
)
from torch.testing import assert_close

import torchpr as pr

every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


@every_solver
@pytest.mark.parametrize("name", RANDOM)
def test_recovers_from_a_random_operator(solver, name):
    op, real = RANDOM[name](torch.complex64), name in NEEDS_REAL_SIGNAL
    x = signals(op, 2, real=real, dtype=torch.complex64)
    result = solver(op, real=real).solve(op(x), tol=1e-5)
    assert result.x.dtype == x.dtype
    assert error(op, result.x, x).max() < 1e-4
    assert result.converged.all()


@every_solver
@pytest.mark.parametrize("name", OPERATORS)
def test_the_solution_is_a_fixed_point(solver, name):
    op = OPERATORS[name](torch.complex128)
    x = signals(op)
    assert_close(op(solver(op, 3)(op(x), x)), op(x))


@pytest.mark.parametrize("name", [name for name in OPERATORS if name not in {*RANDOM, *SOUND}])
def test_the_main_layer_needs_no_constants_on_optics(name):
    op = OPERATORS[name](torch.complex64)
    x = signals(op, 2, dtype=torch.complex64)
    result = pr.AlternatingGradient(op).solve(op(x), tol=1e-5, max_steps=1500)
    assert result.residual.max() < 1e-2
    assert name in BLIND or error(op, result.x, x).max() < 1e-3


@every_solver
def test_recovers_a_real_signal(solver):
    op = coded((6, 5), 8)
    x = signals(op, real=True)
    found = solver(op, real=True).solve(op(x)).x
    assert found.dtype == torch.float64
    assert error(op, found, x).max() < 1e-5


@every_solver
@pytest.mark.parametrize("start", ["spectral", "paper", "flat", "random"])
def test_any_start_goes_with_any_solver(solver, start):
    op = coded(12, 16)
    x = 1 + 0.3 * signals(op, 2)
    result = solver(op, start=start).solve(op(x), tol=1e-4)
    if solver is pr.PhaseMax and start == "random":  # its anchor, which says nothing of x
        assert error(op, result.x, x).min() > 0.1 and not result.converged.any()
    else:
        assert error(op, result.x, x).max() < 1e-3


@every_solver
@pytest.mark.parametrize("gain", [1e-8, 1e8])
def test_scale_of_the_operator_does_not_matter(solver, gain):
    op = gaussian(60, 6, torch.complex64)
    x, scaled = signals(op, dtype=torch.complex64), pr.DenseMatrix(gain * op.matrix())
    assert_close(solver(scaled, 5)(scaled(x)), solver(op, 5)(op(x)), atol=1e-3, rtol=1e-3)


@every_solver
def test_settles_on_mild_noise(solver):
    if solver is pr.HybridInputOutput:
        pytest.skip("its field has no fixed point unless the data can be fitted exactly")
    op = coded((6, 5), 12)
    x = signals(op)
    result = solver(op).solve(pr.noise.Poisson(1e4)(op(x)), tol=1e-4)
    if solver is pr.PhaseMax:  # it takes noisy bounds as exact, and fits worse than noise allows
        assert "misfit" in result.status and set(result.status) <= {"misfit", "converged"}
    else:
        assert result.converged.all()
    assert error(op, result.x, x).max() < 0.02


@every_solver
@pytest.mark.parametrize("real", [False, True])
def test_gradcheck(solver, real):
    op = coded(4, 6)
    x = signals(op, 1, real=real)

    def run(b, x0, masks):
        return solver(pr.CodedDiffraction(masks), 3, real=real)(b, x0)

    inputs = (op(x) + 0.1, x + 0.2 * signals(op, 1, real=real, seed=2), op.masks().clone())
    assert torch.autograd.gradcheck(run, [t.requires_grad_() for t in inputs], fast_mode=True)


@every_solver
def test_meta_device(solver):
    op = coded((4, 4), 6).to("meta")
    assert solver(op, 2)(torch.empty(2, 6, 4, 4, device="meta")).shape == (2, 4, 4)
