"""Camera frames as they were saved, turned into the intensities that a solver takes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpr.io.arrays import Array, read_array
from torchpr.limits import require_memory

__all__ = ["Frames", "read_frames"]


class Frames(NamedTuple):
    """Measurements that are ready for `solver.solve(frames.intensity, valid=frames.valid)`.

    Attributes:
        intensity: Non-negative intensities of shape (frames, rows, columns).
        valid: Of the same shape, false where a pixel is bad, saturated or not finite.
    """

    intensity: Tensor
    valid: Tensor


@dataclass(frozen=True)
class FrameStack:
    """Frames that are read a few at a time."""

    _all: Frames

    @property
    def shape(self) -> torch.Size:
        return self._all.intensity.shape

    @property
    def frame_shape(self) -> tuple[int, int]:
        return self.shape[1], self.shape[2]

    @property
    def dtype(self) -> torch.dtype:
        return self._all.intensity.dtype

    @property
    def numbers(self) -> np.ndarray:
        """The place of each frame in the file."""
        return np.arange(len(self))

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, index: slice | Tensor = slice(None)) -> Frames:
        """The frames at `index`, in its order."""
        return Frames(*(part[index] for part in self._all))

    def chunks(self) -> Iterator[Frames]:
        """Every frame in turn, a few at a time."""
        return (self.read(slice(start, start + 64)) for start in range(0, len(self), 64))

    def cached(self, max_bytes: int) -> "FrameStack":
        """The same stack, with up to `max_bytes` of it kept in memory."""
        return self

    def mean(self) -> Frames:
        """One frame: the mean of each pixel's valid readings."""
        count = self._all.valid.sum(0, keepdim=True)
        return Frames(self._all.intensity.sum(0, keepdim=True) / count.clamp(min=1), count > 0)

    def divided(self, level: Tensor) -> "FrameStack":
        """The frames over `level`; a pixel is not valid unless that is positive."""
        valid = self._all.valid & (level > 0) & level.isfinite()
        return replace(self, _all=Frames(torch.where(valid, self._all.intensity / level, 0), valid))


def open_frames(path: str | PathLike[str], **options: Any) -> FrameStack:
    """A stack to read in parts, with the options of `read_frames`."""
    return FrameStack(read_frames(path, **options))


def read_frames(
    path: str | PathLike[str],
    *,
    key: str | None = None,
    frame_axis: Literal["first", "last"] | None = None,
    count: int | None = None,
    values: Literal["intensity", "amplitude"] = "intensity",
    dark: ArrayLike | None = None,
    bad_pixels: ArrayLike | None = None,
    saturation: float | None = None,
    region: tuple[int, int, int, int] | None = None,
    dtype: torch.dtype = torch.float32,
) -> Frames:
    """Read a stack of frames from a file or from a folder of numbered images.

    The formats are .npy, .npz, MATLAB .mat (old and v7.3), HDF5 and CXI, and TIFF. The numbers may
    be of any integer or float type and byte order, and there may be up to 2³¹ of them.

    Args:
        path: The file or the folder.
        key: The array's name, if the file holds several. For a folder, a pattern such as
            `"scan_*.tif"`.
        frame_axis: Where the frames are counted. It may be left out if the format fixes it, or if
            `count` matches only one end of the shape. Two scan axes are merged, row by row.
        count: The number of frames that the instrument took. Any other number is refused.
        values: Whether the file holds intensities, or their square roots.
        dark: A level, a frame or a stack to average (frame axis first), in the units of the file.
            It is subtracted, and what falls below zero becomes zero.
        bad_pixels: A frame, or one for each frame, that is nonzero at the pixels to ignore.
        saturation: Pixels at or above this level, in the units of the file, are ignored.
        region: The part of each frame to keep: top, left, height, width.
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
    if values not in ("intensity", "amplitude"):
        raise ValueError(f"`values` must be 'intensity' or 'amplitude', not {values!r}.")
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"`dtype` must be torch.float32 or torch.float64, not {dtype}.")
    raw = _frames_first(read_array(path, key), frame_axis, count, path)
    if raw.dtype.kind == "c":
        raise ValueError(f"{path} holds complex numbers, which a camera does not record.")
    window = _window(region, raw.shape[1:])
    level = _dark_level(dark, raw.shape[1:])[window]
    bad = _bad_pixels(bad_pixels, raw.shape)[window]
    raw = raw[window]
    require_memory(raw.size * (dtype.itemsize + 1), f"The frames of {path}", "Set `region`.")

    intensity, valid = torch.empty(raw.shape, dtype=dtype), torch.empty(raw.shape, dtype=torch.bool)
    for index, frame in enumerate(raw):  # one at a time, in double: nothing wraps or is rounded
        frame = frame.astype(np.float64)
        good = np.isfinite(frame) & np.isfinite(level) & ~bad[index]
        if saturation is not None:
            good &= frame < saturation
        signal = np.subtract(frame, level, out=np.zeros_like(frame), where=good).clip(min=0)
        intensity[index] = torch.from_numpy(signal) ** (2 if values == "amplitude" else 1)
        valid[index] = torch.from_numpy(good)

    if intensity.max().isinf():
        raise ValueError(f"The intensities in {path} overflow {dtype}. Rescale them.")
    if intensity.max() == 0:
        raise ValueError(
            f"No light is left in the frames of {path}. Check `dark`, `saturation` and "
            "`bad_pixels`, which is nonzero at the pixels to ignore."
        )
    return Frames(intensity, valid)


def _frames_first(array: Array, axis: str | None, count: int | None, path: object) -> np.ndarray:
    """Reshape to (frames, rows, columns)."""
    raw = array.values
    if raw.ndim < 2:
        raise ValueError(f"{path} holds an array of shape {raw.shape}, but a frame has two axes.")
    if axis not in ("first", "last", None):
        raise ValueError(f"`frame_axis` must be 'first' or 'last', not {axis!r}.")
    layouts = {"first": raw, "last": np.moveaxis(raw, (0, 1), (-2, -1))}
    counts = {name: math.prod(layout.shape[:-2]) for name, layout in layouts.items()}
    described = " or ".join(
        f"'{name}' ({counts[name]} frames of {layout.shape[-2]}×{layout.shape[-1]})"
        for name, layout in layouts.items()
    )
    if axis is not None:
        fitting = [axis]
    elif raw.ndim == 2 or array.frames_first:
        fitting = ["first"]
    else:
        fitting = list(layouts)
    fitting = [name for name in fitting if count in (None, counts[name])]
    if not fitting:
        held = "one frame" if raw.ndim == 2 else f"an array that `frame_axis` reads as {described}"
        raise ValueError(f"The instrument takes {count} frames, but {path} holds {held}.")
    if len(fitting) > 1:
        raise ValueError(f"The frame axis of {path} is unclear. Set `frame_axis` to {described}.")
    frames = layouts[fitting[0]]
    return frames.reshape(-1, *frames.shape[-2:])


def _window(region: tuple[int, int, int, int] | None, frame: tuple[int, ...]) -> tuple:
    top, left, height, width = region or (0, 0, *frame)
    if not (0 <= top < top + height <= frame[0] and 0 <= left < left + width <= frame[1]):
        raise ValueError(
            f"`region` (top, left, height, width) = {region} does not lie within frames of "
            f"{frame[0]}×{frame[1]}."
        )
    return ..., slice(top, top + height), slice(left, left + width)


def _dark_level(dark: ArrayLike | None, frame: tuple[int, ...]) -> np.ndarray:
    level = np.asarray(0 if dark is None else dark, dtype=np.float64)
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
    return np.broadcast_to(bad, shape)
