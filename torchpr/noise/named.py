"""The models that `noise=` knows by name. They need no parameters, and no units."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.kernels import Weighting
from torchpr.noise.data import Data
from torchpr.noise.derived import (
    GAUSSIAN_CONDITION,
    general_weighting,
    typical_curvature,
)
from torchpr.noise.model import Model

Noise = Literal["general", "shot", "gaussian", "robust"]

_ROBUST_WIDTH = 0.5  # in `nll`, where there is no usual misfit to go by: five times one of 10%


class General(Model):
    """The slope is 2(a − b)/(a + b + ε): bounded, and the surest way to a solution from far off."""

    signed, robust, centered, keeps_weights, fits_amplitudes = False, False, True, True, True

    def nll(self, predicted: Tensor, measured: Tensor) -> Tensor:
        b = measured.clamp_min(0)
        return 4 * divergence(b, (predicted + b) / 2)

    def weighting(self, data: Data, eps: Tensor | float) -> Weighting:
        return general_weighting(eps)


class Shot(Model):
    """The slope is (a − b)/(a + 10ε), the Poisson likelihood's; capped where b is above 4a."""

    signed, robust, centered, keeps_weights = False, False, True, True

    def nll(self, predicted: Tensor, measured: Tensor) -> Tensor:
        return divergence(measured.clamp_min(0), predicted)

    def weighting(self, data: Data, eps: Tensor | float) -> Weighting:
        return shot_weighting(eps)


class SignedShot(Shot):
    """Shot noise, in frames that keep their negative values for a `FittedNoise` to use."""

    signed = True


class LeastSquares(Model):
    """The slope is a − b over a bound on the curvature. Its cap acts only far from a solution."""

    robust, centered, keeps_weights = False, True, True

    def nll(self, predicted: Tensor, measured: Tensor) -> Tensor:
        return (predicted - measured).square() / 2

    def weighting(self, data: Data, eps: Tensor | float) -> Weighting:
        return gaussian_weighting(data, eps)

    def condition(self, data: Data) -> float:
        return GAUSSIAN_CONDITION


class Robust(Model):
    """The slope is m/(1 + m²/c²), for the general slope m. A solver fits the width c to m."""

    signed, robust, centered, keeps_weights = False, True, True, True

    def nll(self, predicted: Tensor, measured: Tensor) -> Tensor:
        """The integral of that slope from a = b, by partial fractions in m."""
        a, b, c = predicted, measured.clamp_min(0), _ROBUST_WIDTH
        mean = _positive((a + b) / 2)
        m, first, second = (
            (a - b) / mean,
            2 * c**2 / (c**2 + 4),
            c**2 * (4 - c**2) / (c**2 + 4) ** 2,
        )
        bent = 2 * second * torch.log1p((m / c) ** 2) - c * (first + 2 * second) * torch.atan(m / c)
        return first * (a - b) + b * (bent - 4 * second * (_positive(b) / mean).log())

    def slope(self, a: Tensor, data: Data, eps: Tensor | float) -> Tensor:
        misfit = general_weighting(eps)(a, data.b)
        usual = data.like_b(data.mean(sqrt(misfit.abs())).square())
        return misfit / (1 + (misfit / (5 * usual + 1e-4)).square())


def shot_weighting(eps: Tensor | float) -> Weighting:
    return Weighting(predicted=1.0, floor=10 * eps, low=-3.0)


def gaussian_weighting(data: Data, eps: Tensor | float) -> Weighting:
    return Weighting(floor=typical_curvature(data.b, data) + eps, low=-2.0, high=1.0)


def divergence(b: Tensor, a: Tensor) -> Tensor:
    """a − b + b·log(b/a): the Poisson `nll` of b at the mean a, less its least value."""
    return a - b + b * (_positive(b).log() - _positive(a).log())


def _positive(t: Tensor) -> Tensor:
    return t.clamp_min(torch.finfo(t.dtype).tiny)


NAMED = {"general": General(), "shot": Shot(), "gaussian": LeastSquares(), "robust": Robust()}


def as_model(noise: Any) -> Model:
    """What a `noise=` stands for."""
    if isinstance(noise, Model):
        return noise
    if isinstance(noise, type) and issubclass(noise, Model):
        raise TypeError(
            f"noise is the class {noise.__name__}. Pass an instance: {noise.__name__}()."
        )
    if isinstance(noise, str) and noise in NAMED:
        return NAMED[noise]
    raise ValueError(
        f"noise must be one of {', '.join(map(repr, NAMED))}, not {noise!r}. For a likelihood of "
        "your own, subclass torchpr.noise.Model and write its nll(predicted, measured)."
    )
