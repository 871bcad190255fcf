"""The simple kinds of noise, and what every noise layer shares."""

import math

import torch
from torch import Tensor, nn

from torchpr.functional import sqrt
from torchpr.tensors import Module, as_tensor, real_dtype

Level = Tensor | float

# CUDA counts in 32 bits. A larger rate takes a draw at this one, widened to its own mean and
# variance; both are Gaussian to 3 parts in 100,000.
_LARGEST_RATE = 1e9


class NoiseLayer(Module):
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


class Poisson(NoiseLayer):
    """Shot noise: Poisson(photons · b)/photons, in the units of b.

    The values are true Poisson draws. The gradient is that of the Gaussian approximation
    n = m + √m·ξ with the drawn ξ held fixed, ∂n/∂m = (m + n)/2m, so it is unbiased for the mean
    and tells that more light is less noisy. Below a mean m of one photon it fades to 1, the
    straight-through estimator, which keeps its variance bounded.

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


class Gaussian(NoiseLayer):
    """Read noise: b + sigma · N(0, 1). The result can be negative, as after dark subtraction.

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


class PrDeep(NoiseLayer):
    """The prDeep benchmark's shot noise, for x in [0, 1]: max(b + (alpha/255)·√b·N(0, 1), 0).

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
