"""Running a method until each item of the batch has come to rest."""

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchpr.problem.problem import Problem
from torchpr.solvers.loop.reporting import Watcher
from torchpr.solvers.loop.stopping import REVIEW, Track, verdict

if TYPE_CHECKING:
    from torchpr.solvers.base import Solver


class Outcome(NamedTuple):
    """Where each item ended."""

    x: Tensor
    residual: Tensor
    steps: Tensor
    status: Tensor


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
    first_step = max(solver.steps, 1) if again else 0
    state, track = solver.begin(problem, x), Track.begin(problem, x)
    if not again:
        watcher.see(problem, state)
    outcome = Outcome(*(torch.empty_like(t) for t in (x, track.moved, budget, budget)))
    places = torch.arange(len(x), device=x.device)  # of the running items, in the outcome
    stops = set(budget.tolist())  # steps between checks at which some item ends

    for count in range(max(stops) + 1):
        if count:
            state = solver.step(problem, state, first_step + count - 1)
            watcher.see(problem, state)
        if count % stride and count not in stops:
            continue
        x = solver.estimate(problem, state)
        if count and count % stride == 0:
            track = track.check(problem, x, count, stride, tol)
            x, stops = track.x, stops | set(track.due[track.due.isfinite()].long().tolist())
        if count and count % REVIEW == 0:
            track = track.review(problem, count, stride, impatient)
            state = solver.adapt(problem, state, track.moved, track.rate)

        at_rest = track.due <= count
        ended = at_rest | track.lost | (budget <= count)
        if not ended.any():
            continue
        gone, kept = ended.nonzero().flatten(), (~ended).nonzero().flatten()
        finished, x = (problem.take(gone), x[gone]) if len(kept) else (problem, x)
        residual = finished.residual(x).flatten()
        status = verdict(finished, residual, at_rest[gone], track.lost[gone])
        ends = Outcome(x, residual, torch.full_like(status, count), status)
        for whole, part in zip(outcome, ends, strict=True):
            whole[places[gone]] = part
        if not len(kept):
            break
        problem, budget, places = problem.take(kept), budget[kept], places[kept]
        state, track = _take(state, kept), _take(track, kept)
    return outcome


def _take(state: Any, keep: Tensor) -> Any:
    return type(state)(*(t[keep] if isinstance(t, Tensor) and t.ndim else t for t in state))
