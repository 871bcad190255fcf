"""What every solver does, those for one kind of instrument included."""

import copy

import pytest
import torch
from cases import randn
from hypothesis import given
from hypothesis import strategies as st
from solver_cases import CASES
from torch.testing import assert_close

import torchpr as pr

pytestmark = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def some_pixels(op):
    return randn(*op.measurement_shape, seed=9).real > -0.9


def test_recovers_around_bad_pixels(case):
    op, x, b = case.pose()
    valid = some_pixels(op)
    result = case.solver(op).solve(torch.where(valid, b, torch.nan), valid=valid, tol=1e-5)
    assert case.error(op, result.x, x).max() < 1e-4


def test_stays_at_the_solution(case):
    op, x, b = case.pose()
    assert_close(op(case.solver(op, 3)(b, x)), b)


@pytest.mark.parametrize("holds_another", [False, True])
def test_a_passed_operator_gives_what_a_held_one_gives(case, holds_another):
    op, _, b = case.pose()
    held = case.operator(torch.complex64, learn=True) if holds_another else None
    layer, holder = case.solver(held, 3), case.solver(op, 3)
    before = copy.deepcopy(layer.state_dict())
    assert torch.equal(layer(b, op=op), holder(b))
    assert torch.equal(layer.estimates(b, op=op), holder.estimates(b))
    assert torch.equal(layer.solve(b, op=op, max_steps=6).x, holder.solve(b, max_steps=6).x)
    ours, theirs = layer.iterate(*layer.prepare(b, op=op)), holder.iterate(*holder.prepare(b))
    assert torch.equal(list(ours)[-1].x, list(theirs)[-1].x)
    assert layer.op is held
    assert_close(layer.state_dict(), before)


def test_asks_for_a_missing_operator(case):
    with pytest.raises(ValueError, match=r"layer\(b, op=op\)"):
        case.solver(None).solve(case.pose()[2])


def test_items_do_not_influence_each_other(case):
    op, _, b = case.pose(torch.complex64)
    layer = case.solver(op, 10)
    if not case.batches:
        with pytest.raises(ValueError, match="batch"):
            layer(torch.stack([b, b]))
        return
    batch = torch.stack([b[0], 0 * b[1], 1e9 * b[2]])
    assert_close(layer(batch)[0], layer(b[0]))
    together, alone = layer.solve(batch, tol=1e-3), layer.solve(b[0], tol=1e-3)
    assert_close(together.x[0], alone.x)
    assert together.steps[0] == alone.steps
    assert not layer(batch)[1].any() and not together.x[1].any()
    assert (together.steps[1], together.residual[1], together.status[1]) == (0, 0, "converged")


@given(st.integers(-34, 36))
def test_units_of_b_do_not_matter(case, exponent):
    op, _, b = case.pose(torch.complex64)
    layer = case.solver(op, 3)
    layer.start_steps = 3
    if case is CASES["paper"]:
        layer.lambda0 = 0  # the paper's λ is absolute
    assert_close(layer(b * 10.0**exponent) / 10 ** (exponent / 2), layer(b), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("junk", [torch.nan, torch.inf, 2.0**32 - 1])
def test_pixels_outside_valid_have_no_effect(case, junk):
    op, _, b = case.pose()
    valid, layer, outputs = some_pixels(op), case.solver(op, 4), []
    for frames in (b.clone(), torch.where(valid, b, junk)):
        x = layer(frames.requires_grad_(case.gradients), valid=valid)
        outputs.append((x, *(torch.autograd.grad(x.real.sum(), frames) if case.gradients else ())))
    assert_close(*outputs, rtol=0, atol=0)
    assert not any(gradient[..., ~valid].any() for gradient in outputs[1][1:])


@pytest.mark.parametrize("start", [None, 0, 1e-40, 1e-20, 1e20])
def test_degenerate_input_gives_finite_gradients(case, start):
    op, x, b = case.pose(torch.complex64, learn=True)
    x0 = None if start is None else (start * x).requires_grad_()
    if not case.gradients:
        with pytest.raises(ValueError, match="no gradients"):
            case.solver(op, 8)(b.requires_grad_(), x0)
        return
    b[0], b[1, :, ::2] = 0, 0
    found = case.solver(op, 8)(b.requires_grad_(), x0)
    pr.losses.mse(found, x).backward()
    gradients = [t.grad for t in (b, x0, *op.parameters()) if t is not None]
    assert all(t.isfinite().all() for t in (found, *gradients))


def test_a_prior_shapes_the_result(case):
    op, x, _ = case.pose()
    support = (torch.arange(x.shape[-1]) < x.shape[-1] - 2).expand(op.signal_shape)
    if not case.priors:
        with pytest.raises(ValueError, match="prior"):
            case.solver(op, prior=pr.priors.Support(support))
        return
    found = case.solver(op, 5, prior=pr.priors.Support(support))(op(x * support))
    assert found[..., support].all() and not found[..., ~support].any()


def test_leaves_its_input_and_the_random_stream_alone(case):
    op, x, b = case.pose()
    x0, stream = x + 0.1, torch.get_rng_state()
    case.solver(op, 2)(b, x0), case.solver(op, 2)(b), case.solver(op).solve(b, x0, max_steps=4)
    assert torch.equal(b, op(x)) and torch.equal(x0, x + 0.1)
    assert torch.equal(torch.get_rng_state(), stream)


def test_estimates_are_the_results_at_each_depth(case):
    op, _, b = case.pose()
    results = torch.stack([case.solver(op, n)(b) for n in range(4)])
    assert_close(case.solver(op, 3).estimates(b), results)


def test_a_callback_sees_the_start_and_each_step(case):
    op, _, b = case.pose()
    steps = []
    found = case.solver(None, 3)(b, op=op, callback=steps.append)
    assert [step.index for step in steps] == [0, 1, 2, 3]
    assert_close(steps[-1].x, found)
    assert steps[-1].solver.op is op


def test_autocast_changes_nothing(case):
    def results():
        op, _, b = case.pose(torch.complex64, learn=True)
        kinds = [{}, {"real": True}] if case.priors else [{}]
        return [case.solver(op, 4, **kind)(b) for kind in kinds]

    with torch.autocast("cpu", torch.bfloat16):
        rounded = results()
    assert_close(rounded, results(), rtol=0, atol=0)
