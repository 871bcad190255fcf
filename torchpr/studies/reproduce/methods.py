"""The three methods that every experiment compares, and how they are run and drawn."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

import torchpr as pr
from torchpr.problem.problem import Problem
from torchpr.running.config import Settings
from torchpr.solvers.base import Solver
from torchpr.studies.compare.record import Style
from torchpr.studies.compare.scores import Answer, Contender, solved
from torchpr.studies.compare.settings import Run, Several

Method = Literal["published", "wirtinger", "default"]

POWER_STEPS = 50  # of the paper's Algorithm 1

# What the `method` column can hold. Wirtinger flow often lies on top of the published algorithm.
CURVES = {
    "published": Style("published algorithm", "#0072b2", width=3),
    "plain_mean": Style("published, plain mean", "#56b4e9", ":"),
    "wirtinger": Style("Wirtinger flow", "#e69f00"),
    "default": Style("torchpr default", "#009e73"),
    "matched": Style("torchpr, matching noise model", "#cc79a7"),
    "exact": Style("exact line searches", "#0072b2"),
    "taylor": Style("second-order model", "#56b4e9", "--"),
    "appendix": Style("the appendix's model", "black", ":"),
    "bound": Style("Cramér–Rao bound", "black", "--"),
}


class Schedule(Settings):
    """μ = min(1 − exp(−τ/tau0), mu_max)."""

    tau0: float = Field(gt=0)
    mu_max: float = Field(gt=0)


class Constants(Schedule):
    """The same μ, and λ = lambda0·exp(−xi·τ)."""

    lambda0: float = Field(ge=0)
    xi: float = Field(ge=0)


class Reproduction(Run):
    """The settings that all experiments have."""

    methods: Several[Method] = Field(default=["published", "wirtinger", "default"])
    wirtinger: Schedule

    def contender(self, method: str, steps: int, published: Constants, **options: Any) -> Contender:
        return lambda op, b: finish(method, self.solver(method, op, steps, published, **options), b)

    def solver(
        self, method: str, op: pr.Operator, steps: int, published: Constants, **options: Any
    ) -> Solver:
        options["check"] = False  # too few measurements are a thing to measure, not to warn of
        if method == "published":
            return pr.AlternatingGradient.paper(op, steps, **published.model_dump(), **options)
        if method == "wirtinger":
            return pr.WirtingerFlow(op, steps, **self.wirtinger.model_dump(), **options)
        return pr.AlternatingGradient(op, steps, **options)


class Traced(NamedTuple):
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
def trace(solver: Solver, b: Tensor, x0: Tensor | None = None) -> Iterator[Traced]:
    """The start and every step of `solver(b, x0)`, without the extra A that a callback costs."""
    problem, x = solver.prepare(b, x0, None)
    for step, state in enumerate(solver.iterate(problem, x)):
        yield Traced(step, solver, problem, state)


def finish(method: str, solver: Solver, b: Tensor) -> dict[str, Answer]:
    """The paper's two methods take all their steps; ours stops by itself within as many."""
    if method not in ("published", "wirtinger"):
        return {method: solved(solver, b, max_steps=solver.steps)}
    last = next(now for now in trace(solver, b) if now.step == solver.steps)
    return {name: Answer(x) for name, x in last.readings(method).items()}
