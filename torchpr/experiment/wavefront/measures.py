"""What is reported of a fitted pupil."""

from typing import NamedTuple

import torch
from torch import Tensor

import torchpr as pr
from torchpr import zernike
from torchpr.functional import abs2
from torchpr.parts.optics import phasor
from torchpr.tensors import divide


class Aberration(NamedTuple):
    """A wavefront without the tilt and focus that only say where the source is."""

    coefficients: Tensor  # waves, in Noll's order
    wavefront: Tensor  # waves
    rms: float
    shift: Tensor  # of the image, in rows and columns
    focus: float  # metres

    @classmethod
    def of(cls, op: pr.PointSpread, x: Tensor, order: int) -> "Aberration":
        """Take out the piston, tilt and defocus that leave the least RMS over the aperture."""
        basis, light = zernike.on_grid(order, len(x), x).flatten(1), abs2(op.aperture()).flatten()
        light = light / light.sum()
        normal = basis * light @ basis.T
        waves = op.wavelength() * op.defocus_wavefront().flatten()  # for a wavelength of defocus
        defocus = zernike.invert_normal(normal) @ (basis * light @ waves)
        size = defocus.norm()
        placing = torch.cat([torch.eye(3, len(basis)).to(basis), defocus[None] / size])
        found = op.coefficients(x, order)
        amounts = zernike.invert_normal(placing @ normal @ placing.T) @ (placing @ normal @ found)
        coefficients = found - amounts @ placing
        wavefront = coefficients @ basis
        return cls(
            coefficients,
            wavefront.view(x.shape),
            (light @ abs2(wavefront)).sqrt().item(),
            2 * amounts[[2, 1]] * op.wavelength() / (op.na() * op.pixel()),
            -(amounts[3] / size * op.wavelength()).item(),
        )

    def removed_from(self, x: Tensor) -> Tensor:
        return x * phasor(-self.wavefront)


def prediction(op: pr.PointSpread, x: Tensor, b: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """The light of x and of b above the background. Each frame of x's has its best gain."""
    background = op.detector_background()
    assert background is not None
    fitted, measured = op(x) - background, (b - background) * valid
    overlap, power = ((fitted * t).sum((1, 2), keepdim=True) for t in (measured, fitted * valid))
    return divide(overlap, power) * fitted, measured


def errors(fitted: Tensor, measured: Tensor, used: Tensor) -> tuple[float, float]:
    """‖fitted − measured‖/‖measured‖, and as much of it as is uncorrelated between neighbours."""
    misfit, size = (fitted - measured) * used, (measured * used).norm()
    noise = (misfit.diff(dim=-1).diff(dim=-2).norm() / 2).minimum(misfit.norm())
    return divide(misfit.norm(), size).item(), divide(noise, size).item()
