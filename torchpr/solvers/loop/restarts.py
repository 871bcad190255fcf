"""Getting out of a stall, and telling a stall from a noise floor.

Both leave an item at rest with a high residual. An escape moves it away, and it descends again:
to a noise floor it comes back, and from a local minimum it goes somewhere else.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchpr.problem.problem import Problem
from torchpr.solvers.loop.driver import Outcome, descend
from torchpr.solvers.loop.method import Escape, Method
from torchpr.solvers.loop.reporting import Reporter
from torchpr.solvers.loop.stopping import StoppingRule
from torchpr.solvers.results import CONVERGED, DIVERGED, MAX_STEPS, STALLED
from torchpr.solvers.starts.choice import fitted

SCARCE = 0.43  # the surplus below which local minima abound: 3.5 measurements a complex unknown
_VERY_SCARCE = 0.17  # and at 2.4, where they are deep enough to be returned to
_UNRELATED = 0.48  # times the surplus: the residual to which any data at all can be fitted
_UNRELATED_IF_STRUCTURED = 0.6  # the same where the surplus does not tell, as with a prior
_NEAR, _FARTHEST = 0.05, 0.3  # a return ends within the residual plus this, up to that


def surplus(problem: Problem) -> Tensor:
    """The share of each item's measurements that the unknowns do not use up."""
    return (1 - problem.unknowns / problem.count).flatten()


def restart(
    method: Method,
    problem: Problem,
    best: Outcome,
    escapes: Iterable[Escape],
    rule: StoppingRule,
    reporter: Reporter,
) -> Outcome:
    """Try escape after escape on the items that stalled, and keep the best of each."""
    spare = surplus(problem)
    scarce = (spare < SCARCE) & (not problem.regularized)
    proof = 1 + scarce.long() + 4 * (scarce & (spare < _VERY_SCARCE))  # returns that it takes
    returns = torch.zeros_like(best.steps)
    latest, stalled_at = best.x.clone(), best.residual.clone()
    replaced = torch.zeros_like(scarce)
    hasty = rule._replace(impatient=True, rough=not problem.regularized)  # most trials are dropped

    for path, steps, limit, optional in (Escape(*escape) for escape in escapes):
        stalled = (best.status == STALLED) & (best.steps + 2 * steps <= rule.max_steps)
        ids = (stalled & (stalled_at < limit)).nonzero().flatten()
        if not len(ids):
            if optional:
                continue
            break
        part, before, x = problem.take(ids), Outcome(*(t[ids] for t in best)), latest[ids]
        for state in path(part, x):
            x = state.x
            reporter.see(part, state, x)
        x, spent = part.fix_phase(fitted(part, x)), before.steps + steps
        trial = descend(method, part, x, hasty, reporter, spent=spent)

        better = (_merit(part, trial) < _merit(part, before)) & (trial.status != DIVERGED)
        radius = (_NEAR + before.residual).clamp_max(_FARTHEST)
        returned = part.distance(before.x, trial.x).flatten() < radius
        count = returns[ids] + (returned & (trial.status != MAX_STEPS))
        returns[ids] = torch.where(better & ~returned, 0, count)
        status = torch.where(better, trial.status, STALLED)
        best.status[ids] = torch.where(returns[ids] >= proof[ids], CONVERGED, status)
        best.x[ids[better]], best.residual[ids[better]] = trial.x[better], trial.residual[better]
        best.steps[ids], latest[ids] = spent + trial.steps, trial.x
        replaced[ids[better]] = True

    meaningless = _UNRELATED * spare - 0.5 * problem.count.flatten().rsqrt()
    if problem.regularized or problem.structured:
        meaningless = torch.full_like(spare, _UNRELATED_IF_STRUCTURED)
    unexplained = (returns >= proof) & (best.residual > meaningless)
    best.status[unexplained] = STALLED
    unfinished = replaced & (returns >= proof) & ~unexplained
    return _finish(method, problem, best, unfinished.nonzero().flatten(), rule, reporter)


def _finish(
    method: Method,
    problem: Problem,
    best: Outcome,
    ids: Tensor,
    rule: StoppingRule,
    reporter: Reporter,
) -> Outcome:
    """Take these items, whose rough ends have proved to be noise floors, to the tolerance."""
    if len(ids):
        end = descend(method, problem.take(ids), best.x[ids], rule, reporter, spent=best.steps[ids])
        best.x[ids], best.residual[ids] = end.x, end.residual
        best.steps[ids] += end.steps
        best.status[ids] = torch.where(end.status == STALLED, CONVERGED, end.status)
    return best


def try_again(
    method: Method, problem: Problem, first: Outcome, rule: StoppingRule, reporter: Reporter
) -> Outcome:
    """Descend from the method's second start, if it has one. A worse end is undone."""
    if (first.status == DIVERGED).any() or (first.steps >= rule.max_steps).any():
        return first
    if (x := method.second_start(problem, first.x)) is None:
        return first
    before, to_beat = [p.clone() for p in method.parameters()], _merit(problem, first).norm()
    second = descend(method, problem, x, rule, reporter, spent=first.steps)
    steps = first.steps + second.steps
    if _merit(problem, second).norm() < to_beat:
        return second._replace(steps=steps)
    for p, value in zip(method.parameters(), before, strict=True):
        p.copy_(value)
    problem.refresh()
    return first._replace(steps=steps)


def _merit(problem: Problem, outcome: Outcome) -> Tensor:
    """The residual to choose by: that of the pixels left out, which fitted noise does not lower."""
    held_out = problem.validation_residual(outcome.x)
    return outcome.residual if held_out is None else held_out
