"""Errors that ignore the global phase, which intensities cannot tell.

The first axis is the batch, unless `dim` names the signal's axes. A 1-D tensor is one signal.
A 2-D tensor is therefore a batch of 1-D signals, and gets a warning if it looks like one picture.
"""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpr.functional import abs2, sgn, sqrt
from torchpr.tensors import as_tensor, complex_dtype, readable, real_dtype

Dim = int | Sequence[int] | None

_SMALLEST = 4  # side of a picture
_ALIKE = 0.25  # correlation of neighbouring rows: 0 for independent signals, 0.9 for a photograph


def align(x_hat: Tensor, x: Tensor, *, dim: Dim = None) -> Tensor:
    """Turn each item of `x_hat` by the global phase (a sign, if real) that brings it nearest `x`.

    Example:
        >>> pr.align(torch.tensor([-1.0, -2.0]), torch.tensor([1.0, 2.1]))
        tensor([1., 2.])
    """
    x_hat, x, axes = paired(x_hat, x, dim)
    return _aligned(x_hat, x, axes)


def relative_error(x_hat: Tensor, x: Tensor, *, dim: Dim = None) -> Tensor:
    """min over φ of ‖e^{iφ} x̂ − x‖/‖x‖, for each item. Where x = 0 it is 0 or infinite.

    Example:
        >>> x = torch.randn(3, 8, 8, dtype=torch.complex64)
        >>> pr.relative_error(1.1j * x, x)
        tensor([0.1000, 0.1000, 0.1000])
        >>> pr.relative_error(1.1j * x[0], x[0], dim=(-2, -1))
        tensor(0.1000)
    """
    x_hat, x, axes = paired(x_hat, x, dim)
    size = _peak(x, axes)
    miss = abs2((_aligned(x_hat, x, axes) - x) / size).sum(axes)
    power = abs2(x / size).sum(axes)
    error = sqrt(miss / torch.where(power > 0, power, 1))
    return torch.where((power == 0) & (miss > 0), torch.inf, error)


def psnr(
    x_hat: Tensor, x: Tensor, *, peak: float = 1.0, dim: Dim = None, align: bool = True
) -> Tensor:
    """10 log₁₀(peak²/mean squared error) in dB, for each item. Nothing is clipped.

    `align=False` compares the tensors as they are, without removing the global phase.

    Example:
        >>> pr.psnr(-torch.full((4,), 0.6), torch.full((4,), 0.5)).round()
        tensor(20.)
    """
    if not peak > 0:
        raise ValueError(f"peak must be positive, not {peak}")
    x_hat, x, axes = paired(x_hat, x, dim)
    miss = (_aligned(x_hat, x, axes) if align else x_hat) - x
    return -10 * abs2(miss / peak).mean(axes).log10()


def paired(x_hat: Tensor, x: Tensor, dim: Dim) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """Check an estimate against its truth; return both as floats, and the signal's axes."""
    x_hat = as_tensor(x_hat, "x_hat")
    x = as_tensor(x, "x", x_hat.device)
    if x.device != x_hat.device:
        raise ValueError(f"x_hat is on {x_hat.device} and x on {x.device}. Move one with .to().")
    rank = max(x.ndim, x_hat.ndim)
    if dim is None:
        axes = tuple(range(min(1, rank - 1) - rank, 0))
    else:
        named = [dim] if isinstance(dim, int) else list(dim)
        if not named or any(not -rank <= axis < rank for axis in named):
            raise ValueError(f"dim={dim} does not name axes of a tensor with {rank} of them")
        axes = tuple(axis % rank - rank for axis in named)
    sizes = zip(range(-1, -rank - 1, -1), x_hat.shape[::-1], x.shape[::-1], strict=False)
    clash = any(m != n and (axis in axes or 1 not in (m, n)) for axis, m, n in sizes)
    if clash or not rank or min(x.ndim, x_hat.ndim) < -min(axes):
        raise ValueError(
            f"x_hat has shape {tuple(x_hat.shape)} and x has {tuple(x.shape)}. They must agree "
            "on the signal's axes, which are all but the first unless dim= names them."
        )
    x_hat, x = (
        t.to((complex_dtype if t.is_complex() else real_dtype)(t.dtype)) for t in (x_hat, x)
    )
    if dim is None and x.ndim == x_hat.ndim == 2:
        _warn_if_one_picture(x)
    return x_hat, x, axes


def _warn_if_one_picture(x: Tensor) -> None:
    """A shape cannot tell a picture from a batch of 1-D signals, so a doubtful case is reported."""
    if torch.compiler.is_compiling() or min(x.shape) < _SMALLEST:
        return
    if x.shape[0] == x.shape[1] or (readable(x) and _rows_are_alike(x.detach())):
        warnings.warn(
            f"x of shape {tuple(x.shape)} is taken as {len(x)} signals, each with its own global "
            "phase and its own score, but it looks like one picture. Pass dim=(-2, -1) for a "
            "picture, or dim=-1 for a batch of 1-D signals.",
            stacklevel=4,
        )


def _rows_are_alike(x: Tensor) -> bool:
    """Whether neighbouring rows are correlated, beyond what all rows share and beyond chance."""
    x = x / _peak(x, (0, 1))
    x = x - x.mean(0)
    least = max(_ALIKE, 4 / x.numel() ** 0.5)
    return bool((x[1:] * x[:-1].conj()).real.mean() > least * abs2(x).mean())


def _peak(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    """A size to divide by before squaring, so that the units of x cannot overflow."""
    peak = x.detach().abs().amax(axes, keepdim=True)
    return torch.where(peak > torch.finfo(peak.dtype).tiny, peak, 1)


def _aligned(x_hat: Tensor, x: Tensor, axes: tuple[int, ...]) -> Tensor:
    overlap = (x_hat / _peak(x_hat, axes)).conj() * (x / _peak(x, axes))
    return x_hat * sgn(overlap.sum(axes, keepdim=True))
