"""Calling the C kernel, on tensors whose shapes have been checked."""

import ctypes
import struct
from collections.abc import Collection, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torchpr.kernels import axes
from torchpr.kernels.library import call, fresh, library
from torchpr.kernels.optics import Optics
from torchpr.kernels.plain import Sweep
from torchpr.kernels.weighting import Weighting

# The tensors of a `Job`, in their order
_INPUTS = ("x", "tangent", "masks", "filter", "b", "valid", "background", "field")
_OUTPUTS = ("x", "masks", "filter", "background", "pixels", "sums", "field")
_COMPLEX = ("x", "tangent", "masks", "filter", "field")
_NUMBER = "3qd"
_JOB = struct.Struct(f"14q{5 * _NUMBER}{4 * len(_INPUTS + _OUTPUTS)}q")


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
    out = {}
    if "x" in want:
        out["x"] = _new_image(optics, x, x.shape)
    if "masks" in want:
        out["masks"] = x.new_zeros(optics.masks.shape)
    if "filter" in want:
        out["filter"] = fresh(x, b.shape)
    if "background" in want:
        out["background"] = fresh(b, b.shape)
    if "b" in want or "intensity" in want:
        out["pixels"] = out["b"] = out["intensity"] = fresh(b, b.shape)
    if "misfit" in want or "constants" in want:
        out["sums"] = b.new_empty(*b.shape[:2], 4, optics.shape[0])  # of each row

    _run(optics, x.shape, b.shape, weighting, inputs, out)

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
    u = fresh(x, (len(x), frames[0], optics.masks.shape[2], *frames[1:]))
    _run(optics, x.shape, (len(x), *frames), None, {"x": x}, {"field": u})
    return u


def adjoint(optics: Optics, u: Tensor, image: Sequence[int]) -> Tensor:
    """`plain.adjoint`, without a filter."""
    z = _new_image(optics, u, (len(u), *image))
    _run(optics, z.shape, (*u.shape[:2], *u.shape[3:]), None, {"x": z, "field": u}, {"x": z})
    return z


def combine(terms: Sequence[tuple[Any, Any, Any]]) -> Tensor:
    """Σ c·d·t over the terms (c, t, d) that `combining` has checked."""
    total = fresh(terms[0][1], terms[0][1].shape)
    _run_terms(terms, total, None)
    return total


def pull(terms: Sequence[tuple[Any, Any, Any]], g: Tensor, needs: Sequence[bool]) -> list[Any]:
    """The transpose of `combine`: those of the gradients of each c, t and d that are needed."""
    found: list[Any] = [None] * len(needs)
    shape = g.shape
    for k, (c, _, _) in enumerate(terms):
        if needs[3 * k]:
            paired = c.is_complex() if isinstance(c, Tensor) else isinstance(c, complex)
            per_item = (shape[0],) + (1,) * (len(shape) - 1)
            found[3 * k] = g.new_empty(per_item, dtype=None if paired else torch.float32)
        if needs[3 * k + 1]:
            found[3 * k + 1] = fresh(g, shape)
        if needs[3 * k + 2]:
            found[3 * k + 2] = fresh(g, shape[1:], torch.float32)
    _run_terms(terms, g, found)
    return found


def _run_terms(terms: Sequence[tuple[Any, Any, Any]], out: Tensor, found: list[Any] | None) -> None:
    """Pack the `Combination` of combine.h, and call the kernel."""
    items, alive = out.shape[0], cast(list[Tensor], [])
    job: list[Any] = [items, out.numel() // items, len(terms), _address(out, alive), bool(found)]
    for k, (c, t, d) in enumerate(terms):
        job += (*_number(c, alive), _address(t, alive), _address(d, alive))
        job += [_address(each, alive) for each in found[3 * k : 3 * k + 3]] if found else (0, 0, 0)
    call("combine", struct.pack("5q" + f"{_NUMBER}5q" * len(terms), *job))


def _run(
    optics: Optics,
    image: Sequence[int],
    frames: Sequence[int],
    weighting: Weighting | None,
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
    kind = 0 if weighting is None else 1 + weighting.roots
    constants = [c.float() if isinstance(c, Tensor) else c for c in (weighting or Weighting())[:5]]
    alive: list[Tensor] = []
    job = [*map(ctypes.addressof, plans), *frames[:2], modes, kind, *image[1:], *mask, *frames[2:]]
    job += [0 if t is None else t.data_ptr() for t in windows]
    for constant in constants:
        job += _number(constant, alive)
    for name in _INPUTS:
        job += _stack(inputs.get(name), by_frame=name == "filter")
    for name in _OUTPUTS:
        job += _stack(outputs.get(name))
    call("sweep", _JOB.pack(*job))


def _new_image(optics: Optics, like: Tensor, shape: Sequence[int]) -> Tensor:
    """Windows are added to zeros. Without them, the first frame writes every pixel."""
    return fresh(like, shape) if optics.rows is None else fresh(like, shape).zero_()


def _number(c: Any, alive: list[Tensor]) -> tuple[int, int, int, float]:
    """The `Number` of vectors.h."""
    if not isinstance(c, Tensor):
        return 0, 0, isinstance(c, complex), c.real
    paired = c.is_complex()
    return _address(c, alive), (1 + paired) * (c.numel() > 1), paired, 0


def _address(t: Tensor | None, alive: list[Tensor]) -> int:
    """Where t's values lie in order. If that takes a copy, it is kept `alive`."""
    if t is None:
        return 0
    if not t.is_contiguous() or t.is_conj() or t.is_neg():
        t = t.resolve_conj().resolve_neg().contiguous()
        alive.append(t)
    return t.data_ptr()


def _dense(t: Tensor, name: str) -> Tensor:
    """t in single precision, with contiguous frames. Its leading axes may have any strides."""
    dtype = torch.complex64 if name in _COMPLEX else torch.float32
    if t.dtype != dtype or t.is_conj() or t.is_neg():
        t = t.to(dtype).resolve_conj().resolve_neg()
    return t if t.stride()[-2:] == (t.shape[-1], 1) else t.contiguous()


def _stack(t: Tensor | None, by_frame: bool = False) -> Sequence[int]:
    """The `Stack` of frame.h. The leading axes are items, frames and modes, or only frames."""
    if t is None:
        return 0, 0, 0, 0
    stack, shape, strides = [t.data_ptr(), 0, 0, 0], t.shape, t.stride()
    for k in range(len(shape) - 2):
        if shape[k] > 1:
            stack[1 + by_frame + k] = strides[k] * t.itemsize // 4
    return stack
