"""Hybrid input–output (Fienup, 1982)."""

from typing import Any

from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem
from torchpr.solvers.methods.raar import RAAR, Reflections


class HybridInputOutput(RAAR):
    """z ← z + β(P(m + (m − z)/β) − m), on the field z.

    Here m is z with the measured magnitudes, and P projects on the range of A and then applies the
    prior. With a support alone this is Fienup's rule: m inside it, and z − βm outside. Noise keeps
    the method moving for ever, so finish with `AlternatingGradient` from its result.

    Args:
        op: The measurement operator, or None to pass one in each call.
        steps: Depth of the layer.
        beta: The strength of the feedback, in (0, 1].
        **options: As for `Solver`, but for `gradient="implicit"`.

    Example:
        >>> support = torch.ones(12, 12).tril()
        >>> op, x = pr.OversampledFourier(support), support * torch.rand(12, 12)
        >>> bool(pr.twin_error(pr.HybridInputOutput(op)(op(x)), x, dim=(0, 1)) < 1e-3)
        True
    """

    def __init__(
        self, op: Operator | None, steps: int = 1000, *, beta: float = 0.9, **options: Any
    ) -> None:
        super().__init__(op, steps, beta=beta, **options)

    def step(self, problem: Problem, state: Reflections, index: int) -> Reflections:
        y, z, v, beta = state.x, state.z, state.v, state.length
        m = problem.project(z)
        correction = problem.precondition(problem.adjoint(m + (m - z) / beta - v))
        x = self.regularize(problem, y + correction, index)
        u = problem.field(x)
        return Reflections(x, y, beta, z + beta * (u - m), u)
