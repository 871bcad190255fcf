"""Running a method until each item of the batch has come to rest."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchpr.problem.problem import Problem
from torchpr.solvers.loop.method import Method, advance, first_state
from torchpr.solvers.loop.reporting import Reporter, Snapshot
from torchpr.solvers.loop.state import take_items
from torchpr.solvers.loop.stopping import REVIEW, Progress, StoppingRule, status_at_end


class Outcome(NamedTuple):
    """Where each item ended."""

    x: Tensor
    residual: Tensor
    steps: Tensor
    status: Tensor


def descend(
    method: Method,
    problem: Problem,
    x: Tensor,
    rule: StoppingRule,
    reporter: Reporter,
    *,
    spent: Tensor | None = None,
) -> Outcome:
    """Step each item until it is at rest, diverges or has no steps left.

    An item that ends leaves the batch. If items have `spent` steps already, the method carries on
    past the settings of its first steps.
    """
    # An odd stride sees an oscillation of period two. Each check syncs, so a GPU checks less.
    stride = 3 if x.is_cpu else 9
    first_step = 0 if spent is None else max(method.steps, 1)
    budget = torch.full((len(x),), rule.max_steps, device=x.device)
    budget = budget if spent is None else budget - spent
    state, progress = first_state(method, problem, x), Progress.begin(problem, x)
    first = 0
    if spent is None:
        first, state, progress = reporter.resumed(problem, Snapshot(0, state, progress))
        reporter.see(problem, state)
        budget = budget.clamp_min(first)
    outcome = Outcome(*(torch.empty_like(t) for t in (x, progress.moved, budget, budget)))
    places = torch.arange(len(x), device=x.device)  # of the running items, in the outcome
    stops = set(budget.tolist())  # steps between checks at which some item ends
    stops |= set(progress.due[progress.due.isfinite()].long().tolist()) if first else set()

    for count in range(first, max(stops) + 1):
        if count > first:
            state = advance(method, problem, state, first_step + count - 1)
            reporter.see(problem, state)
            if spent is None:
                reporter.keep(Snapshot(count, state, progress))
        if count % stride and count not in stops:
            continue
        x = method.estimate(problem, state)
        if count and count % stride == 0:
            progress = progress.check(problem, x, count, stride, rule.tol)
            if problem.validates:
                known = method.known_residuals(problem, state)
                held_out = problem.validation_residual(x) if known is None else known[1]
                progress = progress.validate(cast(Tensor, held_out), count)
            due = progress.due[progress.due.isfinite()]
            x, stops = progress.x, stops | set(due.long().tolist())
        if count and count % REVIEW == 0:
            progress = progress.review(problem, count, stride, rule)
            state = method.adapt(problem, state, progress.moved, progress.rate)

        at_rest = (progress.due <= count) & method.may_stop(problem, state, rule.tol)
        ended = at_rest | progress.diverged | (budget <= count)
        if method.couples_items:
            at_rest = at_rest.all().expand_as(ended)
            ended = (ended.all() | progress.diverged.any()).expand_as(ended)
        if not ended.any():
            continue
        gone, kept = ended.nonzero().flatten(), (~ended).nonzero().flatten()
        finished, x = (problem.take(gone), x[gone]) if len(kept) else (problem, x)
        residual = finished.residual(x).flatten()
        status = status_at_end(finished, residual, at_rest[gone], progress.diverged[gone])
        ends = Outcome(x, residual, torch.full_like(status, count), status)
        for whole, part in zip(outcome, ends, strict=True):
            whole[places[gone]] = part
        if not len(kept):
            break
        state, progress = take_items((state, progress), kept, len(places))
        problem, budget, places = problem.take(kept), budget[kept], places[kept]
    return outcome
