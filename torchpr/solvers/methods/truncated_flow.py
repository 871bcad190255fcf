"""Truncated Wirtinger flow (Chen and Candès, 2015)."""

import math
from typing import Any

from torchpr.functional import sqrt
from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.results import State
from torchpr.tensors import divide


class TruncatedWirtingerFlow(Solver):
    """x ← x − 2μ(AᴴA)⁻¹Aᴴ(kept·(1 − b/|u|²)·u): the Poisson gradient, less its wildest terms.

    With u = Ax and s = |u|/rms(u), a pixel is kept if s is from `alpha_lb` to `alpha_ub` and its
    misfit ||u|² − b| is at most `alpha_h`·s times the mean misfit. The published step has 1/N for
    (AᴴA)⁻¹ and ‖x‖ for rms(u), which are their means for a Gaussian matrix. The defaults are the
    authors'.

    Args:
        op: The measurement operator, or None to pass one in each call.
        steps: Depth of the layer.
        mu: The step length. Near a solution it is stable below 0.5.
        alpha_lb: The weakest field that is kept.
        alpha_ub: The strongest.
        alpha_h: The largest misfit.
        **options: As for `Solver`.

    Example:
        >>> op, x = pr.GaussianMatrix(128, 16), torch.randn(16, dtype=torch.complex64)
        >>> bool(pr.relative_error(pr.TruncatedWirtingerFlow(op)(op(x)), x) < 1e-4)
        True
    """

    rescales_start = True
    takes_detector = True
    memoryless = True

    def __init__(
        self,
        op: Operator | None,
        steps: int = 200,
        *,
        mu: float = 0.2,
        alpha_lb: float = 0.3,
        alpha_ub: float = 5,
        alpha_h: float = 5,
        **options: Any,
    ) -> None:
        super().__init__(op, steps, **options)
        if not (0 < mu < math.inf and alpha_h > 0):
            raise ValueError(f"mu and alpha_h must be positive, not {mu} and {alpha_h}")
        if not 0 < alpha_lb < alpha_ub:
            raise ValueError(f"0 < alpha_lb < alpha_ub is needed, not {alpha_lb} and {alpha_ub}")
        self.mu, self.alpha_lb, self.alpha_ub, self.alpha_h = mu, alpha_lb, alpha_ub, alpha_h

    def step(self, problem: Problem, state: State, index: int) -> State:
        u, adjoint = problem.linearize(state.x)
        a = problem.intensity(u)
        misfit = problem.masked(a - problem.target(u))
        s = sqrt(divide(a, problem.like_b(problem.mean(a))))
        usual = problem.like_b(problem.mean(misfit.abs()))
        kept = (s >= self.alpha_lb) & (s <= self.alpha_ub)
        kept = kept & (misfit.abs() <= self.alpha_h * s * usual)
        gradient = adjoint(problem.spread(2 * divide(misfit, kept * a)) * u)
        x = state.x - self.mu * problem.precondition(gradient)
        return State(self.regularize(problem, x, index), state.x, self.mu)
