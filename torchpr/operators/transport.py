"""The transport of intensity equation, −∇·(I∇φ) = (2π/λ) ∂I/∂z, on a periodic grid."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.parts.optics import frequencies
from torchpr.tensors import divide

_DIMMEST = 0.01  # of the mean intensity; darker pixels would amplify their noise without bound
_SIGNIFICANT = 20  # times the median power of a spectrum; white noise passes once in a million
_STILL = 0.05  # of the mean power of ∂I/∂z: the most at the edges of an isolated object's frame


@dataclass(frozen=True)
class Transport:
    """The equation for one stack of frames, with lengths in units of the pitch of the rows."""

    intensity: Tensor  # I midway through the stack, with a mean of 1
    source: Tensor  # (2π/λ) ∂I/∂z
    wavenumbers: Tensor  # (2, rows, columns), in the FFT's order

    @classmethod
    def of(cls, b: Tensor, valid: Tensor, reach: Tensor, pixel: Tensor) -> "Transport":
        """Fit a line in z to each pixel of b. `reach` is λz of each frame.

        Light is conserved, so each frame is brought to the same total first.
        """
        pitch = pixel.expand(2)
        valid = valid.all(-3, keepdim=True)
        b = torch.where(valid, b, 0)
        b = b / b.detach().amax((-2, -1), keepdim=True).clamp_min(torch.finfo(b.dtype).tiny)
        b = divide(b * valid.sum((-2, -1), keepdim=True), b.sum((-2, -1), keepdim=True))
        z = (
            (reach - reach.mean(-1, keepdim=True)).to(b.dtype)[..., None, None]
            / pitch[0]
            / pitch[0]
        )
        slope = divide((z * b).sum(-3), abs2(z).sum(-3))
        intensity = torch.where(valid, b, 1).mean(-3).clamp_min(_DIMMEST)
        fy, fx = frequencies(b.shape[-2:], b)
        f = torch.stack(torch.broadcast_tensors(fy, fx * pitch[0] / pitch[1]))
        return cls(intensity, 2 * math.pi * slope, 2 * math.pi * f)

    def apply(self, phase: Tensor) -> Tensor:
        """−∇·(I∇φ)."""
        return self._diffuse(phase, self.intensity, 1.0)

    def invert(self, source: Tensor) -> Tensor:
        """Teague's φ = −∇⁻²∇·(∇∇⁻²source / I), which is exact where ∇I is along ∇φ."""
        squares = abs2(self.wavenumbers).sum(0)
        return self._diffuse(source, 1 / self.intensity, divide(torch.ones_like(squares), squares))

    def _diffuse(self, t: Tensor, weight: Tensor, factor: Tensor | float) -> Tensor:
        """−K∇·(weight·∇Kt), where K multiplies the spectrum by `factor`."""
        k = self.wavenumbers * factor
        flow = weight.unsqueeze(-3) * torch.fft.ifft2(k * torch.fft.fft2(t).unsqueeze(-3))
        return torch.fft.ifft2((k * torch.fft.fft2(flow)).sum(-3)).real


def mirrored(t: Tensor) -> Tensor:
    """t beside its reflections: a periodic image through whose seams no light flows."""
    t = torch.cat([t, t.flip(-1)], -1)
    return torch.cat([t, t.flip(-2)], -2)


def rough_phase(b: Tensor, reach: Tensor, pixel: Tensor, margin: int) -> Tensor:
    """Teague's phase, from only those frequencies of ∂I/∂z that stand out of its noise.

    It is periodic if there is no `margin`, and otherwise mirrored into the margin. A mirror holds
    only if no light crosses the edges, so the phase is 0 unless the edges stay as they are.
    """
    rows, columns = b.shape[-2:]
    b = mirrored(b) if margin else b
    equation = Transport.of(b, b > 0, reach, pixel)  # pixels that are not valid come as 0
    spectrum = torch.fft.fft2(equation.source)
    power = abs2(spectrum.detach())
    typical = power.flatten(-2).kthvalue(power.shape[-2:].numel() // 2 or 1).values
    source = torch.fft.ifft2(spectrum * (power > _SIGNIFICANT * typical[..., None, None])).real
    if margin:
        change = abs2(source.detach()[..., :rows, :columns])
        edges = torch.cat(
            [
                change[..., :: max(rows - 1, 1), :].flatten(-2),
                change[..., :: max(columns - 1, 1)].flatten(-2),
            ],
            -1,
        )
        source = source * (edges.mean(-1) < _STILL * change.mean((-2, -1)))[..., None, None]
    phase = equation.invert(source)
    for axis, size in ((-2, rows), (-1, columns)):
        places = torch.arange(-margin, size + margin, device=b.device)
        phase = phase.index_select(axis, places % phase.shape[axis])
    return phase
