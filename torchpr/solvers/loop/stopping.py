"""The tests that tell when an item has come to rest, and whether that is a good place."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.problem.problem import Problem
from torchpr.solvers.results import CONVERGED, DIVERGED, MAX_STEPS, STALLED

REVIEW = 27  # steps between looks at the residual
_MARGIN = 2.2  # on the estimated error
_EXACT_FIT = 3e-4  # a residual that is never suspicious
_BLOWN_UP = 1e3  # and one that means divergence


class Track(NamedTuple):
    """What is known of each running item's progress."""

    x: Tensor  # at the last check at which it was finite
    moved: Tensor  # between the last two checks
    ratio: Tensor  # of that to the move before
    due: Tensor  # the step at which it is at rest; infinite until that is in sight
    lost: Tensor  # it has diverged
    moved_at_review: Tensor
    residual_at_review: Tensor
    rate: Tensor  # at which its moves shrank, a step, up to the last review

    @classmethod
    def begin(cls, problem: Problem, x: Tensor) -> "Track":
        dark = (problem.scale == 0).flatten()
        unknown = torch.full_like(problem.scale, torch.inf).flatten()
        due = torch.where(dark, 0, unknown)
        return cls(x, unknown, unknown, due, torch.zeros_like(dark), unknown, unknown, unknown)

    def check(self, problem: Problem, x: Tensor, count: int, stride: int, tol: float) -> "Track":
        """Judge by how far x has moved in the last `stride` steps. It needs no application of A."""
        moved = problem.distance(x, self.x).flatten()
        ratio = torch.where(self.moved.isfinite(), moved / self.moved, 1)
        # Moves that shrink by ρ a check add up to moved·ρ/(1 − ρ) from here on.
        rho = torch.maximum(ratio, self.ratio).clamp_max(1)
        error = _MARGIN * moved * rho / (1 - rho)
        # An item that will be within tol before the next check is due then, unchecked.
        ahead = (stride * (tol / error).log() / rho.log()).ceil().clamp_min(0)
        due = torch.where((rho < 1) & (ahead < stride), count + ahead, torch.inf)

        eps = torch.finfo(x.dtype).eps
        only_rounding = (moved < 2 * eps) | ((moved < 30 * eps) & (ratio > 0.95) & (rho == 1))
        lost = ~moved.isfinite()
        return self._replace(
            x=torch.where(lost.view_as(problem.scale), self.x, x) if lost.any() else x,
            moved=moved,
            ratio=ratio,
            due=torch.where(only_rounding, count, due),
            lost=lost,
        )

    def review(self, problem: Problem, count: int, stride: int, impatient: bool) -> "Track":
        """Judge by the residual, for items that jitter or creep without closing in on anything."""
        residual = problem.residual(self.x).flatten()
        gain = 1 - residual / self.residual_at_review
        level = (gain.abs() < 1e-4) | (
            (gain < 0.01) & (residual < 30 * torch.finfo(gain.dtype).eps)
        )
        if impatient:
            level |= (gain < 0.02) & (residual > suspicious(problem))
        # A prior can go on improving x at a level residual, for as long as its moves shrink.
        shrunk = self.moved / self.moved_at_review
        slow = shrunk > (0.99 if problem.regularized else 0.5)
        first = self.moved_at_review.isinf()
        return self._replace(
            due=torch.where(level & slow, count, self.due),
            lost=self.lost | ~(residual < _BLOWN_UP),
            moved_at_review=self.moved,
            residual_at_review=residual,
            rate=torch.where(first, self.ratio ** (1 / stride), shrunk ** (1 / REVIEW)),
        )


def verdict(problem: Problem, residual: Tensor, at_rest: Tensor, lost: Tensor) -> Tensor:
    """The status of items that have ended."""
    limit = _EXACT_FIT if (residual <= _EXACT_FIT).all() else suspicious(problem)
    status = torch.where(at_rest, torch.where(residual > limit, STALLED, CONVERGED), MAX_STEPS)
    return torch.where(lost | ~(residual < _BLOWN_UP), DIVERGED, status)


def suspicious(problem: Problem) -> Tensor:
    """The residual above which an item at rest may be in a local minimum, not at a noise floor.

    Local minima of random operators fit worse the more the measurements outnumber the unknowns;
    this is about half of the lowest residual seen in them.
    """
    count = problem.count
    if problem.guess is None and not problem.robust:
        # Faint measurements say little. For speckle of one brightness, the mean of √b is √π/2.
        count = count * (4 / math.pi * problem.mean(problem.b.clamp_min(0).sqrt()) ** 2).clamp(
            0.01, 1
        )
    spare = (count - problem.unknowns).clamp_min(0)
    luck = (1 - 2 / spare.sqrt()).clamp_min(0)  # a tiny problem can fit well by chance
    level = (0.3 * (spare / count) ** 2 * luck).clamp_min(_EXACT_FIT)
    if problem.regularized:  # where the prior decides x, some misfit is the price of it
        level = torch.where((spare == 0) | (problem.guess is not None), 0.3, level)
    return level.flatten()
