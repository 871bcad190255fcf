"""The plain sweep on a CPU, a few frames at a time, so that its temporaries stay in cache."""

import itertools
import math
from typing import Any

from torch import Tensor

from torchpr.kernels import plain
from torchpr.kernels.job import Job, Sweep

_PIXELS = 2**17  # of a group's field: a megabyte, and enough to hide the cost of each call

# What the leading axes of a tensor are. The optics' other tensors begin with their frames.
_BY_ITEM = ("x", "tangent", "predicted", "measured", "floor", "constants")
_BY_BOTH = ("masks", "b", "valid", "background", "intensity", "misfit")


def sweep(job: Job) -> Sweep:
    """`plain.sweep`, without a graph."""
    items, frames = job.b.shape[:2]
    each = job.optics.masks.shape[2] * math.prod(job.optics.shape)
    count = max(_PIXELS, job.x.shape[1:].numel()) // each or 1  # each group adds to a whole image
    count = max(count, job.optics.stacked[1])  # frames that are stacked in x stay together
    if not job.x.is_cpu or items * frames <= count:
        return plain.sweep(job)

    fields, totals = job.fields(), {name: t.zero_() for name, t in job.blanks().items()}
    for group in itertools.product(_slices(items, count // frames), _slices(frames, count)):
        found = plain.sweep(Job.of({name: _cut(name, t, *group) for name, t in fields.items()}))
        for name, total in totals.items():
            _cut(name, total, *group).add_(getattr(found, name))
    return Sweep(**totals)


def _slices(size: int, most: int) -> list[slice]:
    step = max(most, 1)
    return [slice(first, first + step) for first in range(0, size, step)]


def _cut(name: str, t: Any, items: slice, frames: slice) -> Any:
    """A group's part of a tensor. Axes that broadcast stay whole."""
    if not isinstance(t, Tensor):
        return t
    parts = [items] if name in _BY_ITEM else [items, frames] if name in _BY_BOTH else [frames]
    return t[tuple(p if size > 1 else slice(None) for p, size in zip(parts, t.shape, strict=False))]
