"""Wirtinger flow, and the schedule and units that the paper's method shares with it."""

import math
from typing import Any

from torch import Tensor

from torchpr.kernels import Weighting
from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.results import State
from torchpr.tensors import divide


class WirtingerFlow(Solver):
    """x ← x − (μ/θ²)(1/N) Aᴴ((|Ax|² − b) Ax), of Candès, Li and Soltanolkotabi (2015).

    Args:
        op: The measurement operator, at any scale, or None to pass one in each call.
        steps: Depth of the layer.
        tau0: The time constant of the schedule μ = min(1 − exp(−step/tau0), mu_max).
        mu_max: Its ceiling.
        **options: As for `Solver`. The default start is "paper", but for a `Spectrogram`.

    Example:
        >>> op, x = pr.GaussianMatrix(128, 16), torch.randn(16, dtype=torch.complex64)
        >>> bool(pr.relative_error(pr.WirtingerFlow(op, steps=600)(op(x)), x) < 1e-4)
        True
    """

    takes_detector = True

    def __init__(
        self,
        op: Operator | None,
        steps: int = 2500,
        *,
        tau0: float = 330,
        mu_max: float = 0.2,
        **options: Any,
    ) -> None:
        super().__init__(op, steps, **published_options(op) | options)
        check_schedule(tau0, mu_max)
        self.tau0, self.mu_max = tau0, mu_max

    def step(self, problem: Problem, state: State, index: int) -> State:
        mu = scheduled_length(index + 1, self.tau0, self.mu_max)
        gradient = problem.back_project(state.x, Weighting(floor=1.0))  # a − b
        x = state.x - mu * in_paper_units(problem, gradient)
        return State(self.regularize(problem, x, index), state.x, mu)


def scheduled_length(tau: int, tau0: float, mu_max: float) -> float:
    """μ = min(1 − exp(−τ/τ₀), μ_max)."""
    return min(1 - math.exp(-tau / tau0), mu_max)


def in_paper_units(problem: Problem, gradient: Tensor) -> Tensor:
    """gradient/(Nθ²), for A rescaled to the papers' entries of mean power 1.

    That power is s² = trace(AᴴA)/(Nd). The gradient goes as s⁴, and θ² = 1/s² where b has
    mean 1, which leaves a division by N s² = trace(AᴴA)/d.

    The papers' steps suit speckle. Where b is peaked, its peak sets the curvature, not its mean.
    """
    gain = problem.gain()
    if problem.op._is_peaked:
        gain = gain * problem.b.flatten(1).amax(1).view_as(gain)
    return divide(gradient, gain)


def published_options(op: Operator | None) -> dict[str, Any]:
    """The papers' noise and start; but of a peaked b, that start would keep only the peak."""
    return {"start": "auto" if getattr(op, "_is_peaked", False) else "paper", "noise": "gaussian"}


def check_schedule(tau0: float, mu_max: float) -> None:
    if not (tau0 > 0 and mu_max > 0):
        raise ValueError(f"tau0 and mu_max must be positive, not {tau0} and {mu_max}")
