"""Camera frames as they were saved, turned into the intensities that a solver takes."""

import math
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from os import PathLike
from typing import Literal

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchpr.io.arrays import open_array
from torchpr.io.colour import Bayer, Channel, mosaic, one_channel
from torchpr.io.counts import Counts, Window, frames_first, listed
from torchpr.io.formats.sizes import (
    MAX_STACK,
    MAX_VALUES,
    require_frames,
    require_pixels,
    require_room,
    require_size,
)
from torchpr.io.formats.stored import Stored
from torchpr.io.frame_stack import DIMMEST, Calibration, Frames, FrameStack
from torchpr.io.marks import find_marks
from torchpr.io.masks import FileMask, given_mask, stored_mask
from torchpr.io.selection import Selection, as_subset
from torchpr.tensors import as_choice, as_count

__all__ = ["FrameStack", "Frames", "open_frames", "read_frames"]

_SAMPLE = 12  # frames that show whether a value is a detector's mark
_SAMPLE_PIXELS = 2**25  # unless they are very large
_PIXEL_BYTES = 48  # of that sample, the masks and one frame as it is converted
_FRAME_BYTES = 64  # of the lists that say which frames are kept and which were written


def read_frames(
    path: str | PathLike[str],
    *,
    key: str | None = None,
    frame_axis: Literal["first", "last"] | None = None,
    count: int | None = None,
    values: Literal["intensity", "amplitude"] | None = None,
    dark: ArrayLike | None = None,
    flat: ArrayLike | None = None,
    keep_negative: bool = False,
    bad_pixels: ArrayLike | None = None,
    file_mask: FileMask = True,
    sparse_mask: bool | None = None,
    saturation: float | None = None,
    region: tuple[int, int, int, int] | None = None,
    binning: int = 1,
    subset: slice | str | Sequence[int] | None = None,
    channel: Channel | None = None,
    bayer: Bayer | None = None,
    dtype: torch.dtype = torch.float32,
) -> Frames:
    """Read a stack of frames from a file or from a folder of numbered images.

    The formats are .npy, .npz, .pt, MATLAB .mat (old and v7.3), HDF5 (CXI, NeXus, Eiger, EMD)
    and TIFF; and with the `electron` extra DM3, DM4, Merlin, MRC and EMPAD.
    The numbers may be of any integer or float type and byte order, and up to 2³¹ of them are kept.
    A frame that was never written keeps its place, is not valid, and is named in a warning.

    Args:
        path: The file or the folder.
        key: The array's name, if the file holds several. For a folder, a pattern such as
            `"scan_*.tif"`.
        frame_axis: Where the frames are counted. It may be left out if the format fixes it, or if
            `count` matches only one end of the shape. Two scan axes are merged, row by row.
        count: The number of frames that the instrument took. Any other number is refused, unless
            `subset` says which frames are the instrument's.
        values: Whether the file holds intensities, or their square roots. By default what a CXI
            image declares, and otherwise intensities.
        dark: A level, a frame or a stack to average (frame axis first), in the units of the file.
            It is subtracted.
        flat: Each pixel's sensitivity, in any unit: a frame, or a stack to average. Intensities
            are divided by it over its median. A pixel below 5% of that median is not valid.
        keep_negative: Keep what is or falls below zero, for a likelihood with read noise.
            Otherwise it becomes zero.
        bad_pixels: A frame, or one for each frame, that is nonzero at the pixels to ignore.
        file_mask: Also ignore the pixels that the file itself masks, marks as gaps or declares
            saturated. With "invert", the file's masks are nonzero at the good pixels.
        sparse_mask: Whether a mask is meant to reject most pixels. Unless this is true, one that
            rejects over 75% gets a warning. If it is false, one that rejects over 99% is refused.
        saturation: Pixels at or above this level, in the units of the file, are ignored.
        region: The part of each frame to keep: top, left, height, width.
        binning: Sum squares of this many pixels a side. A sum is valid if all its pixels are.
        subset: The frames to keep: a slice, its text such as "0:100", or their numbers from 0.
        channel: For a colour camera, "red", "green" or "blue". For an OME or ImageJ stack with
            channels, a channel's name, or its number from 0.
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
    values: Literal["intensity", "amplitude"] | None = None,
    dark: ArrayLike | None = None,
    flat: ArrayLike | None = None,
    keep_negative: bool = False,
    bad_pixels: ArrayLike | None = None,
    file_mask: FileMask = True,
    sparse_mask: bool | None = None,
    saturation: float | None = None,
    region: tuple[int, int, int, int] | None = None,
    binning: int = 1,
    subset: slice | str | Sequence[int] | None = None,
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
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"`dtype` must be torch.float32 or torch.float64, not {dtype}.")
    if isinstance(file_mask, str):
        as_choice(file_mask, "`file_mask`, if not true or false,", ("invert",))
    binning, selection = as_count(binning, "`binning`"), Selection(as_subset(subset), skip, count)
    with ExitStack() as on_error:
        resources = on_error.enter_context(ExitStack())
        stored = resources.enter_context(open_array(path, key))
        amplitudes = _holds_amplitudes(stored, values, path)
        if keep_negative and amplitudes:
            raise ValueError("`keep_negative` applies to intensities: an amplitude has no sign.")
        bayer = bayer or stored.bayer  # type: ignore[assignment]
        stored = _grey(stored, channel, bayer, path, count)
        stored = frames_first(stored, frame_axis, selection, path)
        shape = (math.prod(stored.shape[:-2]), *stored.shape[-2:])
        window = _window(region, binning, shape[1:])
        _require_room(shape[0], window, path)
        numbers, entries = selection.numbers_and_entries(shape[0])
        kept = (len(numbers), *((part.stop - part.start) // binning for part in window))
        require_size(kept, max_values, path, "Set `region`, `binning` or `subset`.")
        if not stored.lacking:
            selection.warn_if_short(shape[0], path)

        good = ~given_mask(bad_pixels, shape, window, sparse=sparse_mask)
        level = sensitivity = colour = None
        if dark is not None:
            level = _mean_frame(dark, "`dark`", shape[1:])[window]
            good = good & np.isfinite(level)
        if flat is not None:
            sensitivity = _sensitivity(flat, shape[1:])[window]
            good = good & (sensitivity > 0)
        if bayer and channel is not None:
            if binning > 1 and binning % 2:
                raise ValueError(f"A Bayer mosaic needs an even `binning`, not {binning}.")
            colour = mosaic(bayer, channel, window)
            good = good & colour
        counts = Counts(stored, numbers, window, path, resources)
        sample = _sample(counts, _report_missing(counts, numbers))
        marks: tuple[int, ...] = ()
        if file_mask:
            marks, marked = find_marks(sample, counting=stored.counting)
            invert = file_mask == "invert"
            masked = stored_mask(stored, window, path, invert=invert, sparse=sparse_mask)
            good = good & ~marked & ~masked
        calibration = Calibration(
            good=np.broadcast_to(good, (shape[0], *good.shape[-2:])),
            marks=marks,
            valid_range=stored.valid_range if file_mask else (None, None),
            saturation=saturation,
            dark=level,
            flat=sensitivity,
            amplitudes=amplitudes,
            keep_negative=keep_negative,
            binning=binning,
            mosaic=colour,
        )
        stack = FrameStack(counts, calibration, numbers, entries, dtype)
        if not any(chunk.intensity.max() > 0 for chunk in stack.chunks()):
            raise ValueError(
                f"No light is left in the frames of {path}. Check `dark`, `saturation` and "
                "`bad_pixels`, which is nonzero at the pixels to ignore, as is the file's own mask "
                "unless `file_mask` is false."
            )
        on_error.pop_all()
    return stack


def _holds_amplitudes(stored: Stored, values: str | None, path: object) -> bool:
    if values is None:
        return stored.amplitudes
    as_choice(values, "`values`", ("intensity", "amplitude"))
    if stored.amplitudes and values == "intensity":
        warnings.warn(f"`values` is intensity, but {path} says amplitude.", stacklevel=3)
    return values == "amplitude"


def _grey(
    stored: Stored, channel: Channel | None, bayer: str | None, path: object, count: int | None
) -> Stored:
    if bayer and stored.colour_axis is not None:
        raise ValueError(f"{path} already has planes of colour: leave `bayer` out.")
    if bayer and channel is None:
        raise ValueError(f"{path} is a Bayer mosaic. Set `channel` to red, green or blue.")
    return one_channel(stored, None if bayer else channel, path, count)


def _require_room(frames: int, window: Window, path: object) -> None:
    frame = tuple(part.stop - part.start for part in window)
    require_frames(frames, path)
    require_pixels(frame, path, "Set `region`.")
    require_room(_FRAME_BYTES * frames, f"{frames:,} frames of {path}", "Split the scan.")
    require_room(_PIXEL_BYTES * math.prod(frame), f"a frame of {path}", "Set `region`.")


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
    missing, partial = (each[np.isin(each, numbers)] for each in counts.missing())
    present = np.sort(numbers[~np.isin(numbers, missing)])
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


def _mean_frame(values: ArrayLike, name: str, frame: tuple[int, ...]) -> np.ndarray:
    level = np.asarray(values, dtype=np.float64)
    if level.size == 1:
        return np.broadcast_to(level.reshape(()), frame)
    if level.shape[-2:] != frame:
        raise ValueError(
            f"{name} has shape {level.shape}, but the frames have {frame}. Give a number, one "
            "frame, or a stack with its frame axis first."
        )
    return level.reshape(-1, *frame).mean(axis=0)


def _sensitivity(flat: ArrayLike, frame: tuple[int, ...]) -> np.ndarray:
    """1 at a typical pixel, so that counts stay counts, and 0 at a dead one."""
    level = _mean_frame(flat, "`flat`", frame)
    alive = np.isfinite(level) & (level > 0)
    if not alive.any():
        raise ValueError("`flat` is each pixel's sensitivity, but none of its values is positive.")
    level = level / np.median(level[alive])
    return np.where(alive & (level >= DIMMEST), level, 0)
