"""A gradient step on a learned likelihood of shot noise.

In bright light √b has Gaussian noise of one variance σ², so the score is √b − |Ax|. Where |Ax| is
a few σ or less, that is far from the best use of b: the noise is skewed, its size tells of |Ax|
too, and b is often exactly 0. The step adds a polynomial for these pixels, whose coefficients a
small network chooses for each item.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpr.functional import abs2, sqrt
from torchpr.operators.base import Operator
from torchpr.priors.unet import Conv
from torchpr.tensors import complex_dtype, divide

_TINY = 1e-12  # an intensity that counts as none, for an image in [0, 1] and masks of power 1

# Near the best coefficients for 4 masks and α = 81, where training starts.
_COEFFICIENTS = (-0.07, -0.05, 0.25, 0.1, -0.1, 0.1, 0.0, 0.0, -0.25)


class Frames(NamedTuple):
    """Coded diffraction patterns, (*batch, L, H, W), as if taken through masks of mean power 1."""

    op: Operator
    gain: Tensor  # the root of the masks' mean power
    amplitude: Tensor  # √b, and 0 outside the valid pixels
    valid: Tensor | None
    coverage: Tensor  # AᴴA, times the share of valid pixels: L for phase masks

    def field(self, x: Tensor) -> Tensor:
        return self.op.field((x / self.gain).to(complex_dtype(x.dtype)))

    def back_project(self, u: Tensor) -> Tensor:
        """The change in a real image that changes the magnitudes of its field by about u."""
        z = self.op.adjoint(u if self.valid is None else u * self.valid).real
        return divide(2 * z / self.gain, self.coverage)

    def mean(self, t: Tensor) -> Tensor:
        """The mean over each item's valid pixels, as (*batch, 1, 1, 1)."""
        axes = (-3, -2, -1)
        if self.valid is None:
            return t.mean(axes, keepdim=True)
        return divide((t * self.valid).sum(axes, keepdim=True), self.valid.sum(axes, keepdim=True))

    def misfit(self, x: Tensor) -> Tensor:
        """The mean of (√b − |Ax|)²."""
        return self.mean((self.amplitude - sqrt(abs2(self.field(x)))).square())

    def redundancy(self) -> Tensor:
        """Valid measurements for each pixel of the image, as (*batch, 1, 1, 1)."""
        return self.coverage.mean((-2, -1), keepdim=True).unsqueeze(-3).clamp_min(1.25)


class DataStep(nn.Module):
    """Moves x towards the data, which leaves the truth plus nearly white noise."""

    def __init__(self) -> None:
        super().__init__()
        self.length = nn.Parameter(torch.ones(()))
        self.hidden, self.choice = Conv(5, 16, 1), Conv(16, len(_COEFFICIENTS), 1, gain=0)
        with torch.no_grad():
            self.choice.bias.copy_(torch.tensor(_COEFFICIENTS))

    def forward(self, x: Tensor, frames: Frames, sigma: Tensor) -> Tensor:
        z = frames.field(x)
        a, y = (abs2(z) + _TINY).sqrt(), frames.amplitude
        zero = (y == 0).to(y.dtype)
        c = self._coefficients(a, zero, frames, sigma)
        d, q = (y - a) / sigma, sigma / (a + sigma)
        first = c[0] + d * (c[1] + c[2] * d) + c[3] * zero
        second = c[4] + d * (c[5] + c[6] * d) + c[7] * zero
        score = (1 + c[8]) * sigma * (d + 4 * q * (first + q * second))
        return x + self.length * frames.back_project(z * (score / (a + 0.1 * sigma)))

    def _coefficients(self, a: Tensor, zero: Tensor, frames: Frames, sigma: Tensor) -> Tensor:
        b, fit = frames.amplitude.square(), a.square()
        light = frames.mean(b) + sigma.square()
        # A second estimate of σ², from the pixels that are too bright: none of those is clipped.
        excess = frames.mean((b - fit).clamp_min(0).square()) / (2 * light * sigma.square())
        summary = torch.broadcast_tensors(
            sigma.log() + 3,
            (sigma * light.rsqrt()).log() + 2,
            2 * (excess + 0.1).log(),
            4 / frames.redundancy() - 1,
            4 * frames.mean(zero),
        )
        with torch.autocast("cpu" if b.is_meta else b.device.type, enabled=False):
            items = torch.cat(summary, -3).reshape(-1, len(summary), 1, 1)
            c = self.choice(self.hidden(items.to(self.length.dtype)).tanh()).to(b.dtype)
        return c.movedim(1, 0).reshape(-1, *sigma.shape)
