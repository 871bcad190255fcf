"""Camera frames as they were saved, turned into the intensities that a solver takes."""

import math
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from os import PathLike
from typing import Literal, get_args

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchpr.io.arrays import MAX_VALUES, open_array, require_size
from torchpr.io.colour import Bayer, Channel, mosaic, one_channel
from torchpr.io.counts import Counts, Window, frames_first, listed
from torchpr.io.formats.stored import Stored, explained
from torchpr.io.frame_stack import Calibration, Frames, FrameStack
from torchpr.io.marks import find_marks
from torchpr.tensors import as_choice, as_count

__all__ = ["FrameStack", "Frames", "open_frames", "read_frames"]

MAX_STACK = 2**40
"""The most numbers in a stack that is read in parts."""
MAX_FRAMES = 10**8

_SAMPLE = 12  # frames that show whether a value is a detector's mark
_SAMPLE_PIXELS = 2**25  # unless they are very large


def read_frames(
    path: str | PathLike[str],
    *,
    key: str | None = None,
    frame_axis: Literal["first", "last"] | None = None,
    count: int | None = None,
    values: Literal["intensity", "amplitude"] = "intensity",
    dark: ArrayLike | None = None,
    keep_negative: bool = False,
    bad_pixels: ArrayLike | None = None,
    file_mask: bool = True,
    saturation: float | None = None,
    region: tuple[int, int, int, int] | None = None,
    binning: int = 1,
    subset: slice | Sequence[int] | None = None,
    channel: Channel | None = None,
    bayer: Bayer | None = None,
    dtype: torch.dtype = torch.float32,
) -> Frames:
    """Read a stack of frames from a file or from a folder of numbered images.

    The formats are .npy, .npz, .pt, MATLAB .mat (old and v7.3), HDF5 (CXI, NeXus, Eiger) and TIFF.
    The numbers may be of any integer or float type and byte order, and up to 2³¹ of them are kept.
    A frame that was never written keeps its place, is not valid, and is named in a warning.

    Args:
        path: The file or the folder.
        key: The array's name, if the file holds several. For a folder, a pattern such as
            `"scan_*.tif"`.
        frame_axis: Where the frames are counted. It may be left out if the format fixes it, or if
            `count` matches only one end of the shape. Two scan axes are merged, row by row.
        count: The number of frames that the instrument took. Any other number is refused.
        values: Whether the file holds intensities, or their square roots.
        dark: A level, a frame or a stack to average (frame axis first), in the units of the file.
            It is subtracted.
        keep_negative: Keep what is or falls below zero, for a likelihood with read noise.
            Otherwise it becomes zero.
        bad_pixels: A frame, or one for each frame, that is nonzero at the pixels to ignore.
        file_mask: Also ignore the pixels that the file itself masks, or marks as gaps.
        saturation: Pixels at or above this level, in the units of the file, are ignored.
        region: The part of each frame to keep: top, left, height, width.
        binning: Sum squares of this many pixels a side. A sum is valid if all its pixels are.
        subset: The frames to keep: a slice, or their numbers from 0.
        channel: Which colour to take from a colour camera: "red", "green" or "blue".
        bayer: For a raw mosaic, the colours of its top-left 2×2 pixels, such as "rggb". The
            pixels of other colours than `channel` are then not valid.
        dtype: The precision of the result.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder) / "scan.npy"
        ...     np.save(file, np.full((4, 6, 9), 110, dtype=">u2"))
        ...     frames = read_frames(file, frame_axis="last", dark=100)
        >>> frames.intensity.shape, frames.intensity.max()
        (torch.Size([9, 4, 6]), tensor(10.))
    """
    with open_frames(**locals(), max_values=MAX_VALUES) as stack:
        return stack.read()


def open_frames(
    path: str | PathLike[str],
    *,
    key: str | None = None,
    frame_axis: Literal["first", "last"] | None = None,
    count: int | None = None,
    values: Literal["intensity", "amplitude"] = "intensity",
    dark: ArrayLike | None = None,
    keep_negative: bool = False,
    bad_pixels: ArrayLike | None = None,
    file_mask: bool = True,
    saturation: float | None = None,
    region: tuple[int, int, int, int] | None = None,
    binning: int = 1,
    subset: slice | Sequence[int] | None = None,
    channel: Channel | None = None,
    bayer: Bayer | None = None,
    dtype: torch.dtype = torch.float32,
    skip: Sequence[int] = (),
    max_values: int = MAX_STACK,
) -> FrameStack:
    """Open frames as a stack that is read in parts, for a scan that may not fit in memory.

    The options are those of `read_frames`. The frames whose numbers are in `skip` are left out,
    and a stack of more than `max_values` numbers is refused.
    """
    as_choice(values, "`values`", ("intensity", "amplitude"))
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"`dtype` must be torch.float32 or torch.float64, not {dtype}.")
    if keep_negative and values == "amplitude":
        raise ValueError("`keep_negative` applies to intensities: an amplitude has no sign.")
    binning = as_count(binning, "`binning`")
    with ExitStack() as on_error:
        resources = on_error.enter_context(ExitStack())
        stored = resources.enter_context(open_array(path, key))
        bayer = bayer or stored.bayer  # type: ignore[assignment]
        stored = frames_first(_grey(stored, channel, bayer, path), frame_axis, count, path)
        shape = (math.prod(stored.shape[:-2]), *stored.shape[-2:])
        require_size(shape[:1], path, "Split the scan.", MAX_FRAMES)
        require_size(shape[1:], path, "Save a part of each frame.")
        numbers, window = _subset(subset, skip, shape[0]), _window(region, binning, shape[1:])
        kept = (len(numbers), *((part.stop - part.start) // binning for part in window))
        require_size(kept, path, "Set `region`, `binning` or `subset`.", max_values)

        level = None if dark is None else _dark_level(dark, shape[1:])[window]
        good = ~_bad_pixels(bad_pixels, shape)[(..., *window)]
        colour = mosaic(bayer, channel, shape[1:])[window] if bayer and channel else None
        if colour is not None and binning > 1 and binning % 2:
            raise ValueError(f"A Bayer mosaic needs an even `binning`, not {binning}.")
        good = good & (True if level is None else np.isfinite(level))
        good = good & (True if colour is None else colour)
        counts = Counts(stored, numbers, window, path, resources)
        sample = _sample(counts, _report_missing(counts, numbers))
        marks: tuple[int, ...] = ()
        if file_mask:
            marks, marked = find_marks(sample, counting=stored.counting)
            good = good & ~marked & ~_detector_mask(stored, path)[(..., *window)]
        good = np.broadcast_to(good, (shape[0], *good.shape[-2:]))
        amplitudes = values == "amplitude"
        calibration = Calibration(
            good, marks, saturation, level, amplitudes, keep_negative, binning, colour
        )
        stack = FrameStack(counts, calibration, numbers, dtype)
        if not any(chunk.intensity.max() > 0 for chunk in stack.chunks()):
            raise ValueError(
                f"No light is left in the frames of {path}. Check `dark`, `saturation` and "
                "`bad_pixels`, which is nonzero at the pixels to ignore, as is the file's own mask "
                "unless `file_mask` is false."
            )
        on_error.pop_all()
    return stack


def _grey(stored: Stored, channel: Channel | None, bayer: str | None, path: object) -> Stored:
    if channel is not None:
        as_choice(channel, "`channel`", get_args(Channel))
    if bayer and stored.colour_axis is not None:
        raise ValueError(f"{path} already has planes of colour: leave `bayer` out.")
    if bayer and not channel:
        raise ValueError(f"{path} is a Bayer mosaic. Set `channel` to red, green or blue.")
    if stored.colour_axis is not None or (channel and not bayer):
        return one_channel(stored, channel, path)
    return stored


def _subset(subset: slice | Sequence[int] | None, skip: Sequence[int], count: int) -> np.ndarray:
    whole = subset is None or isinstance(subset, slice)
    numbers = np.arange(count)[subset or slice(None)] if whole else np.asarray(subset)
    in_range = numbers.dtype.kind in "iu" and ((numbers >= 0) & (numbers < count)).all()
    if numbers.ndim != 1 or not numbers.size or not in_range:
        raise ValueError(f"`subset` must pick some of the frames 0 to {count - 1}, not {subset}.")
    numbers = numbers[~np.isin(numbers, skip)]
    if not numbers.size or not all(0 <= number < count for number in skip):
        raise ValueError(f"`skip` must name some of the frames 0 to {count - 1}, not {skip}.")
    return numbers.astype(np.int64)


def _window(
    region: tuple[int, int, int, int] | None, binning: int, frame: tuple[int, ...]
) -> Window:
    top, left, height, width = region or (0, 0, *frame)
    if not (0 <= top < top + height <= frame[0] and 0 <= left < left + width <= frame[1]):
        raise ValueError(
            f"`region` (top, left, height, width) = {region} does not lie within frames of "
            f"{frame[0]}×{frame[1]}."
        )
    if binning > min(height, width):
        raise ValueError(f"`binning` is {binning}, but the frames are only {height}×{width}.")
    return slice(top, top + height - height % binning), slice(left, left + width - width % binning)


def _report_missing(counts: Counts, numbers: np.ndarray) -> np.ndarray:
    """Warn of the frames among `numbers` that were not written, and return the others."""
    missing, partial = (np.intersect1d(each, numbers) for each in counts.missing())
    present = np.setdiff1d(numbers, missing)
    if not present.size:
        raise ValueError(f"{counts.path} lacks {listed(missing)}: none was ever written.")
    for lacking, what in ((missing, ""), (partial, "parts of ")):
        if lacking.size:
            warnings.warn(
                f"{counts.path} is missing {what}{listed(lacking)} (counted from 0): never "
                "written, or gone from the source. What is missing is left out.",
                stacklevel=3,
            )
    return present


def _sample(counts: Counts, numbers: np.ndarray) -> np.ndarray:
    """Some frames from all through the scan."""
    pixels = math.prod(part.stop - part.start for part in counts.window)
    size = min(len(numbers), _SAMPLE, max(_SAMPLE_PIXELS // pixels, 3))
    places = np.linspace(0, len(numbers) - 1, size).round().astype(int)
    return np.stack([counts.frame(number) for number in numbers[places].tolist()])


def _detector_mask(stored: Stored, path: object) -> np.ndarray:
    if stored.bad_pixels is None:
        return np.zeros(stored.shape[-2:], bool)
    with explained(f"The mask in {path}"):
        return stored.bad_pixels().reshape(-1, *stored.shape[-2:])


def _dark_level(dark: ArrayLike, frame: tuple[int, ...]) -> np.ndarray:
    level = np.asarray(dark, dtype=np.float64)
    if level.size == 1:
        return np.broadcast_to(level.reshape(()), frame)
    if level.shape[-2:] != frame:
        raise ValueError(
            f"`dark` has shape {level.shape}, but the frames have {frame}. Give a number, one "
            "frame, or a stack with its frame axis first."
        )
    return level.reshape(-1, *frame).mean(axis=0)


def _bad_pixels(mask: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    bad = np.asarray(False if mask is None else mask) != 0
    if mask is not None and bad.shape not in (shape, shape[1:], (1, *shape[1:])):
        raise ValueError(f"`bad_pixels` has shape {bad.shape}, but the frames have {shape[1:]}.")
    return np.broadcast_to(bad, shape[1:]) if mask is None else bad
