"""Getting out of a stall, and telling a stall from a noise floor.

Both leave an item at rest with a high residual. A spell of reflections shakes it: at a noise
floor it comes back to the same place, and from a local minimum it goes somewhere else.
"""

import torch
from torch import Tensor

from torchpr.solvers.base import Solver
from torchpr.solvers.problem import Problem
from torchpr.solvers.raar import RAAR
from torchpr.solvers.records import CONVERGED, DIVERGED, MAX_STEPS, STALLED
from torchpr.solvers.settling import Outcome, settle
from torchpr.solvers.watching import Watcher

_FIRST_SPELL = 30
_LONGEST_SPELL = 960
_BETA = 0.97
_SAME = 0.5
_COOL = 0.3


def settle_and_escape(
    solver: Solver, problem: Problem, x: Tensor, tol: float, budget: Tensor, watcher: Watcher
) -> Outcome:
    """`settle`, then ever longer spells for the items that stalled, keeping the best of each."""
    best = settle(solver, problem, x, tol, budget, watcher, impatient=True)
    # With plenty of measurements local minima are rare, and noise is the likelier cause.
    scarce = (problem.count < 1.75 * problem.unknowns).flatten() & (solver.prior is None)
    spell, spells, latest = _FIRST_SPELL, 0, best.x.clone() if (best.status == STALLED).any() else x
    while True:
        affordable = best.steps + 2 * spell <= budget
        stalled = ((best.status == STALLED) & affordable & (scarce | (spells < 3))).nonzero()[:, 0]
        if not len(stalled):
            return best
        part, before = problem.take(stalled), Outcome(*(t[stalled] for t in best))
        x = _shake(part, latest[stalled], spell, watcher)
        spent = before.steps + spell
        trial = settle(
            solver, part, x, tol, budget[stalled] - spent, watcher,
            impatient=True, first_step=max(solver.steps, 1),
        )  # fmt: skip
        latest[stalled] = trial.x
        returned = part.distance(before.x, trial.x).flatten() < _SAME * before.residual
        better = (trial.residual < before.residual) & (trial.status != DIVERGED)
        status = torch.where(better, trial.status, STALLED)
        best.x[stalled[better]] = trial.x[better]
        best.residual[stalled[better]] = trial.residual[better]
        best.steps[stalled] = spent + trial.steps
        best.status[stalled] = torch.where(
            returned & (trial.status != MAX_STEPS), CONVERGED, status
        )
        spell, spells = min(2 * spell, _LONGEST_SPELL), spells + 1


def _shake(problem: Problem, x: Tensor, steps: int, watcher: Watcher) -> Tensor:
    """Reflect for `steps` steps, easing β down over the last of them so that x comes to rest."""
    raar = RAAR(problem.op, steps, real=problem.real)
    state = raar.begin(problem, x)
    for index in range(steps):
        heat = min(1, (1 - index / steps) / _COOL)
        state = raar.step(problem, state._replace(length=0.5 + (_BETA - 0.5) * heat), index)
        watcher.see(problem, state, raar)
    return problem.fix_phase(state.x)
