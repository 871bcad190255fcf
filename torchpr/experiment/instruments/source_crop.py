"""The part of large frames that holds a point source's light. A fit's cost grows as its cube."""

import numpy as np
import torch

from torchpr.io.frames import FrameStack
from torchpr.running.messages import log

_WORTHWHILE = 0.5  # of the frame's area
_GROWTH, _BEYOND = 1.2, 1.5  # from one size to the next, and to the square that checks it
_NO_SPILL, _MOST_SPILL = 0.05, 0.3  # of the source's light, in any plane between those two squares

Box = tuple[slice, slice]


def around_the_source(frames: FrameStack, spread: np.ndarray, least: float) -> FrameStack:
    """The frames cropped to the brightest source, if that makes them much smaller.

    Args:
        frames: The planes.
        spread: Each plane's defocus, as the radius in pixels of a disc of light.
        least: The radius in pixels that the image needs in focus.
    """
    shape = frames.frame_shape
    if _area(_square(np.zeros(2), least, shape)) > _WORTHWHILE * shape[0] * shape[1]:
        return frames
    # The least of each 2×2 pixels has no hot pixels or cosmic rays.
    b, valid = map(_eroded, frames.read())
    edge = valid.clone()
    edge[:, 2:-2, 2:-2] = False
    level = (b * edge).sum((1, 2), keepdim=True) / edge.sum((1, 2), keepdim=True).clamp(min=1)
    light = (b - level) * valid
    plane, *peak = np.unravel_index(int(light.argmax()), light.shape)
    centre, half = np.add(peak, 1), least + np.abs(spread - spread[plane]).max()
    spills = []
    while _area(box := _square(centre, half, shape)) <= _WORTHWHILE * shape[0] * shape[1]:
        wider = _square(centre, _BEYOND * half, shape)
        inside, within = (light[(..., *each)].sum((1, 2)) for each in (box, wider))
        spill = (within - inside) / inside.max()
        # Light cannot be negative, so the least spill shows how far the background wanders.
        spills.append((max(float(spill.max() + spill.min().clamp(max=0)), _NO_SPILL), half))
        half *= _GROWTH
    if not spills or not min(spills)[0] <= _MOST_SPILL:
        return frames
    rows, columns = _square(centre, min(spills)[1], shape)
    log.info(
        f"Cropped to the brightest source: rows {rows.start} to {rows.stop - 1}, columns "
        f"{columns.start} to {columns.stop - 1}. To fit whole frames, set instrument.crop to false."
    )
    size = rows.stop - rows.start, columns.stop - columns.start
    return frames.cropped(rows.start, columns.start, *size)


def _eroded(frames: torch.Tensor) -> torch.Tensor:
    frames = torch.minimum(frames[:, 1:], frames[:, :-1])
    return torch.minimum(frames[..., 1:], frames[..., :-1])


def _square(centre: np.ndarray, half: float, shape: tuple[int, int]) -> Box:
    """Around `centre`, and moved or cut to lie within the frame."""
    sizes = np.minimum(2 * round(half), shape)
    top, left = np.clip(centre - sizes // 2, 0, shape - sizes).astype(int).tolist()
    return slice(top, top + int(sizes[0])), slice(left, left + int(sizes[1]))


def _area(box: Box) -> int:
    return (box[0].stop - box[0].start) * (box[1].stop - box[1].start)
