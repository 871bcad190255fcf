"""Reweighted amplitude flow (Wang, Giannakis, Saad and Chen, 2018)."""

from typing import Any

from torchpr.kernels import Weighting
from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.results import State


class ReweightedAmplitudeFlow(Solver):
    """x ← x − μ(AᴴA)⁻¹Aᴴ(w·(u − √b·u/|u|)), with u = Ax and w = |u|/(|u| + β√b).

    The weight distrusts the phase of a field that is much weaker than its measurement. The
    published step has 1/N for (AᴴA)⁻¹, which is its mean for a Gaussian matrix.

    Args:
        op: The measurement operator, or None to pass one in each call.
        steps: Depth of the layer.
        beta: How strongly weak fields are distrusted.
        mu: The step length. Near a solution it is stable below 2(1 + β).
        **options: As for `Solver`.

    Example:
        >>> op, x = pr.GaussianMatrix(96, 16), torch.randn(16, dtype=torch.complex64)
        >>> bool(pr.relative_error(pr.ReweightedAmplitudeFlow(op)(op(x)), x) < 1e-4)
        True
    """

    rescales_start = True
    takes_detector = True

    def __init__(
        self,
        op: Operator | None,
        steps: int = 200,
        *,
        beta: float = 5,
        mu: float = 6,
        **options: Any,
    ) -> None:
        super().__init__(op, steps, **options)
        if not (beta >= 0 and mu > 0):
            raise ValueError(f"beta must be 0 or more and mu positive, not {beta} and {mu}")
        self.beta, self.mu = beta, mu

    def step(self, problem: Problem, state: State, index: int) -> State:
        factor = Weighting(predicted=1.0, measured=self.beta, roots=True)
        if problem.op._is_peaked:  # in its many empty pixels w is 1, and μ = 6 would diverge
            factor = factor._replace(high=1 / self.mu)
        x = state.x - self.mu * problem.precondition(problem.back_project(state.x, factor))
        return State(self.regularize(problem, x, index), state.x, self.mu)
