"""Alternating projections (Gerchberg and Saxton, 1972), also called error reduction."""

from typing import Any

from torchpr.kernels import AMPLITUDE
from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.results import State


class GerchbergSaxton(Solver):
    """x ← (AᴴA)⁻¹Aᴴ(√b · Ax/|Ax|): keep the phases, put in the measured magnitudes, go back.

    Args:
        op: The measurement operator, or None to pass one in each call.
        steps: Depth of the layer.
        **options: As for `Solver`.

    Example:
        >>> op, x = pr.GaussianMatrix(96, 16), torch.randn(16, dtype=torch.complex64)
        >>> bool(pr.relative_error(pr.GerchbergSaxton(op)(op(x)), x) < 1e-4)
        True
    """

    takes_detector = True

    def __init__(self, op: Operator | None, steps: int = 200, **options: Any) -> None:
        super().__init__(op, steps, **options)

    def step(self, problem: Problem, state: State, index: int) -> State:
        # Written as a correction, it is also right when AᴴA is only bounded.
        x = state.x - problem.precondition(problem.back_project(state.x, AMPLITUDE))
        return State(self.regularize(problem, x, index), state.x)
