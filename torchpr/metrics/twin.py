"""The error of a result from Fourier magnitudes, which also hide a shift and the twin image."""

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.metrics.errors import Dim, align, paired, relative_error


def twin_align(x_hat: Tensor, x: Tensor, *, dim: Dim = None) -> Tensor:
    """Bring each item of `x_hat` nearest `x` by a circular shift, a global phase and the twin.

    Shifts are by whole pixels. The twin is the conjugate of the mirror image through the origin.

    Example:
        >>> x = torch.tensor([0.0, 1.0, 2.0, 5.0, 0.0])
        >>> pr.twin_align(torch.tensor([-5.0, -2.0, -1.0, 0.0, 0.0]), x) + 0
        tensor([0., 1., 2., 5., 0.])
    """
    x_hat, x, axes = paired(x_hat, x, dim)
    x_hat, x = torch.broadcast_tensors(x_hat, x)
    direct, direct_overlap = _shifted(x_hat, x, axes)
    twin, twin_overlap = _shifted(x_hat.flip(axes).conj(), x, axes)
    return align(torch.where(twin_overlap > direct_overlap, twin, direct), x, dim=axes)


def twin_error(x_hat: Tensor, x: Tensor, *, dim: Dim = None) -> Tensor:
    """`relative_error` after `twin_align`, for each item.

    Example:
        >>> x = torch.randn(2, 8, 8, dtype=torch.complex64)
        >>> pr.twin_error(1j * x.flip(1, 2).conj().roll(3, 2), x) < 1e-6
        tensor([True, True])
    """
    return relative_error(twin_align(x_hat, x, dim=dim), x, dim=dim)


def _shifted(x_hat: Tensor, x: Tensor, axes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """`x_hat` at the shift where it overlaps most with `x`, and that overlap."""

    def spectrum(t: Tensor) -> Tensor:
        peak = t.detach().abs().amax(axes, keepdim=True)
        return torch.fft.fftn(t.detach() / torch.where(peak > 0, peak, 1), dim=axes)

    overlaps = abs2(torch.fft.ifftn(spectrum(x) * spectrum(x_hat).conj(), dim=axes))
    for axis in axes:  # the peak's place, one coordinate at a time
        others = tuple(other for other in axes if other != axis)
        profile = overlaps.amax(others, keepdim=True) if others else overlaps
        shift = profile.argmax(axis, keepdim=True)
        overlaps = overlaps.take_along_dim(shift, x.ndim + axis)
        places = torch.arange(x.shape[axis], device=x.device).reshape(-1, *[1] * (-axis - 1))
        x_hat = x_hat.take_along_dim((places - shift) % x.shape[axis], x.ndim + axis)
    return x_hat, overlaps
