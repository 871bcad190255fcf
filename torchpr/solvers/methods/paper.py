"""The alternating gradient method and Wirtinger flow with the constants of their papers."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpr.functional import abs2, sgn
from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver, State
from torchpr.solvers.loop.driver import Outcome
from torchpr.solvers.loop.reporting import Watcher
from torchpr.solvers.methods.alternating import AlternatingGradient, Factors
from torchpr.solvers.starts.choice import paper_norm2
from torchpr.tensors import divide


class PublishedAlternatingGradient(AlternatingGradient):
    """x ← x − (μ/θ²)·((1/N) Aᴴ((u v̄ − b) v) + λ(x − y)), with u = Ax and v = Ay.

    Made by `AlternatingGradient.paper`. λ is absolute, so it depends on the units of x.
    """

    _refits_start = False

    def __init__(
        self,
        op: Operator,
        steps: int,
        *,
        tau0: float = 330,
        mu_max: float = 0.4,
        lambda0: float = 300,
        xi: float = 0.15 / 330,
        **options: Any,
    ) -> None:
        if fixed := options.keys() & {"noise", "learn"}:
            raise TypeError(f"The published algorithm has no option {min(fixed)!r}. Leave it out.")
        super().__init__(op, steps, noise="gaussian", **{"start": "paper", **options})
        _check_schedule(tau0, mu_max)
        if not (0 <= lambda0 < math.inf and 0 <= xi < math.inf):
            raise ValueError(f"lambda0 and xi must be 0 or more, not {lambda0} and {xi}")
        self.tau0, self.mu_max, self.lambda0, self.xi = tau0, mu_max, lambda0, xi

    def begin(self, problem: Problem, x: Tensor) -> Factors:
        return Factors(x, x, 0.0, u=problem.field(x))

    def estimate(self, problem: Problem, state: Factors) -> Tensor:
        """The mean of the factors, once they have one norm and one phase."""
        x, y = state.x, state.y
        xx, yy = problem.dot(x, x), problem.dot(y, y)
        c = torch.where((xx > 0) & (yy > 0), yy / torch.where(xx > 0, xx, 1), 1) ** 0.25
        overlap = (y.conj() * x).sum(tuple(range(1, x.ndim)), keepdim=True)
        return (c * x + sgn(divide(overlap, xx)) / c * y) / 2

    def adapt(self, problem: Problem, state: Factors, moved: Tensor, rate: Tensor) -> Factors:
        return state

    def extra_repr(self) -> str:
        schedules = f"tau0={self.tau0}, mu_max={self.mu_max}, lambda0={self.lambda0}, xi={self.xi}"
        return f"{Solver.extra_repr(self)}, {schedules}"

    def _slope(self, problem: Problem, state: Factors, eps: Any) -> tuple[Tensor, Factors]:
        u, v = state.u, problem.field(state.x)
        assert u is not None
        gradient = problem.adjoint(problem.masked((u * v.conj() - problem.b) * v))
        return _in_paper_units(problem, gradient), state._replace(u=v)

    def _constants(self, problem: Problem, state: Factors, index: int) -> tuple[Any, Any, Any]:
        tau = index // 2 + 1
        coupling = torch.full_like(problem.scale, self.lambda0 * math.exp(-self.xi * tau))
        relative = divide(divide(coupling, problem.scale), problem.scale)
        return _mu(tau, self.tau0, self.mu_max), divide(relative, paper_norm2(problem)), None

    def _converge(
        self, problem: Problem, x: Tensor, tol: float, budget: Tensor, watcher: Watcher
    ) -> Outcome:
        return Solver._converge(self, problem, x, tol, budget, watcher)


class WirtingerFlow(Solver):
    """x ← x − (μ/θ²)(1/N) Aᴴ((|Ax|² − b) Ax), of Candès, Li and Soltanolkotabi (2015).

    Args:
        op: The measurement operator, at any scale.
        steps: Depth of the layer.
        tau0: The time constant of the schedule μ = min(1 − exp(−step/tau0), mu_max).
        mu_max: Its ceiling.
        **options: As for `Solver`. The default start is "paper".

    Example:
        >>> op, x = pr.GaussianMatrix(128, 16), torch.randn(16, dtype=torch.complex64)
        >>> bool(pr.relative_error(pr.WirtingerFlow(op, steps=600)(op(x)), x) < 1e-4)
        True
    """

    _signed = True

    def __init__(
        self,
        op: Operator,
        steps: int = 2500,
        *,
        tau0: float = 330,
        mu_max: float = 0.2,
        **options: Any,
    ) -> None:
        super().__init__(op, steps, **{"start": "paper", **options})
        _check_schedule(tau0, mu_max)
        self.tau0, self.mu_max = tau0, mu_max

    def step(self, problem: Problem, state: State, index: int) -> State:
        mu = _mu(index + 1, self.tau0, self.mu_max)
        gradient = problem.back_project(state.x, lambda u, b: abs2(u) - b)
        x = state.x - mu * _in_paper_units(problem, gradient)
        return State(self.regularize(problem, x, index), state.x, mu)


def _mu(tau: int, tau0: float, mu_max: float) -> float:
    return min(1 - math.exp(-tau / tau0), mu_max)


def _in_paper_units(problem: Problem, gradient: Tensor) -> Tensor:
    """gradient/(Nθ²), for A rescaled to the papers' entries of mean power 1.

    That power is s² = trace(AᴴA)/(Nd). The gradient goes as s⁴, and θ² = 1/s² where b has
    mean 1, which leaves a division by N s² = trace(AᴴA)/d.
    """
    return divide(gradient, problem.gain())


def _check_schedule(tau0: float, mu_max: float) -> None:
    if not (tau0 > 0 and mu_max > 0):
        raise ValueError(f"tau0 and mu_max must be positive, not {tau0} and {mu_max}")
