"""One method's results on a set of trials."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchpr as pr
from torchpr.running.devices import clock
from torchpr.studies.compare.counting import Counted, Tick


class Trials(NamedTuple):
    """Signals that are solved for as one batch, and their intensities."""

    op: pr.Operator
    x: Tensor
    b: Tensor
    lit: Tensor | None = None  # the part of the signal that is scored, if not all of it


class Answer(NamedTuple):
    """What a method gives for a batch. Only `solve` tells the steps and a status."""

    x: Tensor
    steps: Tensor | None = None
    converged: Tensor | None = None


# A method sees the operator and b, never x. It may give several answers from one run, by name.
Contender = Callable[[pr.Operator, Tensor], Mapping[str, Answer]]


class Score(NamedTuple):
    """A value for each trial, and the mean cost of one."""

    errors: Tensor
    steps: Tensor
    converged: Tensor
    applications: float | None
    seconds: float

    def success(self, threshold: float) -> float:
        return int((self.errors < threshold).sum()) / len(self.errors)

    def wrongly_converged(self, threshold: float) -> int:
        """Trials called converged that are far from a success, not just short of one."""
        far = min(100 * threshold, max(threshold, 0.5))
        return int((self.converged & (self.errors > far)).sum())


def solved(solver: pr.Solver, b: Tensor, **options: Any) -> Answer:
    result = solver.solve(b, **options)
    return Answer(result.x, result.steps, result.converged)


def score(
    contender: Contender, batches: Iterable[Trials], *, tick: Tick | None = None
) -> dict[str, Score]:
    """Run a method on each batch.

    With `tick`, its applications are counted and told to that. Counting hides an operator's fast
    paths, so take the time from a run without.
    """
    parts: dict[str, list[tuple[Tensor, ...]]] = {}
    applications = seconds = 0.0
    for op, x, b, lit in batches:
        scored = slice(None) if lit is None else lit.flatten().cpu()
        counted = None if tick is None else Counted(op, tick)
        began = clock(b.device)
        answers = contender(op if counted is None else counted, b)
        seconds += clock(b.device) - began
        applications += 0 if counted is None else counted.applications
        for name, (x_hat, steps, converged) in answers.items():
            errors = pr.relative_error(*(t.cpu().flatten(1)[:, scored] for t in (x_hat, x)))
            steps = torch.zeros(len(x), dtype=torch.long) if steps is None else steps.cpu()
            converged = torch.zeros(len(x), dtype=torch.bool) if converged is None else converged
            part = errors.nan_to_num(math.inf, math.inf), steps, converged.cpu()
            parts.setdefault(name, []).append(part)

    scores = {}
    for name, each in parts.items():
        errors, steps, converged = map(torch.cat, zip(*each, strict=True))
        work = None if tick is None else round(applications / len(errors), 2)
        scores[name] = Score(errors, steps, converged, work, seconds / len(errors))
    return scores
