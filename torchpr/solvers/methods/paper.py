"""The alternating gradient method as published: the paper's iteration, start and schedules."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.functional import sgn
from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.methods.wirtinger_flow import (
    check_schedule,
    in_paper_units,
    published_options,
    scheduled_length,
)
from torchpr.solvers.starts.choice import paper_norm2
from torchpr.tensors import divide


class Pair(NamedTuple):
    x: Tensor  # the factor that was updated last
    y: Tensor  # the other one, whose turn it is
    length: float  # μ
    u: Tensor  # Ay


class PaperAlternatingGradient(Solver):
    """x ← x − (μ/θ²)·((1/N) Aᴴ((u v̄ − b) v) + λ(x − y)), with u = Ax and v = Ay; then swap x and y.

    Made by `AlternatingGradient.paper`. λ is absolute, so it depends on the units of x.
    """

    memoryless = True
    takes_detector = True
    needs_linear = True

    def __init__(
        self,
        op: Operator | None,
        steps: int,
        *,
        tau0: float = 330,
        mu_max: float = 0.4,
        lambda0: float = 300,
        xi: float = 0.15 / 330,
        **options: Any,
    ) -> None:
        if "learn" in options or isinstance(options.get("noise"), str):
            name = "learn" if "learn" in options else "noise"
            raise TypeError(f"The published algorithm has no option {name!r}. Leave it out.")
        super().__init__(op, steps, **published_options(op) | options)
        check_schedule(tau0, mu_max)
        if not (0 <= lambda0 < math.inf and 0 <= xi < math.inf):
            raise ValueError(f"lambda0 and xi must be 0 or more, not {lambda0} and {xi}")
        self.tau0, self.mu_max, self.lambda0, self.xi = tau0, mu_max, lambda0, xi

    def begin(self, problem: Problem, x: Tensor) -> Pair:
        return Pair(x, x, 0.0, problem.field(x))

    def step(self, problem: Problem, state: Pair, index: int) -> Pair:
        tau = index // 2 + 1  # an iteration of the paper is two steps
        mu = scheduled_length(tau, self.tau0, self.mu_max)
        lam = self.lambda0 * math.exp(-self.xi * tau)

        x, y = state.y, state.x
        u, v = state.u, problem.field(y)
        if problem.regularized and not problem.real:  # a prior can make their phases drift apart
            turn = problem.phase_between(x, y)
            x, u = turn * x, problem.like_b(turn) * u
        misfit = problem.masked(_product(problem, u, v) - problem.b)
        gradient = problem.adjoint(problem.spread(misfit) * v)
        x = x - mu * (in_paper_units(problem, gradient) + _over_theta2(problem, lam) * (x - y))
        return Pair(self.regularize(problem, x, index), y, mu, v)

    def estimate(self, problem: Problem, state: Pair) -> Tensor:
        """The mean of the factors, once they have one norm and one phase."""
        x, y = state.x, state.y
        xx, yy = problem.dot(x, x), problem.dot(y, y)
        c = torch.where((xx > 0) & (yy > 0), yy / torch.where(xx > 0, xx, 1), 1) ** 0.25
        overlap = (y.conj() * x).sum(tuple(range(1, x.ndim)), keepdim=True)
        return (c * x + sgn(divide(overlap, xx)) / c * y) / 2

    def extra_repr(self) -> str:
        schedules = f"tau0={self.tau0}, mu_max={self.mu_max}, lambda0={self.lambda0}, xi={self.xi}"
        return f"{super().extra_repr()}, {schedules}"


def _product(problem: Problem, u: Tensor, v: Tensor) -> Tensor:
    """u v̄ as the detector would see it: over all modes, through D, plus the background."""
    product = u * v.conj()
    if problem.pure:
        return product
    return problem.detect(product) + problem.dark_frames()


def _over_theta2(problem: Problem, value: float) -> Tensor:
    """value/θ², with θ² in the user's units."""
    scale = problem.scale
    return divide(divide(divide(torch.full_like(scale, value), scale), scale), paper_norm2(problem))
