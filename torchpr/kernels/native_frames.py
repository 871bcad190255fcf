"""Calling the C kernel for optics with a `hop`: the spectrogram of a real signal."""

import ctypes
import functools
import math
import struct
from typing import Any

import torch
from torch import Tensor

from torchpr.kernels import axes, native
from torchpr.kernels.job import Job, Sweep
from torchpr.kernels.library import call, fresh

_CHUNK = 16  # frames that a thread takes at a time: a cache line of each bin
_SOUND = struct.Struct(f"8q{5 * '3qd'}26q")


def serves(job: Job) -> bool:
    """Whether this is a job for `sweep`."""
    if not job.optics.hop or not job.x.dtype == job.b.dtype == torch.float32:
        return False
    return native.serves(job.optics, job.b.shape)


def sweep(job: Job) -> Sweep:
    """`plain.sweep`, for a job that has been checked."""
    optics, x, b, weighting, valid, background, tangent, want = job
    (size,), (items, _, _, frames) = optics.shape, b.shape
    chunk = _CHUNK * -(-size // (_CHUNK * optics.hop))  # so that it overlaps only its neighbours
    chunks, out = -(-frames // chunk), {}
    if "x" in want:
        out["x"] = fresh(x, x.shape).zero_()
    if "masks" in want:
        out["window"] = b.new_empty(items * chunks, size)
    if "background" in want:
        out["background"] = fresh(b, b.shape)
    if "b" in want or "intensity" in want:
        out["pixels"] = out["b"] = out["intensity"] = fresh(b, b.shape)
    if "misfit" in want or "constants" in want:
        out["sums"] = b.new_empty(items, chunks, 4)

    alive: list[Any] = list(_plan(size))
    packed: list[Any] = [*map(ctypes.addressof, alive), items, x.shape[-1], frames, optics.hop]
    packed += chunk, 0 if weighting is None else 1 + weighting.roots
    for constant in (0,) * 5 if weighting is None else weighting[:5]:
        packed += native._number(constant, alive)
    for t in (optics.masks, x, tangent):
        alive.append(None if t is None else t.float().resolve_neg().contiguous())
        packed.append(0 if t is None else alive[-1].data_ptr())
    for t in (b, valid, background, out.get("pixels"), out.get("background")):
        packed += _picture(t, alive)
    packed += [out[name].data_ptr() if name in out else 0 for name in ("x", "window", "sums")]
    call("spectrogram", _SOUND.pack(*packed))

    if "masks" in want:
        out["masks"] = out["window"].sum(0).view(optics.masks.shape)
    if "background" in want and background is not None:
        out["background"] = out["background"].sum_to_size(background.shape)
    if "sums" in out:
        out["constants"], out["misfit"] = out["sums"].sum(1).split([3, 1], 1)
    return Sweep(**{name: out[name].contiguous() for name in want})


@functools.lru_cache(maxsize=64)
def _plan(size: int) -> tuple[axes.Axis, Any]:
    """The transform of half the size, and the roots of unity that untangle it."""
    turns = [-math.tau * k / size for k in range(size // 4 + 1)]
    roots = axes._floats(part(turn) for turn in turns for part in (math.cos, math.sin))
    return axes.axis([axes.Side(*[size // 2] * 4)]), roots


def _picture(t: Tensor | None, alive: list[Any]) -> tuple[int, ...]:
    """The `Picture` of spectrogram.h."""
    if t is None:
        return 0, 0, 0, 0
    alive.append(t := t.float().resolve_neg())
    return t.data_ptr(), t.stride(0) * (len(t) > 1), *t.stride()[2:]
