"""The error of a result from Fourier magnitudes, which also hide a shift and the twin image."""

import math

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.metrics.errors import Dim, align, paired, relative_error

_REACHES = 1, 0.5, 0.25, 0.1, 0.02  # pixels either way, in each pass of the search for a shift
_TRIED = 33  # shifts in a pass, along each axis


def twin_align(x_hat: Tensor, x: Tensor, *, dim: Dim = None, subpixel: bool = False) -> Tensor:
    """Bring each item of `x_hat` nearest `x` by a circular shift, a global phase and the twin.

    The twin is the conjugate of the mirror image through the origin. Shifts are by whole pixels,
    or with `subpixel` by fractions of one, which measured objects need.

    Example:
        >>> x = torch.tensor([0.0, 1.0, 2.0, 5.0, 0.0])
        >>> pr.twin_align(torch.tensor([-5.0, -2.0, -1.0, 0.0, 0.0]), x) + 0
        tensor([0., 1., 2., 5., 0.])
    """
    x_hat, x, axes = paired(x_hat, x, dim)
    x_hat, x = torch.broadcast_tensors(x_hat, x)
    direct, direct_overlap = _shifted(x_hat, x, axes)
    twin, twin_overlap = _shifted(x_hat.flip(axes).conj(), x, axes)
    if subpixel:
        direct, direct_overlap = _finely_shifted(direct, x, axes)
        twin, twin_overlap = _finely_shifted(twin, x, axes)
    return align(torch.where(twin_overlap > direct_overlap, twin, direct), x, dim=axes)


def twin_error(x_hat: Tensor, x: Tensor, *, dim: Dim = None, subpixel: bool = False) -> Tensor:
    """`relative_error` after `twin_align`, for each item.

    Example:
        >>> x = torch.randn(2, 8, 8, dtype=torch.complex64)
        >>> pr.twin_error(1j * x.flip(1, 2).conj().roll(3, 2), x) < 1e-6
        tensor([True, True])
    """
    return relative_error(twin_align(x_hat, x, dim=dim, subpixel=subpixel), x, dim=dim)


def shift_ramp(shift: Tensor, size: int, axis: int) -> Tensor:
    """The factor on a spectrum that moves its signal by `shift` pixels along a negative `axis`."""
    frequency = torch.fft.fftfreq(size, dtype=shift.dtype, device=shift.device)
    angle = -2 * math.pi * shift * frequency.view(-1, *[1] * (-axis - 1))
    return torch.complex(angle.cos(), angle.sin())


def _correlation_spectrum(x_hat: Tensor, x: Tensor, axes: tuple[int, ...]) -> Tensor:
    def spectrum(t: Tensor) -> Tensor:
        peak = t.detach().abs().amax(axes, keepdim=True)
        return torch.fft.fftn(t.detach() / torch.where(peak > 0, peak, 1), dim=axes)

    return spectrum(x) * spectrum(x_hat).conj()


def _finely_shifted(x_hat: Tensor, x: Tensor, axes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """As `_shifted`, by fractions of a pixel, for an `x_hat` that is within about one already."""
    product, spectrum = _correlation_spectrum(x_hat, x, axes), torch.fft.fftn(x_hat, dim=axes)
    steps = torch.linspace(-1, 1, _TRIED).to(product.real).view(-1, *[1] * x.ndim)
    for reach in _REACHES:
        for axis in axes:
            others = tuple(other for other in axes if other != axis)
            line = product.sum(others, keepdim=True) if others else product
            tried = shift_ramp(-reach * steps, x.shape[axis], axis)
            overlaps = abs2((line * tried).sum(axis, keepdim=True))
            # Of shifts that rounding cannot tell apart, as along a flat axis, take the middle one.
            best = overlaps >= overlaps.amax(0) * (1 - 4 * torch.finfo(steps.dtype).eps)
            shift = reach * (best * steps).sum(0) / best.sum(0)
            ramp = shift_ramp(shift, x.shape[axis], axis)
            product, spectrum = product * ramp.conj(), spectrum * ramp
    moved = torch.fft.ifftn(spectrum, dim=axes)
    return moved if x_hat.is_complex() else moved.real, abs2(product.sum(axes, keepdim=True))


def _shifted(x_hat: Tensor, x: Tensor, axes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """`x_hat` at the shift where it overlaps most with `x`, and that overlap."""
    overlaps = abs2(torch.fft.ifftn(_correlation_spectrum(x_hat, x, axes), dim=axes))
    for axis in axes:  # the peak's place, one coordinate at a time
        others = tuple(other for other in axes if other != axis)
        profile = overlaps.amax(others, keepdim=True) if others else overlaps
        shift = profile.argmax(axis, keepdim=True)
        overlaps = overlaps.take_along_dim(shift, x.ndim + axis)
        places = torch.arange(x.shape[axis], device=x.device).reshape(-1, *[1] * (-axis - 1))
        x_hat = x_hat.take_along_dim((places - shift) % x.shape[axis], x.ndim + axis)
    return x_hat, overlaps
