"""Calling the C kernel, on tensors whose shapes have been checked."""

import ctypes
import struct
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpr.kernels import axes
from torchpr.kernels.job import Job, Sweep
from torchpr.kernels.library import call, fresh, library
from torchpr.kernels.optics import Optics, picture
from torchpr.kernels.weighting import Weighting

# The tensors of a `Job`, in their order
_INPUTS = ("x", "tangent", "masks", "filter", "b", "valid", "background", "field")
_OUTPUTS = ("x", "masks", "filter", "background", "pixels", "sums", "field")
_COMPLEX = ("x", "tangent", "masks", "filter", "field")
_ABSENT = (0, 0, 0, 0)
_NUMBER = "3qd"
_JOB = struct.Struct(f"17q{5 * _NUMBER}{4 * len(_INPUTS + _OUTPUTS)}q")


def obstacle(optics: Optics, frames: Sequence[int]) -> str | None:
    """Why the kernel does not take these optics, if it does not."""
    masks, filtered = optics.masks, optics.filter is not None
    if not masks.is_cpu:
        return f"it runs on the CPU, and the chain is on {masks.device}"
    if masks.dtype != (torch.float32 if optics.hop else torch.complex64):
        return "it takes single precision only"
    if not (masks.numel() and all(frames)):
        return "there is nothing to transform"
    code, note = library()
    if optics.hop:
        reason = axes.real_obstacle(optics.shape[0])
    else:
        reason = axes.obstacle(optics.shape, optics.window(), optics.frame(frames), filtered)
    if not reason and optics.binning != (1, 1) and not _bins(optics, frames):
        reason = f"it bins only after a 2-D filter, and not in blocks of {optics.binning} here"
    return reason or (note if code is None else None)


def serves(optics: Optics, frames: Sequence[int]) -> bool:
    """Whether the kernel is there and takes these optics: their device, precision and size."""
    return obstacle(optics, frames) is None


def sweep(job: Job) -> Sweep:
    """`plain.sweep`, for a job that has been checked."""
    optics, x, b, weighting, _, background, _, want = job
    out = _gradients(optics, x, b.shape[1], want)
    if "background" in want:
        out["background"] = fresh(b, b.shape)
    if "b" in want or "intensity" in want:
        out["pixels"] = out["b"] = out["intensity"] = fresh(b, b.shape)
    if "misfit" in want or "constants" in want:  # of each row
        out["sums"] = b.new_empty(*b.shape[:2], 4, _plan(optics, b.shape).down.size)

    _run(optics, x.shape, b.shape, weighting, _inputs(job), out)

    for name, t in (("filter", optics.filter), ("background", background)):
        if name in want and t is not None:
            out[name] = out[name].sum_to_size(t.shape)
    if "constants" in want:
        out["constants"] = out["sums"][:, :, :3].sum(3).sum(1)
    if "misfit" in want:
        out["misfit"] = out["sums"][:, :, 3].sum(2)
    return Sweep(**{name: out[name] for name in want})


def packed(job: Job) -> tuple[bytes, list[Any]]:
    """A checked job whose x and result a step fills in, and all that it points to."""
    alive: list[Any] = []
    x = job.x.new_empty(job.x.shape)
    given = job.optics, x.shape, job.b.shape, job.weighting, _inputs(job) | {"x": x}, {"x": x}
    data, tensors = _pack(alive, *given), (*job.fields().values(), *alive)
    # An alias holds on to the memory, even if a module gives its own tensor another.
    alive = [t.detach() for t in tensors if isinstance(t, Tensor) and t is not x]
    return data, [_plan(job.optics, job.b.shape), *alive]


def field(
    optics: Optics, x: Tensor, frames: Sequence[int], *, intensity: bool = False
) -> list[Tensor]:
    """`way.field`, and then Σ|Ax|² over the modes if that is asked for."""
    out = {"field": fresh(x, (len(x), frames[0], optics.masks.shape[2], *frames[1:]))}
    if intensity:
        out["pixels"] = fresh(x, (len(x), *frames), torch.float32)
    _run(optics, x.shape, (len(x), *frames), None, {"x": x}, out)
    return list(out.values())


def adjoint(optics: Optics, u: Tensor, image: Sequence[int], w: Tensor | None = None) -> Tensor:
    """`way.adjoint` of u, or of w·u for real weights in the shape of b."""
    z = fresh(u, (len(u), *image))
    inputs = {"x": z, "field": u, "b": w}
    _run(optics, z.shape, (*u.shape[:2], *u.shape[3:]), None, inputs, {"x": z})
    return z


def pullback(optics: Optics, x: Tensor, u: Tensor, want: Collection[str]) -> dict[str, Tensor]:
    """`way.pullback`."""
    out = _gradients(optics, x, u.shape[1], want)
    _run(optics, x.shape, (*u.shape[:2], *u.shape[3:]), None, {"x": x, "field": u}, out)
    if optics.filter is not None and "filter" in want:
        out["filter"] = out["filter"].sum_to_size(optics.filter.shape)
    return out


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
        address(out, alive, pairs),
        bool(found),
    ]
    for k, (c, t, d) in enumerate(terms):
        job += _number(c, alive)
        job.append(0 if t is None else address(t, alive, pairs))
        job.append(0 if d is None else address(d, alive, torch.float32))
        for result in found[3 * k : 3 * k + 3] if found else (None,) * 3:
            job.append(0 if result is None else result.data_ptr())
    call("combine", struct.pack("5q" + f"{_NUMBER}5q" * len(terms), *job))


def _gradients(optics: Optics, x: Tensor, frames: int, want: Collection[str]) -> dict[str, Tensor]:
    """Room for what the way back gives. The filter's is for each item and frame."""
    out = {}
    if "x" in want:
        out["x"] = fresh(x, x.shape)
    if "masks" in want:
        out["masks"] = x.new_zeros(optics.masks.shape)
    if "filter" in want:
        out["filter"] = fresh(x, (len(x), frames, *picture(optics.shape)))
    return out


def _bins(optics: Optics, frames: Sequence[int]) -> bool:
    """Whether a block's rows are finished together, and its columns lie in one vector."""
    height, width = optics.binning
    if optics.filter is None or len(optics.shape) != 2 or width not in (1, 2, 4):
        return False
    return _plan(optics, frames).down.span[1] % height == 0


def _plan(optics: Optics, frames: Sequence[int]) -> axes.Plan:
    sizes = optics.shape, optics.window(), optics.frame(frames)
    return axes.plan(*sizes, optics.offset, optics.inverse, optics.filter is not None)


def _inputs(job: Job) -> dict[str, Any]:
    optics, x, b, _, valid, background, tangent, _ = job
    if valid is None and optics.frame(b.shape) != optics.shape:
        valid = b.new_ones(1, 1, *b.shape[2:])  # marks off the field beyond the detector
    return {"x": x, "tangent": tangent, "b": b, "valid": valid, "background": background}


def _run(*arguments: Any) -> None:
    alive: list[Tensor] = []
    call("sweep", _pack(alive, *arguments))


def _pack(
    alive: list[Tensor],
    optics: Optics,
    image: Sequence[int],
    frames: Sequence[int],
    weighting: Weighting | None,
    inputs: dict[str, Any],
    outputs: dict[str, Tensor],
) -> bytes:
    """The `Job` of job.h."""
    inputs.update(masks=optics.masks, filter=optics.filter)
    plan, kind = _plan(optics, frames), 0 if weighting is None else 1 + weighting.roots
    job: list[Any] = [0 if part is None else ctypes.addressof(part) for part in plan[:4]]
    job += (frames[0], frames[1], optics.masks.shape[2], kind)
    job += (*(plan.mask if optics.rows is None else image[1:]), *plan.mask, plan.width)
    job += optics.binning
    for indices in (optics.rows, optics.columns):
        job.append(0 if indices is None else address(indices, alive, torch.int64))
    for constant in (0,) * 5 if weighting is None else weighting[:5]:
        job += _number(constant, alive)
    for name in _INPUTS:
        t = inputs.get(name)
        job += _ABSENT if t is None else _stack(_dense(t, name, alive), name, optics)
    for name in _OUTPUTS:
        job += _stack(outputs[name], name, optics) if name in outputs else _ABSENT
    return _JOB.pack(*job)


def _number(c: Any, alive: list[Tensor]) -> tuple[int, int, int, float]:
    """The `Number` of vectors.h."""
    if not isinstance(c, Tensor):
        return 0, 0, isinstance(c, complex), c.real
    paired = c.is_complex()
    place = address(c, alive, torch.complex64 if paired else torch.float32)
    return place, (1 + paired) * (c.numel() > 1), paired, 0


def address(t: Tensor, alive: list[Tensor], dtype: torch.dtype) -> int:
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


def _stack(t: Tensor, name: str, optics: Optics) -> Sequence[int]:
    """The `Stack` of job.h, whose leading axes are items, frames and modes."""
    if name in ("x", "tangent") and optics.stacked != (1, 1):
        t = t.unflatten(1, (*optics.stacked, -1)).transpose(1, 2)
    stack, shape, strides = [t.data_ptr(), 0, 0, 0], t.shape, t.stride()
    first = 2 if name == "filter" and len(shape) == 3 else 1  # which has no axis of items
    for k in range(len(shape) - 2):
        if shape[k] > 1:
            stack[first + k] = strides[k] * t.itemsize // 4
    return stack
