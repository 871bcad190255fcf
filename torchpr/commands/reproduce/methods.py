"""The three methods that every experiment compares, and the count of their work."""

from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import torch
from pydantic import AfterValidator, Field
from torch import Tensor

import torchpr as pr
from torchpr.commands.config import Config, Settings
from torchpr.operators.gram import Gram
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver

Method = Literal["published", "wirtinger", "default"]
Tick = Callable[[float], None]
T = TypeVar("T")
# A list that is not empty, with repeats dropped.
Several = Annotated[list[T], Field(min_length=1), AfterValidator(lambda v: list(dict.fromkeys(v)))]
Count = Annotated[int, Field(ge=1, le=1_000_000)]

POWER_STEPS = 50  # of the paper's Algorithm 1


class Schedule(Settings):
    """μ = min(1 − exp(−τ/tau0), mu_max)."""

    tau0: float = Field(gt=0)
    mu_max: float = Field(gt=0)


class Constants(Schedule):
    """The same μ, and λ = lambda0·exp(−xi·τ)."""

    lambda0: float = Field(ge=0)
    xi: float = Field(ge=0)


class Experiment(Config):
    """The settings that all experiments have."""

    methods: Several[Method] = Field(default=["published", "wirtinger", "default"])
    wirtinger: Schedule
    seed: int = Field(default=0, ge=0, lt=2**63)
    precision: Literal["single", "double"] = "double"
    device: str = "cpu"

    @property
    def dtype(self) -> torch.dtype:
        return torch.complex128 if self.precision == "double" else torch.complex64

    def solver(
        self, method: str, op: pr.Operator, steps: int, published: Constants, **options: Any
    ) -> Solver:
        options["check"] = False  # too few measurements are a thing to measure, not to warn of
        if method == "published":
            return pr.AlternatingGradient.paper(op, steps, **published.model_dump(), **options)
        if method == "wirtinger":
            return pr.WirtingerFlow(op, steps, **self.wirtinger.model_dump(), **options)
        return pr.AlternatingGradient(op, steps, **options)


class Counted(pr.Operator):
    """An operator that counts its use. One A and one Aᴴ, on one item, are one application."""

    def __init__(self, op: pr.Operator, tick: Tick = lambda amount: None) -> None:
        super().__init__(op.signal_shape, op.measurement_shape, batch_shape=op.batch_shape)
        self.op, self.tick = op, tick
        self._total = [0.0]  # in a list, since setting an attribute of a module is slow

    @property
    def applications(self) -> float:
        return round(self._total[0], 6)

    def field(self, x: Tensor) -> Tensor:
        return self.op.field(self._count(x))

    def adjoint(self, u: Tensor) -> Tensor:
        return self._count(self.op.adjoint(u))

    def gram(self) -> Gram:
        return self.op.gram()

    def is_real(self, like: Tensor) -> bool | Tensor:
        return self.op.is_real(like)

    def _precision(self, data: Tensor) -> torch.dtype:
        return self.op._precision(data)

    def _count(self, x: Tensor) -> Tensor:
        items = x.numel() // self.signal_shape.numel()
        if self.batch_shape:  # then zeros keep the places of the items that have finished
            items = int(x.reshape(items, -1).any(1).sum())
        self._total[0] += items / 2
        self.tick(items / 2)
        return x


class Snapshot(NamedTuple):
    """A solver after `step` steps. Looking at it applies no operator."""

    step: int
    solver: Solver
    problem: Problem
    state: Any

    def estimate(self) -> Tensor:
        return self.problem.export(self.solver.estimate(self.problem, self.state))

    def readings(self, method: str) -> dict[str, Tensor]:
        """The estimate, by method; for the published algorithm also the plain (x + y)/2."""
        readings = {method: self.estimate()}
        if method == "published":
            readings["plain_mean"] = self.problem.export((self.state.x + self.state.y) / 2)
        return readings


@torch.no_grad()
def trace(solver: Solver, b: Tensor, x0: Tensor | None = None) -> Iterator[Snapshot]:
    """The start and every step of `solver(b, x0)`, without the extra A that a callback costs."""
    problem, x = solver.prepare(b, x0, None)
    for step, state in enumerate(solver.iterate(problem, x)):
        yield Snapshot(step, solver, problem, state)


def finish(method: str, solver: Solver, b: Tensor) -> dict[str, Tensor]:
    """The paper's two methods take all their steps; ours stops by itself within as many."""
    if method in ("published", "wirtinger"):
        return next(s for s in trace(solver, b) if s.step == solver.steps).readings(method)
    return {method: solver.solve(b, max_steps=solver.steps).x}
