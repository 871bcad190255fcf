"""Moving a probe by less than a pixel for each frame: by Fourier or by linear interpolation."""

import math

import torch
from torch import Tensor

from torchpr import kernels
from torchpr.parts.optics import frequencies, phasor
from torchpr.tensors import full_precision


class FourierShift:
    """From a probe's unitary spectrum, (modes, h, w), to its copies, (frames, modes, h, w)."""

    def __init__(self, shape: torch.Size, offsets: Tensor, gains: Tensor) -> None:
        self.shape = (shape[0], shape[1])
        down, across = (
            phasor(-offset[:, None, None] * f)
            for offset, f in zip(offsets.T, frequencies(shape, offsets), strict=True)
        )
        self.ramps = (gains[:, None, None] * down) * across

    def apply(self, spectrum: Tensor) -> Tensor:
        optics = kernels.Optics(self.ramps[None, :, None], self.shape, inverse=True)
        return kernels.field(optics, spectrum, self.ramps.shape)[:, :, 0].transpose(0, 1)

    def adjoint(self, copies: Tensor) -> list[Tensor]:
        """For each mode, every frame's share of the adjoint: (frames, h, w), not yet summed."""
        optics = kernels.Optics(self.ramps[:, None, None], self.shape, inverse=True)
        modes = copies[:, None, :, None].unbind(2)
        return [kernels.adjoint(optics, mode, self.shape) for mode in modes]


class LinearShift:
    """From a pupil, (h, w), to its copies, (frames, h, w). What leaves the frame is lost."""

    def __init__(self, offsets: Tensor, gains: Tensor) -> None:
        size = offsets.abs()  # its slope at 0 is 0, which leaves the central difference
        taps = torch.stack([(size + offsets) / 2, 1 - size, (size - offsets) / 2], dim=-1)
        self.shares = gains[..., None] * (taps[..., 0, :, None] * taps[..., 1, None, :]).flatten(-2)

    def apply(self, pupil: Tensor) -> Tensor:
        rows, columns = pupil.shape[-2:]
        padded = torch.nn.functional.pad(pupil, (1, 1, 1, 1))
        moved = [padded[..., r : r + rows, c : c + columns] for r in range(3) for c in range(3)]
        return _mixed(self.shares, torch.stack(moved, -3), ndim=2)

    def adjoint(self, copies: Tensor) -> Tensor:
        rows, columns = copies.shape[1:]
        padded = copies.new_zeros(rows + 2, columns + 2)
        for k, moved in enumerate(_mixed(self.shares.T, copies)):
            padded[k // 3 : k // 3 + rows, k % 3 : k % 3 + columns] += moved
        return padded[1:-1, 1:-1]


class NoShift:
    """From a probe, (modes, h, w), to its copies at whole pixels, which differ only in gain."""

    def __init__(self, gains: Tensor) -> None:
        self.shares = gains[:, None]

    def apply(self, probe: Tensor) -> Tensor:
        return _mixed(self.shares, probe[None])

    def adjoint(self, copies: Tensor) -> Tensor:
        return _mixed(self.shares.T, copies)[0]


def shift_derivatives(spectrum: Tensor) -> Tensor:
    """How the spectrum changes as its image moves down, and as it moves across: (2, …, h, w)."""
    pair = frequencies(spectrum.shape[-2:], spectrum)
    return torch.stack([spectrum * (-2j * math.pi * f) for f in pair])


@full_precision
def _mixed(shares: Tensor, pictures: Tensor, ndim: int | None = None) -> Tensor:
    """`shares` times a stack of pictures that have `ndim` axes; by default, all but one."""
    shape = pictures.shape[-ndim:] if ndim else pictures.shape[1:]
    mixed = shares @ torch.view_as_real(pictures).flatten(-len(shape) - 1)
    return torch.view_as_complex(mixed.unflatten(-1, (*shape, 2)))
