"""The fused pass on the C kernel."""

import ctypes
import struct
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpr.kernels import axes
from torchpr.kernels.library import call, library
from torchpr.kernels.optics import Optics
from torchpr.kernels.plain import Sweep
from torchpr.kernels.weighting import Weighting

# The tensors of a `Job`, in their order
_INPUTS = ("x", "tangent", "masks", "filter", "b", "valid", "background", "constants", "field")
_OUTPUTS = ("x", "masks", "filter", "background", "pixels", "sums", "field")
_COMPLEX = ("x", "tangent", "masks", "filter", "field")


def serves(optics: Optics, frames: Sequence[int]) -> bool:
    """Whether the kernel is there and takes these optics: their device, precision and size."""
    masks = optics.masks
    if not (masks.is_cpu and masks.dtype == torch.complex64 and masks.numel()):
        return False
    whole = masks.shape[-2:] == tuple(frames[-2:]) == optics.shape and not any(optics.offset)
    if (optics.filter is not None and not whole) or not all(frames):
        return False
    return all(map(axes.is_smooth, optics.shape)) and library().code is not None


def sweep(
    optics: Optics,
    x: Tensor,
    b: Tensor,
    weighting: Weighting | None,
    valid: Tensor | None,
    background: Tensor | None,
    tangent: Tensor | None,
    want: Collection[str],
) -> Sweep:
    """`plain.sweep`, for arguments whose shapes have been checked."""
    if valid is None and b.shape[2:] != optics.shape:
        valid = b.new_ones(1, 1, *b.shape[2:])  # marks off the field beyond the detector
    inputs = {"x": x, "tangent": tangent, "b": b, "valid": valid, "background": background}
    inputs["constants"] = _constants(weighting or Weighting(), b)
    out = {}
    if "x" in want:
        out["x"] = _new_image(optics, x, x.shape)
    if "masks" in want:
        out["masks"] = x.new_zeros(optics.masks.shape)
    if "filter" in want:
        out["filter"] = x.new_empty(b.shape)
    if "background" in want:
        out["background"] = b.new_empty(b.shape)
    if "b" in want or "intensity" in want:
        out["pixels"] = out["b"] = out["intensity"] = b.new_empty(b.shape)
    if "misfit" in want or "constants" in want:
        out["sums"] = b.new_empty(*b.shape[:2], 4, optics.shape[0])  # of each row

    _run(optics, x.shape, b.shape, 0 if weighting is None else 1 + weighting.roots, inputs, out)

    for name, t in (("filter", optics.filter), ("background", background)):
        if name in want and t is not None:
            out[name] = out[name].sum_to_size(t.shape)
    if "constants" in want:
        out["constants"] = out["sums"][:, :, :3].sum(3).sum(1)
    if "misfit" in want:
        out["misfit"] = out["sums"][:, :, 3].sum(2)
    return Sweep(**{name: out[name] for name in want})


def field(optics: Optics, x: Tensor, frames: Sequence[int]) -> Tensor:
    """`plain.field`, without a filter."""
    u = x.new_empty(len(x), frames[0], optics.masks.shape[2], *frames[1:])
    _run(optics, x.shape, (len(x), *frames), 0, {"x": x}, {"field": u})
    return u


def adjoint(optics: Optics, u: Tensor, image: Sequence[int]) -> Tensor:
    """`plain.adjoint`, without a filter."""
    z = _new_image(optics, u, (len(u), *image))
    _run(optics, z.shape, (*u.shape[:2], *u.shape[3:]), 0, {"x": z, "field": u}, {"x": z})
    return z


def _run(
    optics: Optics,
    image: Sequence[int],
    frames: Sequence[int],
    kind: int,
    inputs: dict[str, Any],
    outputs: dict[str, Tensor],
) -> None:
    """Pack the `Job` of frame.h, and call the kernel."""
    inputs |= {"masks": optics.masks, "filter": optics.filter}
    inputs = {name: _dense(t, name) for name, t in inputs.items() if t is not None}
    windows = [t if t is None else t.long().contiguous() for t in (optics.rows, optics.columns)]
    plans = [
        axes.plan(optics.shape[k], frames[2 + k], optics.offset[k], optics.inverse) for k in (0, 1)
    ]
    modes, *mask = optics.masks.shape[2:]
    job = [*map(ctypes.addressof, plans), *frames[:2], modes, kind, *image[1:], *mask, *frames[2:]]
    job += [0 if t is None else t.data_ptr() for t in windows]
    for name in _INPUTS:
        job += _stack(inputs.get(name), by_frame=name == "filter")
    for name in _OUTPUTS:
        job += _stack(outputs.get(name))
    call("sweep", struct.pack(f"{len(job)}q", *job))


def _new_image(optics: Optics, like: Tensor, shape: Sequence[int]) -> Tensor:
    """Windows are added to zeros. Without them, the first frame writes every pixel."""
    return like.new_empty(shape) if optics.rows is None else like.new_zeros(shape)


def _constants(weighting: Weighting, b: Tensor) -> Tensor:
    if not any(isinstance(constant, Tensor) for constant in weighting):
        return torch.tensor([[weighting[:5]]], dtype=b.dtype, device=b.device)
    table = b.new_empty(len(b), 1, 5)
    for k, constant in enumerate(weighting[:5]):
        table[:, 0, k] = constant.reshape(-1) if isinstance(constant, Tensor) else constant
    return table


def _dense(t: Tensor, name: str) -> Tensor:
    """t in single precision, with contiguous frames. Its leading axes may have any strides."""
    dtype = torch.complex64 if name in _COMPLEX else torch.float32
    if t.dtype != dtype or t.is_conj() or t.is_neg():
        t = t.to(dtype).resolve_conj().resolve_neg()
    return t if t.stride()[-2:] == (t.shape[-1], 1) else t.contiguous()


def _stack(t: Tensor | None, by_frame: bool = False) -> list[int]:
    """The `Stack` of frame.h. The leading axes are items, frames and modes, or only frames."""
    if t is None:
        return [0, 0, 0, 0]
    floats, leading = t.element_size() // 4, zip(t.shape[:-2], t.stride(), strict=False)
    steps = [0] * by_frame + [floats * stride if size > 1 else 0 for size, stride in leading]
    return [t.data_ptr(), *steps, 0, 0][:4]
