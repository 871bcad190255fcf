"""Annealed Langevin steps on colour pictures, of which only Fourier magnitudes are known.

Pictures are (candidates, pictures, 3, rows, columns). Every σ is over a picture's root mean square.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpr.functional import abs2, sgn, sqrt
from torchpr.operators.oversampled import OversampledFourier
from torchpr.priors.colour import InColour
from torchpr.tensors import differences, divergence, divide

_PICTURE, _PLANE = (-3, -2, -1), (-2, -1)

# Roaming. Almost without friction, a candidate coasts along valleys that descent would crawl in.
_HOT, _COLD, _INERTIA, _LENGTH = 0.3, 0.06, 0.995, 2.0
_SMOOTHNESS, _EDGE = 5.0, 0.1  # the weight of total variation, and the step below which it is soft
_CHROMA = 2.0  # times as much for a step in colour as for one in brightness

# With the denoiser
_PROJECTIONS = 3  # for each call of it: more would fit the noise
_AVERAGED = 0.4  # of the last rounds make the result and its misfit, which alone are too noisy


@dataclass
class Patterns:
    """The data at one size."""

    op: OversampledFourier
    amplitude: Tensor  # (pictures, 3, *op.measurement_shape)
    known: Tensor  # 1 where that is valid
    white: Tensor | None  # the highest value of a real picture, if it has one
    real: bool

    def project(self, x: Tensor) -> Tensor:
        """The nearest picture, within the support, to x with the measured magnitudes."""
        u = self.op.field(x)
        x = self.op.adjoint(u + self.known * (self.amplitude * sgn(u) - u))
        return x.real if self.real else x

    def in_range(self, x: Tensor) -> Tensor:
        x = x if self.white is None else x.minimum(self.white)
        return x.clamp_min(0) if self.real else x

    def misfit(self, x: Tensor) -> Tensor:
        return (self.known * (sqrt(self.op(x)) - self.amplitude).square()).sum(_PICTURE, True)

    def exposed(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """x with the energy of the data in each channel, and its root mean square."""
        energy, found = (
            (self.known * t).sum(_PLANE, True) for t in (self.amplitude**2, self.op(x))
        )
        x = x * sqrt(divide(energy, found))
        return x, sqrt(abs2(x).mean(_PICTURE, keepdim=True))


def roam(data: Patterns, x: Tensor, steps: int) -> Tensor:
    """Underdamped steps under total variation, which cost a tenth of a denoiser's."""
    (x, size), noise = data.exposed(x), _noise(x)
    velocity = torch.zeros_like(x)
    for index in range(steps):
        sigma = _HOT * (_COLD / _HOT) ** (index / steps)
        weight = sigma**2 * _SMOOTHNESS / _EDGE
        length = _LENGTH / (1 + 8 * _CHROMA**2 * weight)
        force = data.project(x) - x + weight * _smoothing(x, _EDGE * size)
        heat = sigma * math.sqrt(length * (1 - _INERTIA**2))
        moved = data.in_range(x + _INERTIA * velocity + length * force + heat * size * noise())
        x, velocity = moved, moved - x
    return x


def anneal(
    data: Patterns, denoiser: InColour, x: Tensor, sigmas: list[float], momentum: float
) -> tuple[Tensor, Tensor]:
    """Add noise, fit the magnitudes and denoise, for each σ. Returns the mean x and misfit."""
    (x, size), noise = data.exposed(x), _noise(x)
    before, count = x, math.ceil(_AVERAGED * len(sigmas))
    mean, misfit = torch.zeros_like(x), torch.zeros_like(size)
    for index, sigma in enumerate(sigmas):
        x, before = x + momentum * (x - before) + sigma * size * noise(), x
        for _ in range(_PROJECTIONS):
            x = data.project(x)
        clean, _ = denoiser.posterior(x.flatten(0, 2), (sigma * size).expand(x.shape).flatten(0, 2))
        x = data.in_range(clean.view(x.shape))
        if index >= len(sigmas) - count:
            mean, misfit = mean + x / count, misfit + data.misfit(x) / count
    return mean, misfit


def _smoothing(x: Tensor, edge: Tensor) -> Tensor:
    """The pull of a total variation whose edges the channels share."""

    def stretched(t: Tensor) -> Tensor:
        return _CHROMA * t - (_CHROMA - 1) * t.mean(-3, keepdim=True)

    steps = differences(stretched(x), _PLANE)
    steps = steps * (1 + divide(abs2(steps).sum(0).mean(-3, keepdim=True), edge**2)).rsqrt()
    return stretched(divergence(steps, _PLANE))


def _noise(x: Tensor) -> Callable[[], Tensor]:
    """The same for every picture and every call, so that a result repeats in any batch."""
    generator, shape = torch.Generator().manual_seed(0), (len(x), 1, *x.shape[2:])
    return lambda: torch.randn(shape, dtype=x.dtype, device="cpu", generator=generator).to(x.device)
