"""PhaseMax (Goldstein and Studer, 2018; Bahmani and Romberg, 2017), solved by ADMM."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.loop.gradients import no_fixed_point
from torchpr.tensors import divide

_PULL = 0.2  # 1/ρ of ADMM. It sets only the speed, which is best from 0.1 to 0.3
_ROUNDING = 8  # times the machine's ε: the gap that A and Aᴴ leave at a solution


class Anchored(NamedTuple):
    x: Tensor
    y: Tensor  # the estimate before x
    anchor: Tensor  # Ax₀/ρ
    u: Tensor  # Ax
    multiplier: Tensor  # of the bounds on u, over ρ
    length: float = _PULL


class PhaseMax(Solver):
    """Maximise Re⟨Ax₀, Ax⟩ over the x with |Ax|² ≤ b, where the anchor x₀ is the start.

    This is convex without lifting, and gives the signal if the anchor is near enough to it. The
    published objective is Re⟨x₀, x⟩; here the anchor is AᴴAx₀, so that a signal always solves
    the problem that it anchors. Every bound is taken as exact, so noise shrinks the result.

    Args:
        op: The measurement operator, or None to pass one in each call.
        steps: Depth of the layer.
        **options: As for `Solver`, but for `gradient="implicit"`.

    Example:
        >>> op, x = pr.GaussianMatrix(128, 16), torch.randn(16, dtype=torch.complex64)
        >>> bool(pr.relative_error(pr.PhaseMax(op)(op(x)), x) < 1e-4)
        True
    """

    rescales_start = True
    needs_linear = True

    def __init__(self, op: Operator | None, steps: int = 200, **options: Any) -> None:
        super().__init__(op, steps, **options)
        if self.gradient == "implicit":
            raise no_fixed_point("multipliers that a solution leaves open", "another solver")

    def begin(self, problem: Problem, x: Tensor) -> Anchored:
        u = problem.field(x)
        anchor = _PULL * problem.masked(u)
        return Anchored(x, x, anchor, u, multiplier=anchor)

    def step(self, problem: Problem, state: Anchored, index: int) -> Anchored:
        z = _within_bounds(problem, state)
        multiplier = state.multiplier + state.u - z
        push = problem.adjoint(z - state.u - multiplier + state.anchor)
        x = self.regularize(problem, state.x + problem.precondition(push), index)
        return Anchored(x, state.x, state.anchor, problem.field(x), multiplier)

    def may_stop(self, problem: Problem, state: Anchored, tol: float) -> Tensor:
        """x can pause outside the bounds for many steps, while the multipliers build up."""
        gap = state.u - _within_bounds(problem, state)
        size = problem.mean(abs2(gap)).sqrt().flatten()
        return size <= max(tol, _ROUNDING * torch.finfo(size.dtype).eps)


def _within_bounds(problem: Problem, state: Anchored) -> Tensor:
    """The field nearest to Ax plus the multipliers that is nowhere brighter than b."""
    u = state.u + state.multiplier
    room = problem.target(state.u) - problem.dark_frames()  # less the background
    power = abs2(u).sum_to_size(room.shape)
    return torch.where(problem.masked(power - room) > 0, divide(sqrt(room), sqrt(power)), 1) * u
