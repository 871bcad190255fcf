"""Solvers written from the public names alone: the three examples, and what the loop owes them."""

import runpy
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from cases import coded, error, randn, signals
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import torchpr as pr
from torchpr import functional as F
from torchpr.monitor import TensorBoard

EXAMPLES = Path(__file__).parents[2] / "examples"
BLOCKS = {
    "wirtinger_steps": "LearnedWirtinger",
    "data_step_and_cnn": "DataStepAndCNN",
    "admm": "ADMM",
}


@pytest.fixture
def block(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return lambda name: runpy.run_path(str(EXAMPLES / f"{name}.py"))[BLOCKS[name]]


def gradient_to_b(layer, b, x):
    b = b.clone().requires_grad_()
    return torch.autograd.grad(pr.losses.mse(layer(b, x), x), b)[0]


@pytest.mark.parametrize("name", BLOCKS)
def test_solve_goes_past_the_last_layer_and_is_seen_in_tensorboard(block, name, tmp_path):
    op = coded((6, 6), 10, torch.complex64)
    x = signals(op, dtype=torch.complex64)
    board = TensorBoard(tmp_path, truth=x, every=1000)
    result = block(name)(op, steps=3).solve(op(x), tol=1e-4, max_steps=600, callback=board)
    assert result.converged.all() and error(op, result.x, x).max() < 1e-3
    run = EventAccumulator(str(tmp_path)).Reload()
    assert len(run.Scalars("solve/residual")) == result.steps.max() + 1 > 4


@pytest.mark.parametrize("gradient", ["checkpoint", "implicit"])
@pytest.mark.parametrize("name", BLOCKS)
def test_every_gradient_mode_agrees_with_unrolling(block, name, gradient):
    op = coded((3, 4), 12)
    x = signals(op, 2)
    b, steps = op(x) * (1 + 0.05 * randn(12, 3, 4).real), 250 if gradient == "implicit" else 6
    wanted = gradient_to_b(block(name)(op, steps).double(), b, x)
    got = gradient_to_b(block(name)(op, steps, gradient=gradient).double(), b, x)
    assert (got - wanted).norm() < 1e-3 * wanted.norm()


class Cached(NamedTuple):
    x: torch.Tensor
    velocity: torch.Tensor
    amplitude: torch.Tensor  # worked out once
    weights: torch.Tensor  # the same for all items


class HeavyBall(pr.Solver):
    def begin(self, problem, x):
        return Cached(x, 0 * x, F.sqrt(problem.b), torch.ones(x.shape[1:]))

    def step(self, problem, state, index):
        u = problem.field(state.x)
        slope = problem.precondition(problem.adjoint(u - state.amplitude * F.sgn(u)))
        velocity = 0.3 * state.velocity - state.weights * slope
        return state._replace(x=state.x + velocity, velocity=velocity)


def test_implicit_gradients_reach_what_begin_worked_out():
    op = coded(7, 12)
    x = signals(op, 2)
    b = pr.noise.Poisson(300)(op(x))
    got = gradient_to_b(HeavyBall(op, 80, gradient="implicit"), b, x)
    assert_close(got, gradient_to_b(HeavyBall(op, 80), b, x))


def test_items_leave_a_state_that_also_holds_shared_tensors():
    op = coded(7, 12)
    x = signals(op)
    result = HeavyBall(op).solve(op(x), x + torch.tensor([[0], [0.01], [0.3]]))
    assert result.converged.all() and result.steps.unique().numel() == 3


def test_a_schedule_counts_on_past_the_depth_and_a_real_fault_is_not_hidden():
    class Counting(pr.GerchbergSaxton):
        def step(self, problem, state, index):
            seen.append(index)
            return super().step(problem, state, index)

    class Faulty(pr.Solver):
        def step(self, problem, state, index):
            return [state][index + 1]

    op, seen = coded(7, 12), []
    b = op(signals(op))
    Counting(op, 2).solve(b, max_steps=5)
    assert seen == [0, 1, 2, 3, 4]
    with pytest.raises(IndexError):
        Faulty(op, 1).solve(b)


def test_a_step_that_returns_a_bare_tensor_is_told_what_to_return():
    class Bare(pr.Solver):
        def step(self, problem, state, index):
            return state.x

    op = coded(7, 12)
    with pytest.raises(TypeError, match=r"Bare\.step returned Tensor\. Return pr\.State"):
        Bare(op)(op(signals(op)))


@pytest.mark.parametrize(
    ("ours", "theirs"), [(F.abs2, lambda z: z.abs() ** 2), (F.sgn, torch.sgn), (F.sqrt, torch.sqrt)]
)
def test_functional_is_torch_away_from_zero_and_finite_at_it(ours, theirs):
    z = torch.tensor([0, 1e-30, 0.5, 2]) * (1 if ours is F.sqrt else 0.6 + 0.8j)
    assert_close(ours(z)[2:], theirs(z)[2:])
    assert torch.autograd.grad(ours(z.requires_grad_()).real.sum(), z)[0].isfinite().all()
