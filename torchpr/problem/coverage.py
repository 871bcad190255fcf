"""AᴴA as a number for each pixel or frequency, so that a prior's precision can be added to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.operators.gram import DenseGram, DiagonalGram, FourierGram
from torchpr.problem.problem import Problem
from torchpr.tensors import divide, for_linalg

_DIMMEST = 1 / 9  # of the typical light: pixels with less hold their last estimate, not noise


class Coverage(NamedTuple):
    """How strongly an operator sees each part of a 2-D signal."""

    light: Tensor  # (items, H, W)
    spectral: bool  # the parts are frequencies, not pixels
    headroom: Tensor | float = 1.0  # times `light` bounds AᴴA from above

    @classmethod
    def of(cls, problem: Problem) -> "Coverage":
        gram, for_items = problem.linear.gram(), problem.light_for_items
        if isinstance(gram, DiagonalGram):
            return cls(for_items(gram.diagonal.real), False)
        if isinstance(gram, FourierGram):
            light = for_items(gram.spectrum.real)
            if problem.real:  # which ties each frequency to its opposite
                light = (light + light.flip(-2, -1).roll((1, 1), (-2, -1))) / 2
            return cls(light, True)
        if not isinstance(gram, DenseGram):
            raise TypeError(
                f"{type(gram).__name__} is not a form of AᴴA that a denoiser can work with. Return "
                "a DiagonalGram, a FourierGram or a DenseGram from gram(), or leave gram() out."
            )
        top = torch.linalg.matrix_norm(for_linalg(gram.matrix), 2).to(problem.b.device).square()
        light = problem.gain().expand(-1, *problem.op.signal_shape)
        return cls(light, False, divide(for_items(top[..., None, None]), light))

    def typical(self) -> Tensor:
        """The light of the parts that get most of it, for each item."""
        axes = (-2, -1)
        return divide(*(t.sum(axes, keepdim=True) for t in (self.light.square(), self.light)))

    def for_denoiser(self) -> Tensor:
        """The light by which to judge the noise in each pixel of x."""
        typical = self.typical()
        return typical if self.spectral else self.light.maximum(_DIMMEST * typical)

    def wiener_filtered(self, x: Tensor, variance: Tensor) -> Tensor:
        """x, whose noise is variance/light, without the part that `for_denoiser` leaves out.

        Left in, that part piles up at the dim border of a scan. A Wiener filter draws those pixels
        to the mean. Pixels with no light at all are only kept within the others' range.
        """
        if self.spectral:
            return x
        axes, lit = (-2, -1), self.light > 0
        weight = divide(self.light, self.light.sum(axes, keepdim=True))
        mean = (weight * x).sum(axes, keepdim=True)
        spread = (weight * abs2(x - mean)).sum(axes, keepdim=True)
        excess = variance * (1 - divide(self.light, self.for_denoiser()))
        x = x + lit * divide(excess, excess + spread * self.light) * (mean - x)
        power = abs2(x)
        most = (lit * power).amax(axes, keepdim=True)
        return x * sqrt(divide(most, power.maximum(most)))

    def solve(self, z: Tensor, weight: Tensor | float, ridge: Tensor) -> Tensor:
        """(weight·AᴴA + ridge)⁻¹z."""
        return self.divided(z, weight * self.headroom * self.light + ridge)

    def divided(self, z: Tensor, diagonal: Tensor) -> Tensor:
        """z, with each of its parts divided by a number."""
        if not self.spectral:
            return z / diagonal
        x = torch.fft.ifft2(torch.fft.fft2(z) / diagonal)
        return x if z.is_complex() else x.real
