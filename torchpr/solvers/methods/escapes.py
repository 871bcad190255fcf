"""Getting out of a stall, and telling a stall from a noise floor.

Both leave an item at rest with a high residual. A spell of reflections shakes it: at a noise
floor it comes back to the same place, and from a local minimum it goes somewhere else.
"""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.loop.driver import Outcome, settle
from torchpr.solvers.loop.reporting import Watcher
from torchpr.solvers.methods.equalizing import equalize, uneven_matrix
from torchpr.solvers.methods.message_passing import MessagePassing
from torchpr.solvers.methods.raar import RAAR
from torchpr.solvers.results import CONVERGED, DIVERGED, MAX_STEPS, STALLED
from torchpr.solvers.starts.choice import fitted

Spell = Callable[[Problem, Tensor, int, Watcher], Tensor]

_SHORT_SEARCH = 3  # spells, where noise is the likelier cause


def settle_and_escape(
    solver: Solver, problem: Problem, x: Tensor, tol: float, budget: Tensor, watcher: Watcher
) -> Outcome:
    """`settle`, then spell after spell for the items that stalled, keeping the best of each."""
    best = settle(solver, problem, x, tol, budget, watcher, impatient=True)
    if not (best.status == STALLED).any():
        return best
    # Local minima abound only below 3.5 measurements per complex unknown, and their residuals
    # are near 0.4 of the surplus. Far above that, or with a prior, a search would not pay.
    surplus = (1 - problem.unknowns / problem.count).flatten()
    scarce = (surplus < 0.43) & (solver.prior is None)
    plausible = scarce & (best.residual < 0.05 + 0.5 * surplus)
    # Data that has nothing to do with the operator can be fitted to about half of the surplus.
    explained = 0.48 * surplus - 0.5 * problem.count.flatten().rsqrt()
    if problem.regularized or problem.guess is not None:
        explained = torch.full_like(surplus, 0.6)
    # Returns to the best point that prove it a noise floor: more where minima are deeper.
    proof = 1 + scarce.long() + 4 * (scarce & (surplus < 0.17))
    returns = torch.zeros_like(best.steps)
    latest, shakes = best.x.clone(), 0

    for spell, steps in _spells(solver, problem):
        shakes += spell is _reflect
        if spell is _reflect:
            chosen = plausible | (shakes <= _SHORT_SEARCH)
        elif spell is _pass_messages:
            chosen = plausible & (problem.guess is None)
        else:
            chosen = torch.ones_like(plausible)
        stalled = (best.status == STALLED) & (best.steps + 2 * steps <= budget)
        ids = (stalled & chosen).nonzero().flatten()
        if not len(ids):
            if spell is _reflect:
                break
            continue
        part, before = problem.take(ids), Outcome(*(t[ids] for t in best))
        x = part.fix_phase(fitted(part, spell(part, latest[ids], steps, watcher)))
        spent = before.steps + steps
        trial = settle(
            solver, part, x, tol, budget[ids] - spent, watcher, impatient=True, again=True
        )

        better = (trial.residual < before.residual) & (trial.status != DIVERGED)
        radius = (0.05 + before.residual).clamp_max(0.3)
        returned = part.distance(before.x, trial.x).flatten() < radius
        count = returns[ids] + (returned & (trial.status != MAX_STEPS))
        returns[ids] = torch.where(better & ~returned, 0, count)
        status = torch.where(better, trial.status, STALLED)
        best.status[ids] = torch.where(returns[ids] >= proof[ids], CONVERGED, status)
        best.x[ids[better]], best.residual[ids[better]] = trial.x[better], trial.residual[better]
        best.steps[ids], latest[ids] = spent + trial.steps, trial.x
    unexplained = (returns >= proof) & (best.residual > explained)
    return best._replace(status=torch.where(unexplained, STALLED, best.status))


def _spells(solver: Solver, problem: Problem) -> Iterator[tuple[Spell, int]]:
    if (matrix := uneven_matrix(problem)) is not None:
        yield partial(equalize, solver, matrix), 40
    yield _pass_messages, 60
    yield _reflect, 30
    yield _reflect, 60
    while True:
        yield _reflect, 240
        yield _pass_messages, 100


def _reflect(problem: Problem, x: Tensor, steps: int, watcher: Watcher) -> Tensor:
    """RAAR, with β = 0.99 eased down to 0.5 over the last 20 steps so that x comes to rest."""
    raar = RAAR(problem.op, steps, real=problem.real)
    state = raar.begin(problem, x)
    for index in range(steps):
        beta = 0.5 + 0.49 * min(1, (steps - index) / 20)
        state = raar.step(problem, state._replace(length=beta), index)
        watcher.see(problem, state, raar)
    return state.x


def _pass_messages(problem: Problem, x: Tensor, steps: int, watcher: Watcher) -> Tensor:
    solver = MessagePassing(problem.op, steps, real=problem.real)
    state = solver.begin(problem, x)
    for index in range(steps):
        state = solver.step(problem, state, index)
        watcher.see(problem, state, solver)
    return state.x
