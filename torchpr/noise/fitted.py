"""A camera's noise, found from what is left of b when a prediction is taken away."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.noise.data import Data
from torchpr.noise.model import EPSILON, Model
from torchpr.tensors import divide

_LEAST = 1e-12  # variance: about that of rounding in single precision
_ROUNDING = 1e-5  # a relative misfit below which its ratio to the slope is only rounding
_FIRST_FLOOR = 0.03  # of the variance at the mean intensity
_SHRINK = 0.2  # of a background that the frames cannot tell from light, at each fit


class Reading(NamedTuple):
    """What a noise model says about each pixel, in the terms of a `FittedNoise`."""

    b: Tensor  # as it would be without saturation
    spread: Tensor  # the variance is proportional to this, which for shot noise is the prediction

    @classmethod
    def of(cls, model: Model, a: Tensor, data: Data) -> "Reading":
        if leaves_noise_open(model):
            return cls(data.b, a)
        b = data.b + (a - model.expected(a, data)).clamp_min(0)
        if (variance := model.variance(a, data)) is not None:
            return cls(b, divide(variance, data.like_b(data.mean(variance))))
        if model.target(a, data) is not None:
            return cls(b, a)
        # One over the weight that the likelihood gives to a misfit of this size.
        fits = (a - b).abs() < _ROUNDING * (a + 1)
        weight = (model.slope(a, data, EPSILON) / torch.where(fits, 1, a - b)).abs()
        return cls(b, 1 / torch.where(fits, 1 / (a + 1), weight.clamp_min(_LEAST)))


def leaves_noise_open(model: Model) -> bool:
    """Whether a model says nothing about b that a `FittedNoise` would not find by itself."""
    return model.keeps_weights and model.robust is False


class FittedNoise(NamedTuple):
    """Where the light is a, b has the mean a + background and the variance shot·spread + floor."""

    shot: Tensor
    floor: Tensor
    background: Tensor

    @classmethod
    def first(cls, shot: Tensor) -> "FittedNoise":
        """This much shot noise, and enough of a floor to grow from."""
        return cls(shot, _FIRST_FLOOR * shot, 0 * shot)

    def variance(self, spread: Tensor) -> Tensor:
        return self.shot * spread + self.floor + _LEAST

    def refit(self, data: Data, a: Tensor, error: Tensor, reading: Reading) -> "FittedNoise":
        """A step towards the likeliest values, for a prediction a with the variance `error`."""

        def ratio(top: Tensor, bottom: Tensor) -> Tensor:
            return data.like_b(divide(data.mean(top), data.mean(bottom)))

        b, spread = reading
        weight = (self.variance(spread) + error).reciprocal()
        background = ratio((b - a) * weight, weight).clamp_min(0)
        # In frames of even brightness, a background is as good as more light. Prefer the light.
        evenness = ratio(a * weight, weight) * ratio(a * weight, a.square() * weight)
        background = background * (1 - _SHRINK * evenness**4)
        surprise = (b - a - background).square() * weight  # 1 on average, if all is right
        shot = self.shot * ratio(spread * weight * surprise, spread * weight).clamp(0.5, 2)
        floor = self.floor * ratio(weight * surprise, weight).clamp(0.5, 2)
        return FittedNoise(shot.clamp_min(_LEAST), floor.clamp_min(_LEAST), background)
