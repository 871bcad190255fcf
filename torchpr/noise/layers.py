"""The simple kinds of noise, each a simulator and a likelihood, and what all such share."""

import math
from abc import abstractmethod
from typing import cast

import torch
from torch import Tensor, nn

from torchpr.functional import sqrt
from torchpr.kernels import Weighting
from torchpr.noise import derived
from torchpr.noise.data import Data
from torchpr.noise.model import Model
from torchpr.noise.named import gaussian_weighting, shot_weighting
from torchpr.tensors import as_tensor, divide, real_dtype

Level = Tensor | float

# CUDA counts in 32 bits. A larger rate takes a draw at this one, widened to its own mean and
# variance; both are Gaussian to 3 parts in 100,000.
_LARGEST_RATE = 1e9


class NoiseLayer(Model):
    """Keeps noise levels, and draws from a generator that may be on another device."""

    def __init__(self, generator: torch.Generator | None) -> None:
        super().__init__()
        self.generator = generator

    def _keep(self, name: str, level: Level | None, *, positive: bool = False) -> None:
        """Keep `level` as the attribute `name`; a tensor follows `.to()` and keeps its graph."""
        if isinstance(level, int | float) and not 0 <= level < math.inf:
            raise ValueError(f"{name} must be finite and not negative, not {level}")
        if isinstance(level, int | float) and positive and level == 0:
            raise ValueError(f"{name} must be positive")
        if level is None or isinstance(level, int | float | nn.Parameter):
            setattr(self, name, level)
        else:
            self.register_buffer(name, as_tensor(level, name), persistent=False)

    def _intensities(self, b: Tensor) -> Tensor:
        b = as_tensor(b, "b")
        if b.is_complex():
            raise TypeError("Noise is added to intensities, which are real. Pass op(x).")
        return b.to(real_dtype(b.dtype))

    def _source(self, b: Tensor) -> torch.device:
        return b.device if self.generator is None or b.is_meta else self.generator.device

    def _normal(self, b: Tensor) -> Tensor:
        draw = torch.randn(b.shape, dtype=b.dtype, device=self._source(b), generator=self.generator)
        return draw.to(b.device)

    def _poisson(self, mean: Tensor) -> Tensor:
        """Counts, with the gradient that `Poisson` describes."""
        fixed = mean.detach()
        rate = fixed.clamp_max(_LARGEST_RATE)
        count = torch.poisson(rate.to(self._source(mean)), self.generator).to(mean.device)
        widened = fixed + (count - rate) * (fixed / _LARGEST_RATE).sqrt()
        count = torch.where(fixed > _LARGEST_RATE, widened.round(), count)
        slope = 1 + (count - fixed) / (2 * fixed.clamp_min(1))
        return count + slope * (mean - fixed)


class _OneLevel(NoiseLayer):
    """Noise whose variance is proportional to one level, which may differ from pixel to pixel."""

    robust, centered = False, True

    @abstractmethod
    def _level(self, data: Data) -> Tensor:
        """The level, for each item and in its units."""

    @abstractmethod
    def _even_weighting(self, data: Data, eps: Tensor | float) -> Weighting:
        """The slope if all pixels have one level."""

    def constants(self, data: Data) -> Tensor:
        return self._level(data)

    def weighting(self, data: Data, eps: Tensor | float) -> Weighting | None:
        return self._even_weighting(data, eps) if data.constants[0].numel() == 1 else None

    def slope(self, a: Tensor, data: Data, eps: Tensor | float) -> Tensor:
        slope, level = self._even_weighting(data, eps)(a, data.b), data.constants
        if level[0].numel() == 1:
            return slope
        counted = level if data.valid is None else torch.where(data.valid > 0, level, torch.inf)
        least = data.like_b(counted.flatten(1).amin(1))
        return slope * torch.where(level > least, divide(least.minimum(level), level), 1)


class _ShotNoise(_OneLevel):
    """The level is the intensity of one photon."""

    signed = False

    def variance(self, a: Tensor, data: Data) -> Tensor:
        return data.constants * a

    def _even_weighting(self, data: Data, eps: Tensor | float) -> Weighting:
        return shot_weighting(eps)


def poisson_nll(mean: Tensor, count: Tensor) -> Tensor:
    """−log P(count), which is smooth between whole counts. A negative count continues the line."""
    whole = count.clamp_min(0)
    return mean - count * mean.clamp_min(torch.finfo(mean.dtype).tiny).log() + (whole + 1).lgamma()


class Poisson(_ShotNoise):
    """Shot noise: Poisson(photons · b)/photons, in the units of b.

    The values are true Poisson draws. The gradient is that of the Gaussian approximation
    n = m + √m·ξ with the drawn ξ held fixed, ∂n/∂m = (m + n)/2m, so it is unbiased for the mean
    and tells that more light is less noisy. Below a mean m of one photon it fades to 1, the
    straight-through estimator, which keeps its variance bounded.

    As a solver's `noise=` it is the Poisson likelihood, with a known noise floor.

    Args:
        photons: Mean count for an intensity of 1; a number, or a tensor that broadcasts.
        generator: Source of the noise.

    Example:
        >>> pr.noise.Poisson(100)(torch.ones(100_000)).std().round(decimals=2)
        tensor(0.1000)
    """

    photons: Tensor | float

    def __init__(self, photons: Tensor | float = 1.0, *, generator: torch.Generator | None = None):
        super().__init__(generator)
        self._keep("photons", photons, positive=True)

    def forward(self, b: Tensor) -> Tensor:
        return self._poisson(self._intensities(b).clamp_min(0) * self.photons) / self.photons

    def nll(self, predicted: Tensor, measured: Tensor) -> Tensor:
        return poisson_nll(self.photons * predicted, self.photons * measured.clamp_min(0))

    def _level(self, data: Data) -> Tensor:
        return intensity_of(1 / self.photons, "Poisson's photons", data)


class Gaussian(_OneLevel):
    """Read noise: b + sigma · N(0, 1). The result can be negative, as after dark subtraction.

    As a solver's `noise=` it is least squares with the weights 1/sigma², and a known noise floor.

    Example:
        >>> pr.noise.Gaussian(0.5)(torch.ones(100_000)).std().round(decimals=1)
        tensor(0.5000)
    """

    sigma: Tensor | float

    def __init__(self, sigma: Tensor | float, *, generator: torch.Generator | None = None) -> None:
        super().__init__(generator)
        self._keep("sigma", sigma)

    def forward(self, b: Tensor) -> Tensor:
        b = self._intensities(b)
        return b + self.sigma * self._normal(b)

    def nll(self, predicted: Tensor, measured: Tensor) -> Tensor:
        sigma = self.sigma * torch.ones_like(predicted)
        return ((predicted - measured) / sigma).square() / 2 + (
            math.sqrt(2 * math.pi) * sigma
        ).log()

    def condition(self, data: Data) -> float:
        return derived.GAUSSIAN_CONDITION

    def variance(self, a: Tensor, data: Data) -> Tensor:
        return data.constants.expand_as(a)

    def _level(self, data: Data) -> Tensor:
        return intensity_of(self.sigma, "Gaussian's sigma", data).square()

    def _even_weighting(self, data: Data, eps: Tensor | float) -> Weighting:
        return gaussian_weighting(data, eps)


class PrDeep(_ShotNoise):
    """The prDeep benchmark's shot noise, for x in [0, 1]: max(b + (alpha/255)·√b·N(0, 1), 0).

    As a solver's `noise=` it is the Poisson likelihood with the same mean and variance.

    Example:
        >>> pr.noise.PrDeep(25.5)(torch.ones(100_000)).std().round(decimals=2)
        tensor(0.1000)
    """

    alpha: Tensor | float

    def __init__(self, alpha: Tensor | float, *, generator: torch.Generator | None = None) -> None:
        super().__init__(generator)
        self._keep("alpha", alpha)

    def forward(self, b: Tensor) -> Tensor:
        b = self._intensities(b)
        return (b + self.alpha / 255 * sqrt(b) * self._normal(b)).clamp_min(0)

    def nll(self, predicted: Tensor, measured: Tensor) -> Tensor:
        photons = (255 / self.alpha) ** 2
        return poisson_nll(photons * predicted, photons * measured.clamp_min(0))

    def _level(self, data: Data) -> Tensor:
        return intensity_of((self.alpha / 255) ** 2, "PrDeep's alpha", data)


def intensity_of(level: Level, name: str, data: Data) -> Tensor:
    """An intensity that broadcasts against the user's b, for the items and units of `data`."""
    return cast(Tensor, data.scaled(data.per_item(level, name)))
