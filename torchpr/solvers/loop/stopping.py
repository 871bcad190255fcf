"""The tests that tell when an item has come to rest, and whether that may be a local minimum."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.problem.problem import Problem
from torchpr.solvers.results import CONVERGED, DIVERGED, MAX_STEPS, STALLED
from torchpr.tensors import as_count

STRIDE = 3  # steps between checks: an odd number sees an oscillation of period two
REVIEW = 27  # steps between looks at the residual, which cost an application of A
EXACT_FIT = 3e-4  # a residual that single precision and the default tolerance can leave
_BLOWN_UP = 1e3  # and one that means divergence
_MARGIN = 2.2  # on the estimated error, since the rate is only that of the last few steps
_LEVEL = 1e-4  # a relative gain between reviews that is no progress
_CREEPING = 0.02  # and one that is too little to wait for, if there is an escape to try
MINIMA = 0.3  # times the squared surplus: half of the lowest residual seen in local minima
_BETTER = 5e-3  # the least relative gain in the pixels left out that is worth more steps
_PATIENCE = 6, 0.05  # steps, plus a share of those taken, to wait for that gain
_OUTLIERS = 0.02  # share of the pixels, at the bright end, that robust noise does not trust
_PRICE_OF_A_PRIOR = 0.3  # the highest residual that is not taken for a stall where a prior decides


class StoppingRule(NamedTuple):
    """When to stop an item."""

    tol: float  # its estimated relative distance from where it is heading is below this
    max_steps: int
    plateau: float | None = None  # or its residual gains less than this share between reviews
    impatient: bool = False  # or it creeps along at a high residual, and its moves do not shrink
    rough: bool = False  # if impatient, even while they shrink: it may be nearing a local minimum


def stopping_rule(tol: float, max_steps: int) -> StoppingRule:
    """The rule for a user's arguments, which are checked."""
    if not 0 <= tol < 1:
        raise ValueError(f"tol is a relative error, so it must be in [0, 1), not {tol}")
    return StoppingRule(tol, as_count(max_steps, "max_steps", least=0))


class Progress(NamedTuple):
    """What is known of each running item.

    All but x is on the CPU. So a check asks a GPU for one number an item, and for nothing else.
    """

    x: Tensor  # at the last check at which it was finite
    moved: Tensor  # between the last two checks
    ratio: Tensor  # of that to the move before
    due: Tensor  # the step at which it is at rest; infinite until that is in sight
    diverged: Tensor
    moved_at_review: Tensor
    residual_at_review: Tensor
    lowest: Tensor  # of the residuals at the reviews before that one
    rate: Tensor  # at which its moves shrank, a step, up to the last review
    record: Tensor  # the last residual of the pixels left out that was a gain
    record_at: Tensor  # and its step
    weighted_at_review: Tensor  # the misfit as the likelihood weighs it

    @classmethod
    def begin(cls, problem: Problem, x: Tensor) -> "Progress":
        scale = _on_cpu(problem.scale)
        dark, unknown = scale == 0, torch.full_like(scale, torch.inf)
        due = torch.where(dark, 0, unknown)
        return cls(x, unknown, unknown, due, torch.zeros_like(dark), *[unknown] * 7)

    def ends(self) -> set[int]:
        """The steps at which items are due."""
        return {int(step) for step in self.due.tolist() if step < math.inf}

    def check(self, problem: Problem, x: Tensor, count: int, tol: float) -> "Progress":
        """Judge by how far x has moved since the last check. It needs no application of A."""
        moved = _on_cpu(problem.distance(x, self.x))
        ratio = torch.where(self.moved.isfinite(), moved / self.moved, 1)
        # Moves that shrink by ρ a check add up to moved·ρ/(1 − ρ) from here on.
        rho = torch.maximum(ratio, self.ratio).clamp_max(1)
        error = _MARGIN * moved * rho / (1 - rho)
        eps = torch.finfo(x.dtype).eps
        if ((moved > 30 * eps) & (moved < torch.inf) & ~(error * rho <= tol)).all():  # all far off
            return self._replace(x=x, moved=moved, ratio=ratio, due=torch.full_like(rho, torch.inf))
        # An item that will be within tol before the next check is due then, unchecked.
        ahead = (STRIDE * (tol / error).log() / rho.log()).ceil().clamp_min(0)
        due = torch.where((rho < 1) & (ahead < STRIDE), count + ahead, torch.inf)

        only_rounding = (moved < 2 * eps) | ((moved < 30 * eps) & (ratio > 0.95) & (rho == 1))
        diverged = ~moved.isfinite()
        if diverged.any():
            x = torch.where(diverged.to(x.device).view_as(problem.scale), self.x, x)
        return self._replace(
            x=x,
            moved=moved,
            ratio=ratio,
            due=torch.where(only_rounding, count, due),
            diverged=diverged,
        )

    def validate(self, held_out: Tensor, count: int) -> "Progress":
        """Judge by the residual of the pixels left out: stop when they are predicted no better."""
        held_out = _on_cpu(held_out)
        better = (held_out < (1 - _BETTER) * self.record) & (held_out > 0)
        record_at = torch.where(better, count, self.record_at)
        idle = count - record_at >= _PATIENCE[0] + int(_PATIENCE[1] * count)
        return self._replace(
            due=torch.where(idle, count, self.due),
            record=torch.where(better, held_out, self.record),
            record_at=record_at,
        )

    def review(self, problem: Problem, count: int, rule: StoppingRule) -> "Progress":
        """Judge by the residual, for items that jitter or creep without closing in on anything."""
        residual, before = _on_cpu(problem.residual(self.x)), self.residual_at_review
        gain = 1 - residual / before
        level = (gain.abs() < _LEVEL) | (
            (gain < 0.01) & (residual < 30 * torch.finfo(gain.dtype).eps)
        )
        weighted = self.weighted_at_review
        if problem.noise.is_followed_exactly:  # it can be falling while the residual is level
            weighted = _on_cpu(_weighted_misfit(problem.sample(), self.x))
            level &= ((1 - weighted / self.weighted_at_review).abs() < _LEVEL) | (
                residual < EXACT_FIT
            )
        creeping = torch.zeros_like(level)
        if rule.impatient:
            creeping = (gain < _CREEPING) & (residual > _on_cpu(stall_threshold(problem)))
        # A prior can go on improving x at a level residual, for as long as its moves shrink.
        shrunk = self.moved / self.moved_at_review
        at_rest = (level | creeping) & (shrunk > (0.99 if problem.regularized else 0.5))
        if rule.rough:
            at_rest |= creeping
        if rule.plateau is not None:  # momentum makes a residual swing, so one rise proves nothing
            no_record = torch.minimum(residual, before) > (1 - rule.plateau) * self.lowest
            at_rest |= (gain.abs() < rule.plateau) | no_record
        first = self.moved_at_review.isinf()
        return self._replace(
            due=torch.where(at_rest, count, self.due),
            diverged=self.diverged | ~(residual < _BLOWN_UP),
            moved_at_review=self.moved,
            residual_at_review=residual,
            weighted_at_review=weighted,
            lowest=torch.minimum(self.lowest, before),
            rate=torch.where(first, self.ratio ** (1 / STRIDE), shrunk ** (1 / REVIEW)),
        )


def _on_cpu(each: Tensor) -> Tensor:
    return each.flatten().cpu()


def _weighted_misfit(problem: Problem, x: Tensor) -> Tensor:
    a = problem.predict(x)
    return problem.mean((problem.slope(a) * (a - problem.b)).abs()).flatten().sqrt()


def status_at_end(problem: Problem, residual: Tensor, at_rest: Tensor, diverged: Tensor) -> Tensor:
    """The status of items that have ended, before their residual is held against the noise."""
    limit = EXACT_FIT if (residual <= EXACT_FIT).all() else stall_threshold(problem)
    status = torch.where(at_rest, torch.where(residual > limit, STALLED, CONVERGED), MAX_STEPS)
    return torch.where(diverged | ~(residual < _BLOWN_UP), DIVERGED, status)


def stall_threshold(problem: Problem) -> Tensor:
    """The residual above which an item at rest may be in a local minimum, not at a noise floor.

    Local minima of random operators fit worse the more the measurements outnumber the unknowns.
    """
    count, structured = problem.count, bool(problem.structured)
    if not structured and not problem.robust:
        # Faint measurements say little. For speckle of one brightness, the mean of √b is √π/2.
        part = problem.sample()
        evenness = 4 / math.pi * part.mean(part.b.clamp_min(0).sqrt()) ** 2
        count = count * evenness.clamp(0.01, 1)
    spare = (count - problem.unknowns).clamp_min(0)
    luck = (1 - 2 / spare.sqrt()).clamp_min(0)  # a tiny problem can fit well by chance
    level = (MINIMA * (spare / count) ** 2 * luck).clamp_min(EXACT_FIT)
    if problem.regularized:
        level = torch.where((spare == 0) | structured, _PRICE_OF_A_PRIOR, level)
    return level.flatten() * (_mean_amplitude(problem) if structured and problem.robust else 1)


def _mean_amplitude(problem: Problem) -> Tensor:
    """The root of the mean of b without its outliers, in a b that is scaled by its median.

    A robust residual is relative to that median, which in a diffraction pattern is a dim pixel.
    """
    part = problem.sample()
    b = part.b.flatten(1)
    most = b.kthvalue(math.ceil((1 - _OUTLIERS) * b.shape[1])).values
    return part.mean(part.b.minimum(part.like_b(most))).flatten().sqrt().clamp_min(1)
