"""A camera's noise, found from what is left of b when a prediction is taken away."""

from typing import NamedTuple

from torch import Tensor

from torchpr.noise.data import Data
from torchpr.tensors import divide

_LEAST = 1e-12  # variance: about that of rounding in single precision
_FIRST_FLOOR = 0.03  # of the variance at the mean intensity
_SHRINK = 0.2  # of a background that the frames cannot tell from light, at each fit


class FittedNoise(NamedTuple):
    """Where the light is a, b has the mean a + background and the variance shot·a + floor."""

    shot: Tensor
    floor: Tensor
    background: Tensor

    @classmethod
    def first(cls, shot: Tensor) -> "FittedNoise":
        """This much shot noise, and enough of a floor to grow from."""
        return cls(shot, _FIRST_FLOOR * shot, 0 * shot)

    def variance(self, a: Tensor) -> Tensor:
        return self.shot * a + self.floor + _LEAST

    def refit(self, data: Data, a: Tensor, error: Tensor) -> "FittedNoise":
        """A step towards the likeliest values, for a prediction a with the variance `error`."""

        def ratio(top: Tensor, bottom: Tensor) -> Tensor:
            return data.like_b(divide(data.mean(top), data.mean(bottom)))

        weight = (self.variance(a) + error).reciprocal()
        background = ratio((data.b - a) * weight, weight).clamp_min(0)
        # In frames of even brightness, a background is as good as more light. Prefer the light.
        evenness = ratio(a * weight, weight) * ratio(a * weight, a.square() * weight)
        background = background * (1 - _SHRINK * evenness**4)
        surprise = (data.b - a - background).square() * weight  # 1 on average, if all is right
        shot = self.shot * ratio(a * weight * surprise, a * weight).clamp(0.5, 2)
        floor = self.floor * ratio(weight * surprise, weight).clamp(0.5, 2)
        return FittedNoise(shot.clamp_min(_LEAST), floor.clamp_min(_LEAST), background)
