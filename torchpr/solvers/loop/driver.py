"""Running a method until each item of the batch has come to rest."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchpr.problem.problem import Problem
from torchpr.solvers.loop.method import Method, advance, first_state
from torchpr.solvers.loop.reporting import Reporter, Snapshot
from torchpr.solvers.loop.state import take_items
from torchpr.solvers.loop.stopping import REVIEW, STRIDE, Progress, StoppingRule, status_at_end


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
    device, first_step = x.device, 0 if spent is None else max(method.steps, 1)
    budget = torch.full((len(x),), rule.max_steps, device="cpu")  # where the progress is
    budget = budget if spent is None else budget - spent.cpu()
    state, progress = first_state(method, problem, x), Progress.begin(problem, x)
    first = 0
    if spent is None:
        first, state, progress = reporter.resumed(problem, Snapshot(0, state, progress))
        reporter.see(problem, state)
    budget = budget.clamp_min(first)
    places = torch.arange(len(x), device=device)  # of the running items, in the outcome
    outcome = Outcome(*map(torch.empty_like, (x, problem.scale.flatten(), places, places)))
    stops = set(budget.tolist()) | progress.ends()  # the steps at which some item may end

    for count in range(first, int(budget.max()) + 1):
        if count > first:
            state = advance(method, problem, state, first_step + count - 1)
            reporter.see(problem, state)
            if spent is None:
                reporter.keep(Snapshot(count, state, progress))
        if count % STRIDE and count not in stops:
            continue
        x = method.estimate(problem, state)
        if count and count % STRIDE == 0:
            progress = progress.check(problem, x, count, rule.tol)
            if problem.validates:
                known = method.known_residuals(problem, state)
                held_out = problem.validation_residual(x) if known is None else known[1]
                progress = progress.validate(cast(Tensor, held_out), count)
            x = progress.x
        if count and count % REVIEW == 0:
            progress = progress.review(problem, count, rule)
            moved, rate = progress.moved.to(device), progress.rate.to(device)
            state = method.adapt(problem, state, moved, rate)
        stops |= progress.ends()
        if count not in stops and not progress.diverged.any():
            continue

        may_stop = torch.as_tensor(method.may_stop(problem, state, rule.tol), device="cpu")
        at_rest = (progress.due <= count) & may_stop
        ended = at_rest | progress.diverged | (budget <= count)
        if method.couples_items:
            at_rest = at_rest.all().expand_as(ended)
            ended = (ended.all() | progress.diverged.any()).expand_as(ended)
        if not ended.any():
            continue
        gone, kept = ended.nonzero().flatten(), (~ended).nonzero().flatten()
        flags = (each[gone].to(device) for each in (at_rest, progress.diverged))
        finished, x = (problem.take(gone.to(device)), x[gone]) if len(kept) else (problem, x)
        residual = finished.residual(x).flatten()
        status = status_at_end(finished, residual, *flags)
        ends = Outcome(x, residual, torch.full_like(status, count), status)
        done = places[gone]
        for whole, part in zip(outcome, ends, strict=True):
            whole[done] = part
        if not len(kept):
            break
        state, progress = take_items((state, progress), kept, len(places))
        problem, budget, places = problem.take(kept.to(device)), budget[kept], places[kept]
    return outcome
