"""A and Aᴴ alone: by the C kernel where it can, and otherwise by the twin.

Each is differentiable by its input, the masks and the filter. On the kernel, its graph keeps those
and no field.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.kernels import native, way
from torchpr.kernels.eager import is_bare, is_batched
from torchpr.kernels.optics import Optics, check


def field(optics: Optics, x: Tensor, frames: Sequence[int]) -> Tensor:
    """Ax, as (items, frames, modes, height, width), for `frames` = (frames, height, width)."""
    if not runs_alone(optics, frames, x, graph=True):
        return way.field(optics, x, frames)
    check(optics, x.shape, (len(x), *frames), x=x)
    if is_bare(x, *optics):
        return native.field(optics, x, frames)[0]
    return _Linear.apply(optics, frames, False, x, optics.masks, optics.filter)


def adjoint(optics: Optics, u: Tensor, image: Sequence[int]) -> Tensor:
    """Aᴴu, as (items, *image)."""
    if not runs_alone(optics, u.shape, u, graph=True):
        return way.adjoint(optics, u, image)
    check(optics, (len(u), *image), _frames(u), field=u)
    if is_bare(u, *optics):
        return native.adjoint(optics, u, image)
    return _Linear.apply(optics, image, True, u, optics.masks, optics.filter)


def pullback(optics: Optics, x: Tensor, u: Tensor, want: Collection[str]) -> dict[str, Tensor]:
    """The gradients of Re⟨u, Ax⟩ by those of "x", "masks" and "filter" that are wanted."""
    if not runs_alone(optics, u.shape, x, u):
        return way.pullback(optics, x, u, want)
    check(optics, x.shape, _frames(u), x=x, field=u)
    return native.pullback(optics, x, u, want)


def interrupted(
    optics: Optics, x: Tensor, frames: Sequence[int], weigh: Callable[[Tensor], Tensor]
) -> Tensor:
    """Aᴴ(w·Ax) for w = weigh(Σ|Ax|²), with a pause at the detector in which PyTorch finds w."""
    if not runs_alone(optics, frames, x):
        u = field(optics, x, frames)
        w = weigh(abs2(u).sum(2))
        return adjoint(optics, w.unsqueeze(2) * u, x.shape[1:])
    check(optics, x.shape, (len(x), *frames), x=x)
    u, a = native.field(optics, x, frames, intensity=True)
    if not is_bare(w := weigh(a)):
        return adjoint(optics, w.unsqueeze(2) * u, x.shape[1:])
    check(optics, x.shape, a.shape, b=w)
    return native.adjoint(optics, u, x.shape[1:], w)


def runs_alone(optics: Optics, frames: Sequence[int], *given: Tensor, graph: bool = False) -> bool:
    """Whether the kernel applies A or Aᴴ to these. With `graph`, autograd may record it."""
    if not is_bare(*given, *optics, graph=graph) or is_batched(*given):
        return False
    single = all(t.dtype == torch.complex64 and t.numel() for t in given)
    return single and optics.binning == (1, 1) and native.serves(optics, frames)


class _Linear(torch.autograd.Function):
    """A or Aᴴ in autograd's graph. Both are differentiated through Re⟨u, Ax⟩."""

    @staticmethod
    def forward(ctx: Any, optics: Optics, shape: Any, transposed: bool, *tensors: Any) -> Tensor:
        ctx.save_for_backward(*tensors)
        ctx.optics, ctx.transposed = optics._replace(masks=None, filter=None), transposed  # type: ignore[arg-type]
        if transposed:
            return native.adjoint(optics, tensors[0], shape)
        return native.field(optics, tensors[0], shape)[0]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        t, masks, filter = ctx.saved_tensors
        optics = ctx.optics._replace(masks=masks, filter=filter)
        x, u = (grads[0], t) if ctx.transposed else (t, grads[0])
        names = ("u" if ctx.transposed else "x", "masks", "filter")
        needed = [name for name, need in zip(names, ctx.needs_input_grad[3:], strict=True) if need]
        through = [name for name in needed if name != "u"]
        found = pullback(optics, x, u, through) if through else {}
        if "u" in needed:
            found["u"] = field(optics, x, _frames(u)[1:])
        return None, None, None, *map(found.get, names)


def _frames(u: Tensor) -> tuple[int, ...]:
    """The shape of b for this field."""
    return (*u.shape[:2], *u.shape[3:])
