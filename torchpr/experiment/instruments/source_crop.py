"""The part of large frames that holds a point source's light. A fit's cost grows as its cube."""

import numpy as np
import torch

from torchpr.io.frames import FrameStack
from torchpr.running.messages import log

_WORTHWHILE = 0.5  # of the frame's area
_GROWTH, _BEYOND = 1.2, 1.5  # from one size to the next, and to the square that checks it
_SPILL = 0.05  # of the source's light, which a plane may have between those two squares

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
    while _area(box := _square(centre, half, shape)) <= _WORTHWHILE * shape[0] * shape[1]:
        wider = _square(centre, _BEYOND * half, shape)
        inside, within = (light[(..., *each)].sum((1, 2)) for each in (box, wider))
        if (within - inside).max() <= _SPILL * inside.max():
            (top, bottom), (left, right) = ((part.start, part.stop) for part in box)
            log.info(
                f"Cropped to the brightest source: rows {top} to {bottom - 1}, columns {left} to "
                f"{right - 1}. To fit whole frames, set instrument.crop to false."
            )
            return frames.cropped(top, left, bottom - top, right - left)
        half *= _GROWTH
    return frames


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
