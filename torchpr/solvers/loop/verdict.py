"""The last word on each item: whether its fit explains b down to the noise, and if not, why."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.problem.problem import Problem
from torchpr.solvers.diagnosis.bad_frames import bad_frames
from torchpr.solvers.diagnosis.camera_faults import camera_faults
from torchpr.solvers.diagnosis.frames import Frames
from torchpr.solvers.diagnosis.redundancy import independent_count
from torchpr.solvers.diagnosis.response import holds_roots_of_counts, wrong_power
from torchpr.solvers.loop.driver import Outcome
from torchpr.solvers.loop.noise_floor import amplitude_variance, known_floor, noise_floor
from torchpr.solvers.loop.restarts import surplus
from torchpr.solvers.loop.stopping import EXACT_FIT
from torchpr.solvers.results import CONVERGED, DIVERGED, MISFIT, STALLED, UNDERDETERMINED, Cause
from torchpr.tensors import divide

_OVERFITTED = 2.0  # times the residual that a sound fit leaves in pixels that it has not seen
_MOST = 0.5  # share of a misfit that named faults must explain, or the model is suspected too


class Verdict(NamedTuple):
    status: Tensor
    floor: Tensor  # the residual that noise alone would leave
    explained: Tensor
    causes: list[tuple[Cause, ...]]


def accept_noise(problem: Problem, outcome: Outcome) -> Outcome:
    """No stall is one below the known noise: a search from there would only fit more of it."""
    floor = known_floor(problem, problem.noise.expected(problem.predict(outcome.x), problem))
    if floor is None:
        return outcome
    fits = (outcome.status == STALLED) & (outcome.residual <= floor)
    return outcome._replace(status=torch.where(fits, CONVERGED, outcome.status))


def judge(problem: Problem, outcome: Outcome, tol: float) -> Verdict:
    """Each item's final status, with its noise floor, its grade and the causes of its misfit."""
    x, residual, _, status = outcome
    floor, status = torch.where(status == DIVERGED, torch.nan, residual), status.clone()
    explained = 1 + 0 * floor  # NaN where it diverged
    verdict = Verdict(status, floor, explained, [()] * len(x))
    exact = max(EXACT_FIT, 2 * tol)  # an x within tol of a perfect fit can leave this much
    doubtful = residual > exact
    if (close := (residual > EXACT_FIT) & ~doubtful).any():  # as the roots of bright frames fit
        doubtful |= close & holds_roots_of_counts(problem.sample())
    ids = (doubtful & (status != DIVERGED)).nonzero().flatten()
    if len(ids):
        part = problem if len(ids) == len(x) else problem.take(ids)
        found = _judge_misfit(part, x[ids], residual[ids], status[ids])
        status[ids], floor[ids], explained[ids] = found[:3]
        for item, own in zip(ids.tolist(), found.causes, strict=True):
            verdict.causes[item] = own
    if problem.regularized:
        return verdict
    if (held_out := problem.validation_residual(x)) is not None:
        sound = floor.clamp_min(exact) * surplus(problem).rsqrt()
        status[(status == CONVERGED) & (held_out > _OVERFITTED * sound)] = STALLED
    sample = problem.sample()
    repeats = sample.count.flatten() - independent_count(sample, noiseless=not len(ids))
    ambiguous = problem.count.flatten() - repeats <= problem.unknowns
    return verdict._replace(
        status=torch.where((status == CONVERGED) & ambiguous, UNDERDETERMINED, status)
    )


def _judge_misfit(problem: Problem, x: Tensor, residual: Tensor, status: Tensor) -> Verdict:
    """The same for items whose residual is more than rounding."""
    noise = noise_floor(problem, x)
    at_rest = status == CONVERGED
    if noise.known:  # then heavy noise need not be taken for a stall
        at_rest |= (status == STALLED) & (residual <= noise.floor)
    if problem.regularized:  # where a high residual is the prior's doing, not a stall
        at_rest |= (status == STALLED) & ~noise.explains
    by_noise = torch.where(noise.explains, torch.where(noise.unproven, STALLED, CONVERGED), MISFIT)
    status = torch.where(at_rest, by_noise, status)

    sample, numbers = problem.sample_with_worst(x)
    a = sample.noise.expected(sample.predict(x), sample)
    frames, variance = Frames.of(sample, a), sample.noise.variance(a, sample)
    contrast = frames.contrast(frames.predicted if problem.robust else frames.measured)
    if variance is not None:
        variance = amplitude_variance(a, variance).reshape(frames.valid.shape)
    of_frames, of_values = (
        bad_frames(frames, contrast, variance),
        wrong_power(sample, x, frames, status == MISFIT),
    )
    # A robust model expects faulty frames, and has left them out of the fit.
    certain = [
        bool(v or (f and not problem.robust)) for f, v in zip(of_frames, of_values, strict=True)
    ]
    faulty = status.new_tensor(certain, dtype=torch.bool)
    status = torch.where(faulty & ((status == CONVERGED) | (status == STALLED)), MISFIT, status)

    causes = [_likeliest_first(v or f) for f, v in zip(of_frames, of_values, strict=True)]
    if len(poor := (status != CONVERGED).nonzero().flatten()):
        for item, more in zip(poor.tolist(), camera_faults(frames.take(poor)), strict=True):
            causes[item] = _with_others(causes[item], more, is_misfit=bool(status[item] == MISFIT))
    if numbers is not None:
        causes = [tuple(_renumbered(cause, numbers) for cause in own) for own in causes]

    level = sample.count if problem.robust else sample.count * sample.mean(sample.b.abs())
    contrast = divide(contrast.sum(1), level.flatten())  # in the units of the squared residual
    explained = 1 - residual**2 / contrast.clamp_min(EXACT_FIT**2)
    return Verdict(status, noise.floor, explained.clamp_min(0), causes)


def _likeliest_first(causes: list[Cause]) -> tuple[Cause, ...]:
    return tuple(sorted(causes, key=lambda cause: -cause.share))


def _with_others(
    known: tuple[Cause, ...], more: list[Cause], *, is_misfit: bool
) -> tuple[Cause, ...]:
    """The faults that are certain, and then those that may explain the rest."""
    if any(cause.name not in ("bad_frames", "misplaced") for cause in known):
        return known  # such a fault also leaves traces of the others
    causes = _likeliest_first([*known, *more])
    rest = 1 - sum(cause.share for cause in causes)
    return (*causes, Cause("model", rest)) if is_misfit and rest > _MOST else causes


def _renumbered(cause: Cause, numbers: Tensor) -> Cause:
    return replace(cause, frames=tuple(int(numbers[k]) for k in cause.frames))
