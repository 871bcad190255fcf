"""A camera's counts, fetched from their file a few frames at a time, in their own type."""

import math
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from torchpr.io.formats.sizes import require_frames
from torchpr.io.formats.stored import Box, Refusal, Stored, Written, explained
from torchpr.io.selection import Selection

Window = tuple[slice, slice]  # rows and columns

_SLAB = 2**26  # numbers read at once from a file that cannot give single frames
_IN_MEMORY = 2**29  # bytes of such a file that are unpacked in memory; more go to a temporary file
_DEEPEST = 2  # frames that may be decoded for the sake of one


def frames_first(stored: Stored, axis: str | None, selection: Selection, path: object) -> Stored:
    """The array with the frames' rows and columns as its last axes."""
    if stored.order and axis is None:
        stored = replace(stored.transposed(stored.order), frames_first="fixed")
    shape = stored.shape
    if len(shape) == 1 and selection.count == 1:  # a vector of measurements
        row = replace(stored, shape=(1, *shape), grain=(1, *stored.grain))
        found = stored.coverage()
        written = found and Written((np.zeros(1, int), *found.cells), found.held[None])
        return replace(row, read=lambda box: stored.read(box[1:])[None], coverage=lambda: written)
    if len(shape) < 2:
        raise ValueError(f"{path} holds an array of shape {shape}, but a frame has two axes.")
    if axis not in ("first", "last", None):
        raise ValueError(f"`frame_axis` must be 'first' or 'last', not {axis!r}.")
    layouts = {"first": stored, "last": stored.transposed([*range(2, len(shape)), 0, 1])}
    counts = {name: math.prod(layout.shape[:-2]) for name, layout in layouts.items()}
    described = " or ".join(
        f"'{name}' ({counts[name]} frames of {layout.shape[-2]}×{layout.shape[-1]})"
        for name, layout in layouts.items()
    )
    if coloured := len(shape) > 3 and 3 in shape[1:]:
        described += ". If the axis of 3 holds colours, set `channel`"
    if axis is not None:
        fitting = [axis]
    elif len(shape) == 2 or stored.frames_first == "fixed":
        fitting = ["first"]
    else:
        fitting = list(layouts)
    likely, count = counts[fitting[0]], selection.count
    exact = [name for name in fitting if count in (None, counts[name])]
    require_frames(min(counts[name] for name in exact or fitting), path)
    if stored.lacking:
        selection.require_present(likely, stored.lacking)
    clear = len(fitting) == 1 or stored.frames_first
    fitting = exact or [
        name for name in fitting[: 1 if clear else 2] if selection.accepts(counts[name])
    ]
    if not fitting:
        if len(shape) == 2:
            held = "one frame."
        elif clear and count not in counts.values() and not coloured:
            held = f"{likely}. {selection.advice(likely)}"
        else:
            held = f"an array that `frame_axis` reads as {described}."
            if count not in counts.values():
                held += " If some frames are extra or lacking, say which with `subset` or `skip`."
        raise ValueError(f"The instrument takes {count} frames, but {path} holds {held}")
    if len(fitting) > 1 and not stored.frames_first:
        raise ValueError(f"The frame axis of {path} is unclear. Set `frame_axis` to {described}.")
    return layouts[fitting[0]]


class Counts:
    """The window of some of an array's frames. It closes `resources` once it is dropped."""

    def __init__(
        self,
        stored: Stored,
        numbers: np.ndarray,
        window: Window,
        path: object,
        resources: ExitStack,
    ) -> None:
        self.path, self.window, self.full_frame = path, window, stored.shape[-2:]
        self.close = weakref.finalize(self, resources.close)
        self._stored, self._resources = stored, resources
        self.scan = stored.shape[:-2]  # two scan axes are counted row by row
        with explained(path):
            self._coverage: Written | None = stored.coverage()
        self._unpacked: Callable[[int], np.ndarray] | None = None
        if math.prod(map(min, stored.grain[:-2], self.scan)) > _DEEPEST:
            self._unpacked = self._unpack(np.unique(numbers))

    def frame(self, number: int) -> np.ndarray:
        """One frame, by its number in the file."""
        if (written := self.written(number)) is not None and not written.any():
            return np.zeros(written.shape, np.uint8)
        return self._unpacked(number) if self._unpacked else self._run(number, 1)[0]

    def written(self, number: int) -> np.ndarray | None:
        """False at the pixels of a frame that the file never got; None if it got them all."""
        if self._coverage is None:
            return None
        return self._coverage.over(self._box(number, 1))[(0,) * len(self.scan)]

    def missing(self) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the frames that were never written, and of those written in part."""
        if self._coverage is None:
            return np.arange(0), np.arange(0)
        cells, held = self._coverage
        shares = held[np.ix_(*cells[:-2])].reshape(-1, math.prod(held.shape[-2:])).sum(1)
        # What no frame has is a gap between a detector's modules.
        return np.flatnonzero(shares == 0), np.flatnonzero((shares > 0) & (shares < shares.max()))

    def _box(self, first: int, count: int) -> Box:
        if not self.scan:
            return self.window
        *outer, inner = map(int, np.unravel_index(first, self.scan))
        return (*(slice(i, i + 1) for i in outer), slice(inner, inner + count), *self.window)

    def _run(self, first: int, count: int) -> np.ndarray:
        """Consecutive frames of one line of the scan."""
        with explained(f"Frame {first} of {self.path}" if count == 1 else self.path):
            values = self._stored.read(self._box(first, count))
        if values.dtype.kind == "c":
            raise Refusal(f"{self.path} holds complex numbers, which a camera does not record.")
        return values.reshape(count, *values.shape[-2:])

    def _slabs(self, numbers: np.ndarray) -> Iterator[np.ndarray]:
        """The frames with these ascending numbers, from few large reads."""
        depth = max(_SLAB // math.prod(part.stop - part.start for part in self.window), 1)
        grain, line = self._stored.grain[-3], self.scan[-1]
        depth = depth // grain * grain or depth
        slab = numbers // line * line + numbers % line // depth
        for run in np.split(numbers, np.flatnonzero(np.diff(slab)) + 1):
            yield self._run(int(run[0]), int(run[-1] - run[0]) + 1)[run - run[0]]

    def _unpack(self, numbers: np.ndarray) -> Callable[[int], np.ndarray]:
        """Copy the frames once to where each can be read alone."""
        store = self._resources.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY))  # noqa: SIM115
        for slab in self._slabs(numbers):
            try:
                if len(numbers) * slab[0].nbytes > _IN_MEMORY:
                    store.rollover()
                store.write(np.ascontiguousarray(slab).data)
                store.flush()
            except OSError as error:
                raise Refusal(
                    f"{self.path} cannot be read a frame at a time, and unpacking it in "
                    f"{tempfile.gettempdir()} failed ({error.strerror}). Point TMPDIR at a disk "
                    f"with {len(numbers) * slab[0].nbytes / 2**30:.1f} GiB free."
                ) from None
        shape, dtype, size = slab.shape[1:], slab.dtype, slab[0].nbytes

        def frame(number: int) -> np.ndarray:
            store.seek(int(np.searchsorted(numbers, number)) * size)
            return np.frombuffer(store.read(size), dtype).reshape(shape)

        return frame


def listed(numbers: Sequence[int] | np.ndarray) -> str:
    """Ascending frame numbers in words.

    >>> listed([0, 3, 4, 5, 8, 9]), listed([2])
    ('frames 0, 3 to 5, 8, 9', 'frame 2')
    """
    runs = np.split(np.asarray(numbers), np.flatnonzero(np.diff(numbers) > 1) + 1)
    words = [f"{r[0]} to {r[-1]}" if len(r) > 2 else ", ".join(map(str, r)) for r in runs[:12]]
    more = f", … ({len(numbers)} in all)" if runs[12:] else ""
    return f"frame{'s' * (len(numbers) > 1)} {', '.join(words)}{more}"
