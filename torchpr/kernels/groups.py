"""The plain sweep on a CPU, a few frames at a time, so that its temporaries stay in cache."""

import itertools
from collections.abc import Collection
from typing import Any

from torch import Tensor

from torchpr.kernels import plain
from torchpr.kernels.optics import Optics
from torchpr.kernels.plain import Sweep
from torchpr.kernels.weighting import Weighting

_PIXELS = 2**17  # of a group's field: a megabyte, and enough to hide the cost of each call


def sweep(optics: Optics, x: Tensor, b: Tensor, weighting: Weighting | None, *rest: Any) -> Sweep:
    """`plain.sweep`, without a graph."""
    valid, background, tangent, want = rest
    items, frames = b.shape[:2]
    each = optics.masks.shape[2] * optics.shape[0] * optics.shape[1]
    count = max(_PIXELS, x.shape[1:].numel()) // each or 1  # each group adds to a whole image
    if not x.is_cpu or items * frames <= count:
        return plain.sweep(optics, x, b, weighting, *rest)

    totals = _zeros(optics, x, b, background, want)
    for some, those in itertools.product(_slices(items, count // frames), _slices(frames, count)):
        by_frame = {
            name: _cut(getattr(optics, name), those) for name in ("rows", "columns", "filter")
        }
        constants = [
            _cut(c.flatten(), some) if isinstance(c, Tensor) else c for c in weighting or ()
        ]
        found = plain.sweep(
            optics._replace(masks=_cut(optics.masks, some, those), **by_frame),
            x[some],
            b[some, those],
            Weighting._make(constants) if weighting else None,
            _cut(valid, some, those),
            _cut(background, some, those),
            _cut(tangent, some),
            want,
        )
        for name, total in totals.items():
            place = {"x": [some], "constants": [some], "filter": [those]}.get(name, [some, those])
            _cut(total, *place).add_(getattr(found, name))
    return Sweep(**totals)


def _zeros(
    optics: Optics, x: Tensor, b: Tensor, background: Tensor | None, want: Collection[str]
) -> dict[str, Tensor]:
    likes: dict[str, Any] = {"x": x, "masks": optics.masks, "filter": optics.filter, "b": b}
    likes |= {"background": background, "intensity": b, "misfit": b[:, :, 0, 0]}
    likes["constants"] = b[:, 0, 0, :1].expand(-1, 3)
    return {name: likes[name].new_zeros(likes[name].shape) for name in want}


def _slices(size: int, most: int) -> list[slice]:
    step = max(most, 1)
    return [slice(first, first + step) for first in range(0, size, step)]


def _cut(t: Tensor | None, *slices: slice) -> Any:
    """Part of each leading axis of t, except of those that broadcast."""
    if t is None:
        return None
    return t[
        tuple(
            part if size > 1 else slice(None) for part, size in zip(slices, t.shape, strict=False)
        )
    ]
