"""The last word on each item: whether its fit explains b as well as the noise allows."""

import torch
from torch import Tensor

from torchpr.problem.problem import Problem
from torchpr.solvers.loop.driver import Outcome
from torchpr.solvers.loop.noise_floor import known_floor, noise_floor
from torchpr.solvers.loop.restarts import surplus
from torchpr.solvers.loop.stopping import EXACT_FIT
from torchpr.solvers.results import CONVERGED, DIVERGED, MISFIT, STALLED, UNDERDETERMINED

_OVERFITTED = 2.0  # times the residual that a sound fit leaves in pixels that it has not seen


def accept_noise(problem: Problem, outcome: Outcome) -> Outcome:
    """No stall is one below the known noise: a search from there would only fit more of it."""
    floor = known_floor(problem, problem.noise.expected(problem.predict(outcome.x), problem))
    if floor is None:
        return outcome
    fits = (outcome.status == STALLED) & (outcome.residual <= floor)
    return outcome._replace(status=torch.where(fits, CONVERGED, outcome.status))


def judge(problem: Problem, outcome: Outcome, tol: float) -> tuple[Tensor, Tensor]:
    """Each item's final status, and the residual that its noise alone would leave."""
    x, residual, _, status = outcome
    floor, status = torch.where(status == DIVERGED, torch.nan, residual), status.clone()
    exact = max(EXACT_FIT, 2 * tol)  # an x within tol of a perfect fit can leave this much
    ids = ((residual > exact) & (status != DIVERGED)).nonzero().flatten()
    if len(ids):
        noise = noise_floor(problem if len(ids) == len(x) else problem.take(ids), x[ids])
        at_rest = status[ids] == CONVERGED
        if noise.known:  # then heavy noise need not be taken for a stall
            at_rest |= (status[ids] == STALLED) & (residual[ids] <= noise.floor)
        if problem.regularized:  # where a high residual is the prior's doing, not a stall
            at_rest |= (status[ids] == STALLED) & ~noise.explains
        verdict = torch.where(
            noise.explains, torch.where(noise.unproven, STALLED, CONVERGED), MISFIT
        )
        floor[ids], status[ids] = noise.floor, torch.where(at_rest, verdict, status[ids])
    if not problem.regularized:
        if (held_out := problem.validation_residual(x)) is not None:
            sound = floor.clamp_min(exact) * surplus(problem).rsqrt()
            overfitted = (status == CONVERGED) & (held_out > _OVERFITTED * sound)
            status = torch.where(overfitted, STALLED, status)
        ambiguous = (status == CONVERGED) & (surplus(problem) <= 0)
        status = torch.where(ambiguous, UNDERDETERMINED, status)
    return status, floor
