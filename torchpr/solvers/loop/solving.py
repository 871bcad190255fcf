"""A whole solve: descend, restart what stalled, and judge the fit against its noise."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpr.problem.problem import Problem
from torchpr.solvers.loop.driver import descend
from torchpr.solvers.loop.method import Method
from torchpr.solvers.loop.reporting import Reporter
from torchpr.solvers.loop.restarts import restart, try_again
from torchpr.solvers.loop.stopping import StoppingRule
from torchpr.solvers.loop.verdict import accept_noise, judge
from torchpr.solvers.results import CONVERGED, STALLED, Result, status_names


@torch.no_grad()
def solve(
    method: Method, problem: Problem, x: Tensor, rule: StoppingRule, reporter: Reporter
) -> Result:
    """Run a method from x until every item has ended."""
    with reporter:
        if x.is_meta:
            raise ValueError("solve has to look at values. On the meta device call layer(b).")
        escapes = method.escapes(problem)
        first = rule._replace(impatient=escapes is not None)
        outcome = descend(method, problem, x, first, reporter)
        if escapes is not None and (outcome.status == STALLED).any():
            outcome = accept_noise(problem, outcome)
            outcome = restart(method, problem, outcome, escapes, rule, reporter)
        outcome = try_again(method, problem, outcome, rule, reporter)
    verdict = judge(problem, outcome, rule.tol)
    status = problem.unflatten(verdict.status)
    held_out = problem.validation_residual(outcome.x)
    return Result(
        x=problem.export(outcome.x),
        residual=problem.unflatten(outcome.residual),
        steps=problem.unflatten(outcome.steps),
        converged=status == CONVERGED,
        status=status_names(status.tolist()),
        history=reporter.history(),
        noise_floor=problem.unflatten(verdict.floor),
        validation_residual=None if held_out is None else problem.unflatten(held_out),
        explained=problem.unflatten(verdict.explained),
        causes=_nested(verdict.causes, problem.batch_shape),
    )


def _nested(items: list[Any], shape: Sequence[int]) -> Any:
    """A flat list as nested lists of this shape."""
    if not shape:
        return items[0]
    size = math.prod(shape[1:])
    return [_nested(items[k * size : (k + 1) * size], shape[1:]) for k in range(shape[0])]
