"""Where an object is, and how to place it on its grid. Items lie along the first axis."""

import torch
from torch import Tensor

from torchpr.metrics.twin import shift_ramp
from torchpr.tensors import full_precision

_OFFSETS = 8  # places within a voxel that are tried


@full_precision
def wrapped(x: Tensor, threshold: float, sigma: float) -> Tensor:
    """True where the magnitude, blurred by `sigma` voxels, is above `threshold` times its peak."""
    level = x.detach().abs()
    for size in reversed(x.shape[1:]):
        places = torch.arange(size, dtype=level.dtype, device=x.device)
        distances = (places[:, None] - places) / sigma
        gaussian = (-0.5 * distances**2).exp() * (distances.abs() < 5)  # with no slow denormals
        level = (level @ gaussian).movedim(-1, 1)
    return level > threshold * level.amax(tuple(range(1, x.ndim)), keepdim=True)


def shadow(mask: Tensor, axis: int) -> Tensor:
    """Whether each plane across `axis` meets the mask, (items, size)."""
    return mask.movedim(axis, 1).reshape(len(mask), mask.shape[axis], -1).any(2)


def centred(x: Tensor, support: Tensor, bound: Tensor) -> tuple[Tensor, Tensor]:
    """x and its support in the middle of the box, unless less of it would lie within `bound`."""
    moved, inside = x, support
    for axis, size in enumerate(x.shape[1:], 1):
        places, filled = torch.arange(size, device=x.device), shadow(support, axis)
        first, last = torch.where(filled, places, size).amin(1), (filled * places).amax(1)
        source = (places + (first + last + 1 - size)[:, None] // 2) % size
        source = source.view(len(x), *[size if k == axis else 1 for k in range(1, x.ndim)])
        moved, inside = moved.take_along_dim(source, axis), inside.take_along_dim(source, axis)
    axes = tuple(range(1, x.ndim))
    fits = (inside & bound).sum(axes, keepdim=True) >= (support & bound).sum(axes, keepdim=True)
    return torch.where(fits, moved, x), torch.where(fits, inside, support)


def sharpest(x: Tensor) -> Tensor:
    """x, moved by the fraction of a voxel at which its edges ring least: that of the least Σ|x|."""
    axes, real = tuple(range(-x.ndim + 1, 0)), not x.is_complex()
    offsets = (torch.arange(_OFFSETS) / _OFFSETS - 0.5).to(x.real).view(-1, *[1] * x.ndim)
    for axis in axes:
        spectrum, size = torch.fft.fft(x, dim=axis), x.shape[axis]
        sums = [
            torch.fft.ifft(spectrum * ramp, dim=axis).abs().sum(axes, keepdim=True)
            for ramp in shift_ramp(offsets, size, axis)
        ]
        best = torch.stack(sums).argmin(0).to(offsets) / _OFFSETS - 0.5
        x = torch.fft.ifft(spectrum * shift_ramp(best, size, axis), dim=axis)
    return x.real if real else x
