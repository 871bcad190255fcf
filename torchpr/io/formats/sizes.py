"""The largest arrays that are read. A small file can declare any size, so sizes come first."""

import math

from torchpr.io.formats.stored import Refusal
from torchpr.limits import require_memory

MAX_VALUES = 2**31
"""The most numbers that are read into one array: 8 GiB in single precision."""
MAX_STACK = 2**40
"""The most numbers in a stack that is read in parts."""
MAX_PIXELS = 2**28
"""The most pixels that are read of one frame: 16384×16384."""
MAX_FRAMES = 2**24
"""The most frames in a file, and lines in a table: a scan of 4096×4096."""


def require_size(shape: tuple[int, ...], limit: int, what: object, advice: str) -> None:
    """Refuse an array with more than `limit` numbers."""
    if math.prod(shape) > limit:
        raise Refusal(
            f"{what} holds an array of shape {shape}, past the limit of {limit:,} numbers. {advice}"
        )


def require_frames(count: int, what: object) -> None:
    if count > MAX_FRAMES:
        raise Refusal(
            f"{what} declares {count:,} frames, past the limit of {MAX_FRAMES:,}. Split the scan."
        )


def require_pixels(frame: tuple[int, ...], what: object, advice: str) -> None:
    if math.prod(frame) > MAX_PIXELS:
        raise Refusal(
            f"{what} declares frames of {'×'.join(map(str, frame))}, past the limit of "
            f"{MAX_PIXELS:,} pixels. {advice}"
        )


def require_room(num_bytes: float, what: object, advice: str) -> None:
    """Refuse to read what the memory cannot hold."""
    try:
        require_memory(num_bytes, f"Reading {what}", advice, "cpu")
    except ValueError as error:
        raise Refusal(str(error)) from None
