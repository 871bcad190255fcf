"""Running a method until each item stops moving, and judging where it stopped."""

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchpr.solvers.problem import Problem
from torchpr.solvers.records import CONVERGED, DIVERGED, MAX_STEPS, STALLED
from torchpr.solvers.watching import Watcher

if TYPE_CHECKING:
    from torchpr.solvers.base import Solver

_MARGIN = 2.2  # on the estimated error
_REVIEW = 27  # steps between looks at the residual; a multiple of both strides


class Outcome(NamedTuple):
    """Where each item ended."""

    x: Tensor
    residual: Tensor
    steps: Tensor
    status: Tensor


class _Track(NamedTuple):
    """What is remembered of each running item."""

    place: Tensor  # its position in the outcome
    x: Tensor  # at the last check
    moved: Tensor  # between the last two checks
    ratio: Tensor  # of that to the move before
    due: Tensor  # the step at which it will be within the tolerance, once that is near
    moved_at_review: Tensor
    residual_at_review: Tensor


def settle(
    solver: "Solver",
    problem: Problem,
    x: Tensor,
    tol: float,
    budget: Tensor,
    watcher: Watcher,
    *,
    impatient: bool = False,
    again: bool = False,
) -> Outcome:
    """Step each item until it converges, stalls, diverges or has spent its `budget` of steps.

    An item that ends leaves the batch. With `impatient`, one that creeps along at a high
    residual is called stalled at once, without waiting for it to stop. With `again`, x is not
    the start, so the solver carries on past the settings of its first steps.
    """
    # An odd stride sees an oscillation of period two. Each check syncs, so a GPU checks less.
    stride = 3 if x.is_cpu else 9
    eps = torch.finfo(x.dtype).eps
    state = solver.begin(problem, x)
    first_step = max(solver.steps, 1) if again else 0
    if not again:
        watcher.see(problem, state)
    unknown = torch.full_like(problem.scale, torch.inf).flatten()
    outcome = Outcome(
        x.clone(), unknown.clone(), torch.zeros_like(budget), torch.zeros_like(budget)
    )
    track = _Track(torch.arange(len(x), device=x.device), x, *[unknown] * 5)
    stops = set(budget.tolist())

    for count in range(max(stops) + 1):
        if count:
            state = solver.step(problem, state, first_step + count - 1)
            watcher.see(problem, state)
        if count % stride and count not in stops:
            continue
        x, residual = solver.estimate(problem, state), None
        still = (problem.scale == 0).flatten()
        lost = torch.zeros_like(still)
        if count and count % stride == 0:
            moved = problem.distance(x, track.x).flatten()
            lost = ~moved.isfinite()
            ratio = torch.where(track.moved.isfinite(), moved / track.moved, 1)
            # Moves that shrink by ρ a check add up to moved·ρ/(1 − ρ) from here on.
            rho = torch.maximum(ratio, track.ratio).clamp_max(1)
            error = _MARGIN * moved * rho / (1 - rho)
            # An item that will be within tol before the next check is due then, unchecked.
            ahead = (stride * (tol / error).log() / rho.log()).ceil().clamp_min(0)
            due = torch.where((rho < 1) & (ahead < stride), count + ahead, torch.inf)
            stops |= {int(step) for step in due.unique().tolist() if step < torch.inf}
            still |= moved < 2 * eps
            still |= (moved < 30 * eps) & (ratio > 0.95) & (rho == 1)  # only rounding is left
            x = torch.where(lost.view_as(problem.scale), track.x, x) if lost.any() else x
            track = track._replace(x=x, moved=moved, ratio=ratio, due=due)
        if count and count % _REVIEW == 0:
            residual = problem.residual(x).flatten()
            lost |= ~(residual < 1e3)
            gain = 1 - residual / track.residual_at_review
            # A prior can go on improving x at a level residual, for as long as its moves shrink.
            slow = track.moved > (0.99 if problem.regularized else 0.5) * track.moved_at_review
            still |= slow & ((gain.abs() < 1e-4) | ((gain < 0.01) & (residual < 30 * eps)))
            if impatient:
                still |= slow & (gain < 0.02) & (residual > suspicious(problem))
            rate = (track.moved / track.moved_at_review) ** (1 / _REVIEW)
            rate = torch.where(track.moved_at_review.isfinite(), rate, track.ratio ** (1 / stride))
            state = solver.adapt(problem, state, track.moved, rate)
            track = track._replace(moved_at_review=track.moved, residual_at_review=residual)

        still |= track.due <= count
        ended = still | lost | (budget <= count)
        if not ended.any():
            continue
        gone, kept = ended.nonzero().flatten(), (~ended).nonzero().flatten()
        finished, x = (problem.take(gone), x[gone]) if len(kept) else (problem, x)
        residual = finished.residual(x).flatten() if residual is None else residual[gone]
        status = torch.where(residual <= suspicious(finished), CONVERGED, STALLED)
        status = torch.where(still[gone], status, MAX_STEPS)
        status = torch.where(lost[gone] | ~(residual < 1e3), DIVERGED, status)
        for whole, part in zip(
            outcome, (x, residual, budget.new_tensor(count), status), strict=True
        ):
            whole[track.place[gone]] = part
        if not len(kept):
            break
        problem, budget = problem.take(kept), budget[kept]
        state, track = _take(state, kept), _take(track, kept)
    return outcome


def suspicious(problem: Problem) -> Tensor:
    """The residual above which an item at rest may be in a local minimum, not at a noise floor.

    Local minima of random operators fit worse the more the measurements outnumber the unknowns;
    this is about half of the lowest residual seen in them.
    """
    spare = (problem.count - problem.unknowns).clamp_min(0)
    luck = (1 - 2 / spare.sqrt()).clamp_min(0)  # a tiny problem can fit well by chance
    level = (0.3 * (spare / problem.count) ** 2 * luck).clamp_min(3e-4)
    if problem.regularized:  # where the prior decides x, some misfit is the price of it
        level = torch.where((spare == 0) | (problem.guess is not None), 0.3, level)
    return level.flatten()


def _take(state: Any, keep: Tensor) -> Any:
    return type(state)(*(t[keep] if isinstance(t, Tensor) and t.ndim else t for t in state))
