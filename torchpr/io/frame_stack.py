"""A stack of frames that stays in its file, and is turned into intensities as it is read."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpr.io.counts import Counts
from torchpr.limits import require_memory

_CHUNK = 2**21  # pixels in a chunk: enough to hide Python's overhead, and small beside any memory

DIMMEST = 0.05
"""The least share of its usual level at which a flat field or a beam is divided out.

Below it, the quotient is mostly noise, which a fit would weigh like any other pixel.
"""


class Frames(NamedTuple):
    """Measurements that are ready for `solver.solve(frames.intensity, valid=frames.valid)`.

    Attributes:
        intensity: Of shape (frames, rows, columns), and zero where not valid.
        valid: Of the same shape, false where a pixel is bad, saturated, missing or not finite.
    """

    intensity: Tensor
    valid: Tensor


@dataclass(frozen=True)
class Calibration:
    """How the counts in a window become intensities."""

    good: np.ndarray  # (frames in the file, rows, columns), usually one frame broadcast
    marks: tuple[int, ...]
    valid_range: tuple[float | None, float | None]  # the file's own, with both ends valid
    saturation: float | None
    dark: np.ndarray | None
    flat: np.ndarray | None  # 0 only where a pixel is not good
    amplitudes: bool
    keep_negative: bool
    binning: int
    mosaic: np.ndarray | None  # the pixels that see the chosen colour

    def __call__(self, counts: np.ndarray, valid: np.ndarray, dtype: np.dtype) -> Frames:
        """Convert one frame. `valid` is a fresh array, and is changed."""
        if counts.dtype.kind == "f":
            valid &= np.isfinite(counts)
        for mark in self.marks:
            valid &= counts != mark
        for limit, within in zip(self.valid_range, (np.greater_equal, np.less_equal), strict=True):
            if limit is not None:
                valid &= within(counts, np.float64(limit))
        if self.saturation is not None:
            valid &= counts < np.float64(self.saturation)
        # Counts are cast before any arithmetic, so that nothing wraps.
        signal = np.zeros(counts.shape, np.float64 if self.amplitudes else dtype)
        if self.dark is None:
            np.copyto(signal, counts, casting="unsafe", where=True if valid.all() else valid)
        else:
            np.subtract(counts, self.dark, out=signal, where=valid, casting="unsafe")
        if self.amplitudes:
            signal = signal.clip(min=0) ** 2
        if self.flat is not None:
            np.divide(signal, self.flat, out=signal, where=valid, casting="unsafe")
        if self.binning > 1:
            signal = binned(signal, self.binning)
            spoiled = ~valid if self.mosaic is None else ~valid & self.mosaic
            valid = binned(spoiled, self.binning) == 0
            signal *= valid
        if not self.keep_negative and (self.dark is not None or counts.dtype.kind != "u"):
            np.maximum(signal, 0, out=signal)
        return Frames(torch.from_numpy(signal.astype(dtype, copy=False)), torch.from_numpy(valid))


def binned(frames: np.ndarray, factor: int) -> np.ndarray:
    """The sums over squares of `factor` pixels, in the last two axes."""
    rows, columns = (n // factor for n in frames.shape[-2:])
    return frames.reshape(*frames.shape[:-2], rows, factor, columns, factor).sum((-3, -1))


@dataclass(frozen=True, eq=False)
class FrameStack:
    """Frames that are read as they are asked for. `open_frames` makes one.

    Attributes:
        numbers: The place of each frame in the file.
        entries: Its place among the instrument's exposures, such as its line in a table of
            positions. That is its number, unless the file holds extra frames.
        dtype: The precision of the intensities.
    """

    _counts: Counts
    _calibration: Calibration
    numbers: np.ndarray
    entries: np.ndarray
    dtype: torch.dtype
    _level: Tensor | None = None
    _shift: tuple[int, int] = (0, 0)
    _largest: tuple[int, int] | None = None
    _room: int = 0
    _cache: dict[int, np.ndarray] = field(default_factory=dict, repr=False)

    @property
    def shape(self) -> torch.Size:
        return torch.Size([len(self), *self.frame_shape])

    @property
    def frame_shape(self) -> tuple[int, int]:
        whole = self._binned_shape()
        rows, columns = map(min, whole, self._largest or whole)
        return rows, columns

    @property
    def scan_shape(self) -> tuple[int, ...]:
        """The axes along which the file counts its frames: two for a raster."""
        return self._counts.scan

    @property
    def corner(self) -> tuple[int, int]:
        """The top and left of what `cropped` has kept."""
        sizes = zip(self._binned_shape(), self.frame_shape, self._shift, strict=True)
        top, left = (whole // 2 - kept // 2 - shift for whole, kept, shift in sizes)
        return top, left

    @property
    def binning(self) -> int:
        return self._calibration.binning

    def __len__(self) -> int:
        return len(self.numbers)

    def __repr__(self) -> str:
        return f"FrameStack({str(self._counts.path)!r}, shape={tuple(self.shape)})"

    def read(self, index: slice | Sequence[int] | np.ndarray | Tensor = slice(None)) -> Frames:
        """The frames at `index`, in its order."""
        places = self._places(index)
        shape, path = (len(places), *self._binned_shape()), self._counts.path
        needed = math.prod(shape) * (self.dtype.itemsize + 1)
        require_memory(
            needed, f"The frames of {path}", "Set `region`, `binning` or `subset`.", "cpu"
        )
        intensity = torch.empty(shape, dtype=self.dtype, device="cpu")
        valid = torch.empty(shape, dtype=torch.bool, device="cpu")
        precision = np.dtype(f"f{self.dtype.itemsize}")
        for slot, number in enumerate(self.numbers[places].tolist()):
            good, written = self._calibration.good[number], self._counts.written(number)
            good = good.copy() if written is None else good & written
            try:
                with np.errstate(over="raise"):
                    intensity[slot], valid[slot] = self._calibration(
                        self._raw(number), good, precision
                    )
            except FloatingPointError:
                raise ValueError(
                    f"Frame {number} of {path} overflows {self.dtype}. Rescale the frames."
                ) from None
        if self._level is not None:
            level = self._level[torch.from_numpy(places)]
            valid &= (level > 0) & level.isfinite()
            intensity = torch.where(valid, intensity / level, 0)
        return Frames(self._arranged(intensity), self._arranged(valid))

    def chunks(self) -> Iterator[Frames]:
        """Every frame in turn, a few megabytes at a time."""
        size = max(_CHUNK // math.prod(self.frame_shape), 1)
        return (self.read(slice(start, start + size)) for start in range(0, len(self), size))

    def mean(self) -> Frames:
        """One frame: the mean of each pixel's valid readings."""
        total = torch.zeros(1, *self.frame_shape, dtype=torch.float64, device="cpu")
        count = torch.zeros_like(total)
        for intensity, valid in self.chunks():
            total += intensity.sum(0)
            count += valid.sum(0, dtype=torch.int32)
        return Frames((total / count.clamp(min=1)).to(self.dtype), count > 0)

    def select(self, index: slice | Sequence[int] | np.ndarray | Tensor) -> "FrameStack":
        """The stack of the frames at `index`."""
        places = self._places(index)
        level = None if self._level is None else self._level[torch.from_numpy(places)]
        return replace(
            self, numbers=self.numbers[places], entries=self.entries[places], _level=level
        )

    def sample(self, most: int) -> "FrameStack":
        """The stack of at most so many frames, from all through this one."""
        return self.select(slice(None, None, -(-len(self) // most)))

    def present(self) -> "FrameStack":
        """The stack without the frames that were never written."""
        return self.select(np.flatnonzero(~np.isin(self.numbers, self._counts.missing()[0])))

    @property
    def divisor(self) -> Tensor | None:
        """What the flat field and `divided` have divided the frames by, if anything."""
        if (flat := self._calibration.flat) is None:
            return self._level
        mean = torch.from_numpy(binned(flat, self.binning) / self.binning**2).to(self.dtype)
        return self._arranged(mean if self._level is None else mean * self._level)

    def divided(self, level: Tensor) -> "FrameStack":
        """The frames over `level`, such as the empty beam; not valid where that is not positive."""
        return replace(self, _level=level.to(self.dtype).expand(len(self), *self._binned_shape()))

    def rolled(self, shift: tuple[int, int]) -> "FrameStack":
        """The frames moved down and right, with what leaves at one edge coming in at the other."""
        return replace(self, _shift=shift)

    def middle(self, size: int) -> "FrameStack":
        """At most `size` pixels a side, around the centre of each frame."""
        return replace(self, _largest=(size, size))

    def cropped(self, top: int, left: int, height: int, width: int) -> "FrameStack":
        """That part of each frame, in pixels after binning."""
        rows, columns = self._binned_shape()
        shift = rows // 2 - height // 2 - top, columns // 2 - width // 2 - left
        return replace(self, _shift=shift, _largest=(height, width))

    def matching(self, level: np.ndarray) -> np.ndarray:
        """A level or picture given in the detector's pixels, treated as the frames are."""
        if level.ndim < 2:
            return level * self.binning**2
        if level.shape[-2:] == self._counts.full_frame:
            level = level[(..., *self._counts.window)]
            if (flat := self._calibration.flat) is not None:
                level = level / np.where(flat > 0, flat, np.inf)
            return binned(
                level[self.numbers] if level.ndim == 3 and len(level) > 1 else level, self.binning
            )
        return level

    def cached(self, max_bytes: int) -> "FrameStack":
        """The same stack, which keeps up to `max_bytes` of counts in memory once they are read."""
        return replace(self, _room=max_bytes, _cache={})

    def close(self) -> None:
        """Close the file now, not when the last stack that uses it is dropped."""
        self._counts.close()

    def __enter__(self) -> "FrameStack":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _arranged(self, frames: Tensor) -> Tensor:
        """Binned frames, rolled and cut as this stack shows them."""
        if any(self._shift):
            frames = frames.roll(self._shift, (-2, -1))
        rows, columns = (
            slice(n // 2 - m // 2, n // 2 - m // 2 + m)
            for n, m in zip(frames.shape[-2:], self.frame_shape, strict=True)
        )
        return frames[..., rows, columns].contiguous()

    def _binned_shape(self) -> list[int]:
        return [(part.stop - part.start) // self.binning for part in self._counts.window]

    def _places(self, index: slice | Sequence[int] | np.ndarray | Tensor) -> np.ndarray:
        if not isinstance(index, slice):
            index = torch.as_tensor(index, device="cpu").reshape(-1).numpy()
            index = index if index.size else slice(0)
        return np.arange(len(self))[index].copy()

    def _raw(self, number: int) -> np.ndarray:
        if number in self._cache:
            return self._cache[number]
        counts = self._counts.frame(number)
        if (len(self._cache) + 1) * counts.nbytes <= self._room:
            self._cache[number] = counts
        return counts
