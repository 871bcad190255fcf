"""What every solver does, on every operator."""

import pytest
import torch
from cases import (
    BLIND,
    NEEDS_REAL_SIGNAL,
    OPERATORS,
    RANDOM,
    SOLVERS,
    coded,
    error,
    gaussian,
    randn,
    signals,
)
from hypothesis import given
from hypothesis import strategies as st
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


@pytest.mark.parametrize("name", [name for name in OPERATORS if name not in RANDOM])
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
def test_items_do_not_influence_each_other(solver):
    op = coded((6, 5), 8, torch.complex64)
    b = op(signals(op, dtype=torch.complex64))
    batch, layer = torch.stack([b[0], 0 * b[1], 1e9 * b[2]]), solver(op, 10)
    assert_close(layer(batch)[0], layer(b[0]))
    together, alone = layer.solve(batch, tol=1e-3), layer.solve(b[0], tol=1e-3)
    assert_close(together.x[0], alone.x)
    assert together.steps[0] == alone.steps
    assert not layer(batch)[1].any() and not together.x[1].any()
    assert (together.steps[1], together.residual[1], together.status[1]) == (0, 0, "converged")


@every_solver
@given(st.integers(-34, 36))
def test_units_of_b_do_not_matter(solver, exponent):
    op = coded(8, 8, torch.complex64)
    b, layer = op(signals(op, 1, dtype=torch.complex64)), solver(op, 3, start_steps=3)
    if solver is SOLVERS["paper"]:
        layer.lambda0 = 0  # the paper's λ is absolute
    assert_close(layer(b * 10.0**exponent) / 10 ** (exponent / 2), layer(b), atol=1e-4, rtol=1e-4)


@every_solver
@pytest.mark.parametrize("gain", [1e-8, 1e8])
def test_scale_of_the_operator_does_not_matter(solver, gain):
    op = gaussian(60, 6, torch.complex64)
    x, scaled = signals(op, dtype=torch.complex64), pr.DenseMatrix(gain * op.matrix())
    assert_close(solver(scaled, 5)(scaled(x)), solver(op, 5)(op(x)), atol=1e-3, rtol=1e-3)


@every_solver
@pytest.mark.parametrize("junk", [torch.nan, torch.inf, 2.0**32 - 1])
def test_pixels_outside_valid_have_no_effect(solver, junk):
    op = coded((4, 5), 10)
    b, valid, layer = op(signals(op)), randn(4, 5, seed=9).real > -0.9, solver(op, 4)
    outputs = []
    for frames in (b.clone(), torch.where(valid, b, junk)):
        x = layer(frames.requires_grad_(), valid=valid)
        outputs.append((x, *torch.autograd.grad(x.real.sum(), frames)))
    assert_close(*outputs, rtol=0, atol=0)
    assert not outputs[1][1][..., ~valid].any()


@every_solver
def test_recovers_around_bad_pixels(solver):
    op = coded((4, 5), 16)
    x, valid = signals(op, 2), randn(16, 4, 5, seed=9).real > -0.9
    result = solver(op).solve(torch.where(valid, op(x), torch.nan), valid=valid, tol=1e-5)
    assert error(op, result.x, x).max() < 1e-4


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
@pytest.mark.parametrize("start", [None, 0, 1e-40, 1e-20, 1e20])
def test_degenerate_input_gives_finite_gradients(solver, start):
    op = coded((4, 4), 8, torch.complex64, learn=True)
    x = signals(op, dtype=torch.complex64)
    b = op(x).detach()
    b[0], b[1, :, ::2] = 0, 0
    x0 = None if start is None else (start * x).requires_grad_()
    found = solver(op, 8)(b.requires_grad_(), x0)
    pr.losses.mse(found, x).backward()
    for t in (found, b.grad, op.masks.values.grad, *([] if x0 is None else [x0.grad])):
        assert t.isfinite().all()


@every_solver
def test_a_prior_shapes_the_result(solver):
    op, support = coded(12, 8), torch.arange(12) < 7
    x = signals(op) * support
    found = solver(op, 5, prior=pr.priors.Support(support))(op(x))
    assert found[:, support].all() and not found[:, ~support].any()


@every_solver
def test_leaves_its_input_and_the_random_stream_alone(solver):
    op = coded(12, 8)
    x = signals(op)
    b, x0, stream = op(x), x + 0.1, torch.get_rng_state()
    solver(op, 2)(b, x0), solver(op, 2)(b), solver(op).solve(b, x0, max_steps=4)
    assert torch.equal(b, op(x)) and torch.equal(x0, x + 0.1)
    assert torch.equal(torch.get_rng_state(), stream)


@every_solver
def test_estimates_are_the_results_at_each_depth(solver):
    op = coded(12, 8)
    b = op(signals(op))
    assert_close(solver(op, 3).estimates(b), torch.stack([solver(op, n)(b) for n in range(4)]))


@every_solver
def test_meta_device(solver):
    op = coded((4, 4), 6).to("meta")
    assert solver(op, 2)(torch.empty(2, 6, 4, 4, device="meta")).shape == (2, 4, 4)


@every_solver
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_solve_on_cuda(solver):
    op = coded((6, 5), 10).cuda()
    x = signals(op).cuda()
    assert error(op, solver(op).solve(op(x)).x, x).max() < 1e-5
