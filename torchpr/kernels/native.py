"""Calling the C kernel, on tensors whose shapes have been checked."""

import ctypes
import struct
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpr.kernels import axes
from torchpr.kernels.job import Job, Sweep
from torchpr.kernels.library import call, fresh, library
from torchpr.kernels.optics import Optics
from torchpr.kernels.weighting import Weighting

# The tensors of a `Job`, in their order
_INPUTS = ("x", "tangent", "masks", "filter", "b", "valid", "background", "field")
_OUTPUTS = ("x", "masks", "filter", "background", "pixels", "sums", "field")
_COMPLEX = ("x", "tangent", "masks", "filter", "field")
_ABSENT = (0, 0, 0, 0)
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


def sweep(job: Job) -> Sweep:
    """`plain.sweep`, for a job that has been checked."""
    optics, x, b, weighting, valid, background, tangent, want = job
    if valid is None and b.shape[2:] != optics.shape:
        valid = b.new_ones(1, 1, *b.shape[2:])  # marks off the field beyond the detector
    inputs = {"x": x, "tangent": tangent, "b": b, "valid": valid, "background": background}
    out = {}
    if "x" in want:
        out["x"] = fresh(x, x.shape)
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
    """`way.field`, without a filter."""
    u = fresh(x, (len(x), frames[0], optics.masks.shape[2], *frames[1:]))
    _run(optics, x.shape, (len(x), *frames), None, {"x": x}, {"field": u})
    return u


def adjoint(optics: Optics, u: Tensor, image: Sequence[int]) -> Tensor:
    """`way.adjoint`, without a filter."""
    z = fresh(u, (len(u), *image))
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
    alive: list[Tensor] = []
    items, pairs = out.shape[0], torch.complex64
    job: list[Any] = [
        items,
        out.numel() // items,
        len(terms),
        _address(out, alive, pairs),
        bool(found),
    ]
    for k, (c, t, d) in enumerate(terms):
        job += _number(c, alive)
        job.append(0 if t is None else _address(t, alive, pairs))
        job.append(0 if d is None else _address(d, alive, torch.float32))
        for result in found[3 * k : 3 * k + 3] if found else (None,) * 3:
            job.append(0 if result is None else result.data_ptr())
    call("combine", struct.pack("5q" + f"{_NUMBER}5q" * len(terms), *job))


def _run(
    optics: Optics,
    image: Sequence[int],
    frames: Sequence[int],
    weighting: Weighting | None,
    inputs: dict[str, Any],
    outputs: dict[str, Tensor],
) -> None:
    """Pack the `Job` of job.h, and call the kernel."""
    alive: list[Tensor] = []
    inputs.update(masks=optics.masks, filter=optics.filter)
    down = axes.plan(optics.shape[0], frames[2], optics.offset[0], optics.inverse)
    across = axes.plan(optics.shape[1], frames[3], optics.offset[1], optics.inverse)
    _, _, modes, *mask = optics.masks.shape
    kind = 0 if weighting is None else 1 + weighting.roots
    job: list[Any] = [ctypes.addressof(down), ctypes.addressof(across), frames[0], frames[1]]
    job += (modes, kind, image[1], image[2], *mask, frames[2], frames[3])
    for indices in (optics.rows, optics.columns):
        job.append(0 if indices is None else _address(indices, alive, torch.int64))
    for constant in (0,) * 5 if weighting is None else weighting[:5]:
        job += _number(constant, alive)
    for name in _INPUTS:
        t = inputs.get(name)
        job += _ABSENT if t is None else _stack(_dense(t, name, alive), by_frame=name == "filter")
    for name in _OUTPUTS:
        job += _stack(outputs[name]) if name in outputs else _ABSENT
    call("sweep", _JOB.pack(*job))


def _number(c: Any, alive: list[Tensor]) -> tuple[int, int, int, float]:
    """The `Number` of vectors.h."""
    if not isinstance(c, Tensor):
        return 0, 0, isinstance(c, complex), c.real
    paired = c.is_complex()
    address = _address(c, alive, torch.complex64 if paired else torch.float32)
    return address, (1 + paired) * (c.numel() > 1), paired, 0


def _address(t: Tensor, alive: list[Tensor], dtype: torch.dtype) -> int:
    """Where t's values lie in order. If that takes a copy, it is kept `alive`."""
    if t.dtype != dtype or not t.is_contiguous() or t.is_conj() or t.is_neg():
        t = t.to(dtype).resolve_conj().resolve_neg().contiguous()
        alive.append(t)
    return t.data_ptr()


def _dense(t: Tensor, name: str, alive: list[Tensor]) -> Tensor:
    """t in single precision, with contiguous frames. Its leading axes may have any strides."""
    dtype = torch.complex64 if name in _COMPLEX else torch.float32
    if t.dtype != dtype or t.is_conj() or t.is_neg():
        t = t.to(dtype).resolve_conj().resolve_neg()
    if not t.is_contiguous() and t.stride()[-2:] != (t.shape[-1], 1):
        t = t.contiguous()
    alive.append(t)
    return t


def _stack(t: Tensor, by_frame: bool = False) -> Sequence[int]:
    """The `Stack` of job.h. The leading axes are items, frames and modes, or only frames."""
    stack, shape, strides = [t.data_ptr(), 0, 0, 0], t.shape, t.stride()
    for k in range(len(shape) - 2):
        if shape[k] > 1:
            stack[1 + by_frame + k] = strides[k] * t.itemsize // 4
    return stack
