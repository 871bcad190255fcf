"""The weights that the kernel can give to the pixels of a field."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.tensors import add_scaled, divide


class Weighting(NamedTuple):
    """w = (a − b)/(predicted·a + measured·b + floor), clamped between `low` and `high`.

    a is the predicted intensity and b the measured one; with `roots`, their square roots take
    their places. The first three constants may be tensors, with one number or one for each item.
    """

    predicted: Tensor | float = 0.0
    measured: Tensor | float = 0.0
    floor: Tensor | float = 0.0
    low: float = -math.inf
    high: float = math.inf
    roots: bool = False

    @property
    def is_clamped(self) -> bool:
        return self.low > -math.inf or self.high < math.inf

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """The weight of each pixel, and 0 where its denominator vanishes."""
        p, q, c = (_per_item(constant, b) for constant in self[:3])
        if self.roots:
            a, b = sqrt(a), sqrt(b)
        w = (a - b) / _denominator(a, b, p, q, c)
        return w.clamp(self.low, self.high) if self.is_clamped else w

    def derivatives(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """∂w/∂a, ∂w/∂b, and those by the first three constants."""
        p, q, c = (_per_item(constant, b) for constant in self[:3])
        if self.roots:
            a, b = sqrt(a), sqrt(b)
        slope = _denominator(a, b, p, q, c).reciprocal()
        w = (a - b) * slope
        if self.is_clamped:
            slope = slope * ~((w < self.low) | (w > self.high))
        by_c = -w * slope
        by_a, by_b = slope + p * by_c, q * by_c - slope
        if self.roots:
            by_a, by_b = divide(by_a, 2 * a), divide(by_b, 2 * b)
        return by_a, by_b, [by_c * a, by_c * b, by_c]


CONSTANTS = Weighting._fields[:3]  # those that may be tensors
AMPLITUDE = Weighting(predicted=1.0, roots=True)  # 1 − √(b/a), the slope of (√a − √b)²


def _denominator(a: Tensor, b: Tensor, p: Any, q: Any, c: Any) -> Tensor:
    """p·a + q·b + c, and infinity where that is about to underflow."""
    bottom = c if isinstance(c, Tensor) else a.new_full((), c)
    for share, t in ((p, a), (q, b)):
        if isinstance(share, Tensor) or share:
            bottom = add_scaled(bottom, share, t)
    return torch.threshold(bottom, torch.finfo(a.dtype).tiny ** 0.5, math.inf)


def _per_item(constant: Tensor | float, b: Tensor) -> Tensor | float:
    return constant.reshape(-1, *[1] * (b.ndim - 1)) if isinstance(constant, Tensor) else constant
