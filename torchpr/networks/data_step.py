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
from torchpr.priors.unet import Conv
from torchpr.problem.problem import Problem
from torchpr.tensors import divide

_TINY = 1e-12  # an intensity that counts as none, for an image in [0, 1] and masks of power 1

# Near the best coefficients for 4 masks and α = 81, where training starts.
_COEFFICIENTS = (-0.07, -0.05, 0.25, 0.1, -0.1, 0.1, 0.0, 0.0, -0.25)


class Scaling(NamedTuple):
    """The numbers that turn a problem into one of an image in [0, 1] and masks of mean power 1."""

    units: Tensor  # such a field over the problem's, for each item
    coverage: Tensor  # AᴴA, times the share of valid pixels: L for phase masks
    redundancy: Tensor  # valid measurements for each pixel of the image

    @classmethod
    def of(cls, problem: Problem, x: Tensor) -> "Scaling":
        power = problem.gain() / problem.b.shape[1]
        share = problem.masked(torch.ones_like(problem.b)).mean((1, 2, 3)).view_as(power)
        coverage = divide(share, power * problem.precondition(torch.ones_like(x)))
        redundancy = coverage.mean((-2, -1), keepdim=True).clamp_min(1.25)
        return cls(problem.scale * power.rsqrt(), coverage, redundancy)


class DataStep(nn.Module):
    """Moves x towards the data, which leaves the truth plus nearly white noise."""

    def __init__(self) -> None:
        super().__init__()
        self.length = nn.Parameter(torch.ones(()))
        self.hidden, self.choice = Conv(5, 16, 1), Conv(16, len(_COEFFICIENTS), 1, gain=0)
        with torch.no_grad():
            self.choice.bias.copy_(torch.tensor(_COEFFICIENTS))

    def forward(self, x: Tensor, problem: Problem, scaling: Scaling, sigma: Tensor) -> Tensor:
        """x is in the problem's units, and σ in those of the image."""
        u, units = problem.field(x), problem.like_b(scaling.units)
        a, y = (abs2(u * units) + _TINY).sqrt(), sqrt(problem.b) * units
        zero = (y == 0).to(y.dtype)
        c = self._coefficients(problem, a, y, zero, scaling, sigma)
        sigma = problem.like_b(sigma)
        d, q = (y - a) / sigma, sigma / (a + sigma)
        first = c[0] + d * (c[1] + c[2] * d) + c[3] * zero
        second = c[4] + d * (c[5] + c[6] * d) + c[7] * zero
        score = (1 + c[8]) * sigma * (d + 4 * q * (first + q * second))
        change = problem.adjoint(problem.masked(score / (a + 0.1 * sigma)) * u)
        power = problem.gain() / problem.b.shape[1]
        return x + self.length * divide(2 * change / power, scaling.coverage)

    def _coefficients(
        self, problem: Problem, a: Tensor, y: Tensor, zero: Tensor, scaling: Scaling, sigma: Tensor
    ) -> Tensor:
        b, fit = y.square(), a.square()
        light = problem.mean(b) + sigma.square()
        # A second estimate of σ², from the pixels that are too bright: none of those is clipped.
        excess = problem.mean((b - fit).clamp_min(0).square()) / (2 * light * sigma.square())
        summary = [
            sigma.log() + 3,
            (sigma * light.rsqrt()).log() + 2,
            2 * (excess + 0.1).log(),
            4 / scaling.redundancy - 1,
            4 * problem.mean(zero),
        ]
        with torch.autocast("cpu" if b.is_meta else b.device.type, enabled=False):
            items = torch.stack(summary, 1).to(self.length.dtype)
            c = self.choice(self.hidden(items).tanh()).to(b.dtype)
        return c.movedim(1, 0).unsqueeze(2)
