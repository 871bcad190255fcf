"""Relaxed averaged alternating reflections (Luke, 2005)."""

from typing import Any, NamedTuple

from torch import Tensor

from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.loop.gradients import no_fixed_point


class Reflections(NamedTuple):
    x: Tensor
    y: Tensor  # the estimate before x
    length: float  # β
    z: Tensor  # the field that is reflected
    v: Tensor  # Ax, the projection of z on the range of A


class RAAR(Solver):
    """z ← β(z + P(2m − z) − m) + (1 − β)m, on the field z.

    Here m is z with the measured magnitudes, and P projects on the range of A. It leaves local
    minima that trap gradient methods, and is slower than they are near a solution.

    Args:
        op: The measurement operator, or None to pass one in each call.
        steps: Depth of the layer.
        beta: In (0, 1]. Near 1 it searches widely; lower, it settles sooner and bears more noise.
        **options: As for `Solver`, but for `gradient="implicit"`.

    Example:
        >>> op, x = pr.GaussianMatrix(96, 16), torch.randn(16, dtype=torch.complex64)
        >>> bool(pr.relative_error(pr.RAAR(op)(op(x)), x) < 1e-4)
        True
    """

    takes_detector = True
    needs_linear = True

    def __init__(
        self, op: Operator | None, steps: int = 200, *, beta: float = 0.9, **options: Any
    ) -> None:
        super().__init__(op, steps, **options)
        if not 0 < beta <= 1:
            raise ValueError(f"beta must be in (0, 1], not {beta}")
        if self.gradient == "implicit":
            raise no_fixed_point("reflections, which carry more than x", "another solver")
        self.beta = beta

    def begin(self, problem: Problem, x: Tensor) -> Reflections:
        v = problem.field(x)
        return Reflections(x, x, self.beta, v, v)

    def step(self, problem: Problem, state: Reflections, index: int) -> Reflections:
        y, z, v, beta = state.x, state.z, state.v, state.length
        m = problem.project(z)
        x = self.regularize(problem, y + problem.precondition(problem.adjoint(m - v)), index)
        u = problem.field(x)  # Pm, so that P(2m − z) = 2u − v
        return Reflections(x, y, beta, beta * (z + 2 * u - v - m) + (1 - beta) * m, u)
