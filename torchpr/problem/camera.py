"""The likelihood of a camera's frames, with its values given or fitted at each step."""

import math
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.problem.noise_models import NoiseModel, typical_curvature
from torchpr.problem.problem import EPSILON, Problem
from torchpr.tensors import divide

FULL = 1 - 1e-5  # of the saturation: what counts as saturated after rounding in a change of units

_FIRST_PEDESTAL = 0.3  # from which a fit starts: between what shot noise and read noise give
_PASSES = 2  # of reweighted least squares
_MOST_PEDESTAL = 10.0  # past this the weights are level anyway
_EVEN = (0.6, 0.75)  # mean² over mean square: speckle has at most ½, and a hologram nearly 1


@dataclass(frozen=True)
class CameraModel(NoiseModel):
    """w ∝ 1/(a + pedestal), the shifted Poisson likelihood; the pedestal is read²/shot.

    It has the mean and the variance, shot·a + read², of shot noise plus read noise. Each value
    broadcasts against b, has the items on its first axis, and is None if unknown.
    """

    shot: Tensor | None  # the intensity of one electron
    read: Tensor | None
    background: Tensor | None = None
    limit: Tensor | None = None  # the saturation

    signed, plain = True, False

    def misfit(self, problem: Problem, a: Tensor, eps: Tensor | float) -> Tensor:
        mean, b, pedestal = self._fit(problem, a)
        # Unlike shot noise's, the curvature falls short of 1 in dim pixels. Make up for that.
        glow = (mean - a + (0 if self.background is None else self.background)).expand_as(b)
        unlit = problem.like_b(problem.mean(glow + pedestal))
        boost = 1 + unlit / (typical_curvature(problem, (b - glow).clamp_min(0)) + EPSILON)
        return (boost * (mean - b) / (mean + pedestal + 10 * eps)).clamp(-3, 2)

    def target(self, problem: Problem, a: Tensor) -> Tensor:
        mean, b, pedestal = self._fit(problem, a)
        return problem.masked(a * divide((b + pedestal).clamp_min(0), mean + pedestal))

    def expected(self, problem: Problem, a: Tensor) -> Tensor:
        mean = self._fit(problem, a)[0]
        return mean if self.limit is None else torch.minimum(mean, self.limit)

    def variance(self, problem: Problem, a: Tensor) -> Tensor | None:
        if self.shot is None or self.read is None:
            return None
        return self.shot * a + self.read.square()

    def take(self, keep: Tensor) -> "CameraModel":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: t[keep] for name, t in values.items() if t is not None})

    def _fit(self, problem: Problem, a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean of b, b as it would be without saturation, and the pedestal.

        Unknown values are those that suit this a best, so the model needs no memory.
        """
        b, mean = problem.b, a
        pedestal = torch.full_like(problem.like_b(problem.scale), _FIRST_PEDESTAL)
        if self.read is not None:
            pedestal = self.read if self.shot is None else divide(self.read.square(), self.shot)
        for _ in range(_PASSES if self.read is None or self.background is None else 0):
            weight = problem.masked((mean + pedestal + 10 * EPSILON).reciprocal())
            if self.limit is not None:
                weight = weight * (b < FULL * self.limit)
            if self.background is None:
                mean = a + _average(b - a, weight).clamp_min(0) * _has_dark_pixels(a, weight)
            if self.read is None:
                pedestal = _pedestal(mean, (b - mean).square(), weight.square())
        return mean, self._uncensored(problem, mean), pedestal

    def _uncensored(self, problem: Problem, a: Tensor) -> Tensor:
        """b, with each saturated pixel at its expected value, given that it passed the limit."""
        b, variance = problem.b, self.variance(problem, a)
        if self.limit is None:
            return b
        beyond = torch.maximum(a, b)
        if variance is not None:
            spread = sqrt(variance) + 1e-6
            z = ((b - a) / spread).clamp_min(-8)  # further out, erfcx overflows
            beyond = a + spread * math.sqrt(2 / math.pi) / torch.special.erfcx(z / math.sqrt(2))
        return torch.where(b >= FULL * self.limit, beyond, b)


def _average(t: Tensor, weight: Tensor) -> Tensor:
    axes = tuple(range(1, t.ndim))
    return divide((t * weight).sum(axes, keepdim=True), weight.sum(axes, keepdim=True))


def _has_dark_pixels(a: Tensor, weight: Tensor) -> Tensor:
    """1, falling to 0 for light so even that a background could as well be more of it."""
    evenness = divide(_average(a, weight).square(), _average(a.square(), weight))
    return ((_EVEN[1] - evenness) / (_EVEN[1] - _EVEN[0])).clamp(0, 1)


def _pedestal(mean: Tensor, squares: Tensor, weight: Tensor) -> Tensor:
    """Intercept over slope of the line that fits the squared misfits, as a function of the mean."""
    centre, level = _average(mean, weight), _average(squares, weight)
    offset = mean - centre
    slope = divide(_average(offset * squares, weight), _average(offset.square(), weight))
    slope = slope.clamp_min(0)
    intercept = (level - slope * centre).clamp_min(0)
    return divide(intercept, slope + intercept / _MOST_PEDESTAL)
