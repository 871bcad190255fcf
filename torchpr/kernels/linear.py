"""A and Aᴴ alone: by the C kernel where it can, and otherwise by the twin."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpr.kernels import native, way
from torchpr.kernels.eager import is_bare
from torchpr.kernels.optics import Optics, check


def field(optics: Optics, x: Tensor, frames: Sequence[int]) -> Tensor:
    """Ax, as (items, frames, modes, height, width), for `frames` = (frames, height, width)."""
    if not runs_alone(optics, x, frames):
        return way.field(optics, x, frames)
    check(optics, x.shape, (len(x), *frames), x=x)
    return native.field(optics, x, frames)


def adjoint(optics: Optics, u: Tensor, image: Sequence[int]) -> Tensor:
    """Aᴴu, as (items, *image)."""
    if not runs_alone(optics, u, u.shape):
        return way.adjoint(optics, u, image)
    check(optics, (len(u), *image), (*u.shape[:2], *u.shape[3:]), field=u)
    return native.adjoint(optics, u, image)


def runs_alone(optics: Optics, t: Tensor, frames: Sequence[int]) -> bool:
    """Whether the kernel applies A or Aᴴ alone to t, as it does without a filter or a graph."""
    alone = optics.filter is None and t.dtype == torch.complex64 and is_bare(t, *optics)
    return alone and t.numel() > 0 and native.serves(optics, frames)
