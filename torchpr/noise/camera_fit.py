"""A camera's values in the units of a problem, with the missing ones fitted at each step."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.noise.data import Data
from torchpr.noise.model import EPSILON
from torchpr.tensors import divide

FULL = 1 - 1e-5  # of the saturation: what counts as saturated after rounding in a change of units

_FIRST_PEDESTAL = 0.3  # from which a fit starts: between what shot noise and read noise give
_PASSES = 2  # of reweighted least squares
_MOST_PEDESTAL = 10.0  # past this the weights are level anyway
_EVEN = (0.6, 0.75)  # mean² over mean square: speckle has at most ½, and a hologram nearly 1


class Levels(NamedTuple):
    """b has the variance shot·a + read², as a Poisson variable shifted by a pedestal read²/shot.

    Each value broadcasts against b, has the items on its first axis, and is None if unknown.
    """

    shot: Tensor | None  # the intensity of one electron
    read: Tensor | None
    background: Tensor | None
    limit: Tensor | None  # the saturation

    def variance(self, a: Tensor) -> Tensor | None:
        if self.shot is None or self.read is None:
            return None
        return self.shot * a + self.read.square()


def fit(a: Tensor, data: Data) -> tuple[Tensor, Tensor, Tensor]:
    """The mean of b, b as it would be without saturation, and the pedestal.

    Unknown values are those that suit this a best, so the model needs no memory.
    """
    b, mean, levels = data.b, a, data.constants
    pedestal = torch.full_like(data.like_b(data.scale), _FIRST_PEDESTAL)
    if levels.read is not None:
        pedestal = levels.read if levels.shot is None else divide(levels.read.square(), levels.shot)
    for _ in range(_PASSES if levels.read is None or levels.background is None else 0):
        weight = data.masked((mean + pedestal + 10 * EPSILON).reciprocal())
        if levels.limit is not None:
            weight = weight * (b < FULL * levels.limit)
        if levels.background is None:
            mean = a + _average(b - a, weight).clamp_min(0) * _has_dark_pixels(a, weight)
        if levels.read is None:
            pedestal = _pedestal(mean, (b - mean).square(), weight.square())
    return mean, _uncensored(mean, data), pedestal


def _uncensored(a: Tensor, data: Data) -> Tensor:
    """b, with each saturated pixel at its expected value, given that it passed the limit."""
    b, levels = data.b, data.constants
    if levels.limit is None:
        return b
    beyond = torch.maximum(a, b)
    if (variance := levels.variance(a)) is not None:
        spread = sqrt(variance) + 1e-6
        z = ((b - a) / spread).clamp_min(-8)  # further out, erfcx overflows
        beyond = a + spread * math.sqrt(2 / math.pi) / torch.special.erfcx(z / math.sqrt(2))
    return torch.where(b >= FULL * levels.limit, beyond, b)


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
