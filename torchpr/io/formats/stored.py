"""An array in a file, of which any part can be read."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

Box = tuple[slice, ...]  # a start and a stop along every axis


class Refusal(ValueError):
    """An error that already names its cause, as opposed to one from a format's library."""


@contextmanager
def explained(what: object) -> Iterator[None]:
    """Give one message for the many errors with which the format libraries meet a damaged file."""
    try:
        yield
    except (Refusal, PermissionError, MemoryError, Warning):
        raise
    except Exception as error:
        raise Refusal(
            f"{what} cannot be read: it is truncated, damaged or not what its name says "
            f"({type(error).__name__}: {error})."
        ) from error


class Written(NamedTuple):
    """What was written of an array: element (i, j) was if held[cells[0][i], cells[1][j]]."""

    cells: tuple[np.ndarray, ...]
    held: np.ndarray

    @classmethod
    def of_blocks(cls, held: np.ndarray, block: Sequence[int], shape: Sequence[int]) -> "Written":
        """From one flag for each block of a regular grid."""
        return cls(tuple(np.arange(n) // size for n, size in zip(shape, block, strict=True)), held)

    def over(self, index: Sequence[slice | np.ndarray]) -> np.ndarray:
        """True where written, for every combination of the indices along each axis."""
        return self.held[np.ix_(*(c[i] for c, i in zip(self.cells, index, strict=True)))]

    def transposed(self, order: Sequence[int]) -> "Written":
        return Written(tuple(self.cells[axis] for axis in order), self.held.transpose(order))


class Header(NamedTuple):
    """What a text table says of its columns, those of text included."""

    names: tuple[str, ...]  # empty if it has no header
    numeric: tuple[bool, ...]
    labels: tuple[str, ...] = ()  # its first column, if that is text


class Microscope(NamedTuple):
    """The calibration in an electron microscope's file. Pairs are along rows and columns."""

    standard: str
    voltage: float | None
    step: tuple[float, float] | None  # of the raster, in metres
    pixel: tuple[float, float] | None  # of an image, in metres
    diffraction: tuple[str, str] | None  # the pixel of a diffraction pattern, with its unit


@dataclass(frozen=True)
class Stored:
    """An array that has not been read yet.

    Attributes:
        shape: Its shape.
        kind: The type of its numbers, for people to read.
        read: Gives the values in a box, in their own type.
        grain: The shape of the least that the file can read at once.
        coverage: Finds what was written, or None if everything was.
        frames_first: Whether the format fixes that frames are counted first, or only suggests it.
        order: The axes of the scan and then of a frame, where the format has them in another order.
        standing: "declared" if the format names it as the frames, "aside" if any other array is
            more likely to be them.
        colour_axis: The axis of red, green and blue, where the format says so.
        bayer: The colour filter's pattern, likewise.
        channels: The axis of a microscope's channels and their names, likewise.
        masks: By name, the readers of the file's own masks: a window in, true where rejected out.
        unfit_masks: By name, the shapes of its masks that do not fit the frames.
        valid_range: The least and the greatest reading that the file says to trust.
        amplitudes: The file says that it holds square roots of intensities.
        counting: It comes from a detector that marks gaps with the largest number of its type.
        header: The columns of a text table.
        unit: The unit that the file gives it.
        microscope: Its calibration, from an electron microscope.
        lacking: Why frames that would follow the last one cannot be read.
        fault: Why it cannot be read. The shape is then () if unknown.
    """

    shape: tuple[int, ...]
    kind: str
    read: Callable[[Box], np.ndarray]
    grain: tuple[int, ...]
    coverage: Callable[[], Written | None] = lambda: None
    frames_first: Literal["fixed", "likely"] | None = None
    order: tuple[int, ...] | None = None
    standing: Literal["declared", "plain", "aside"] = "plain"
    colour_axis: int | None = None
    bayer: str | None = None
    channels: tuple[int, tuple[str, ...]] | None = None
    masks: dict[str, Callable[[Box], np.ndarray]] = field(default_factory=dict)
    unfit_masks: dict[str, tuple[int, ...]] = field(default_factory=dict)
    valid_range: tuple[float | None, float | None] = (None, None)
    amplitudes: bool = False
    counting: bool = False
    header: Header | None = None
    unit: str = ""
    microscope: Microscope | None = None
    lacking: str = ""
    fault: str = ""

    def load(self) -> np.ndarray:
        return self.read(tuple(slice(0, n) for n in self.shape))

    def transposed(self, order: Sequence[int] | None = None) -> "Stored":
        """With its axes in `order`: by default reversed, for formats that store columns first."""
        axes = list(reversed(range(len(self.shape))) if order is None else order)
        back = np.argsort(axes).tolist()
        return replace(
            self,
            shape=tuple(self.shape[axis] for axis in axes),
            grain=tuple(self.grain[axis] for axis in axes),
            read=lambda box: self.read(tuple(box[axis] for axis in back)).transpose(axes),
            coverage=lambda: (found := self.coverage()) and found.transposed(axes),
        )

    def at(self, axis: int, index: int) -> "Stored":
        """The part at one index of an axis, without that axis."""

        def without(values: tuple[Any, ...]) -> tuple[Any, ...]:
            return values[:axis] + values[axis + 1 :]

        def read(box: Box) -> np.ndarray:
            return self.read((*box[:axis], slice(index, index + 1), *box[axis:])).squeeze(axis)

        def coverage() -> Written | None:
            if (found := self.coverage()) is None:
                return None
            return Written(without(found.cells), found.held.take(found.cells[axis][index], axis))

        shape, grain = without(self.shape), without(self.grain)
        return replace(self, shape=shape, grain=grain, read=read, coverage=coverage)


Catalog = dict[str, Stored]


def unreadable(fault: str, shape: tuple[int, ...] = ()) -> Stored:
    """An array that is listed, and refused once it is chosen."""

    def refuse(box: Box) -> np.ndarray:
        raise Refusal(fault)

    return Stored(shape, "unreadable", refuse, shape, fault=fault)


def whole(shape: Sequence[int], kind: object, load: Callable[[], np.ndarray]) -> Stored:
    """An array that can only be read all at once."""
    once = functools.cache(load)
    return Stored(tuple(shape), str(kind), lambda box: np.asarray(once()[box]), tuple(shape))


def in_memory(values: np.ndarray) -> Stored:
    return whole(values.shape, values.dtype.name, lambda: values)


def paged(
    shape: Sequence[int], kind: object, page: Callable[[int], np.ndarray], page_axes: int = 2
) -> Stored:
    """An array whose last axes are pages, which are read one at a time by their number."""
    counts, page_shape = tuple(shape[:-page_axes]), tuple(shape[-page_axes:])

    def read(box: Box) -> np.ndarray:
        ranges = [range(part.start, part.stop) for part in box[: len(counts)]]
        numbers = (
            int(np.ravel_multi_index(i, counts)) if i else 0 for i in itertools.product(*ranges)
        )
        pages = np.stack([page(n)[box[len(counts) :]].copy() for n in numbers])
        return pages.reshape((*map(len, ranges), *pages.shape[1:]))

    return Stored(tuple(shape), str(kind), read, (1,) * len(counts) + page_shape)


def raw(shape: Sequence[int], dtype: np.dtype, fetch: Callable[[int, int], bytes]) -> Stored:
    """Numbers that lie row after row. `fetch` takes an offset and a size in bytes."""
    page_shape = tuple(shape[-2:])
    size = math.prod(page_shape) * dtype.itemsize

    def page(number: int) -> np.ndarray:
        return np.frombuffer(fetch(number * size, size), dtype).reshape(page_shape)

    if len(shape) <= 2:
        return whole(shape, dtype.name, lambda: page(0).copy())
    return paged(shape, dtype.name, page)


def joined(parts: Sequence[Stored]) -> Stored:
    """Stacks of frames, one after another."""
    ends = np.cumsum([part.shape[0] for part in parts]).tolist()
    shape = (ends[-1], *parts[0].shape[1:])

    def read(box: Box) -> np.ndarray:
        first, last = box[0].start, box[0].stop
        return np.concatenate([
            part.read((slice(max(first, start) - start, min(last, end) - start), *box[1:]))
            for part, start, end in zip(parts, [0, *ends], ends, strict=False)
            if start < last and first < end
        ])  # fmt: skip

    def coverage() -> Written | None:
        found = [part.coverage() for part in parts]
        if not any(found):
            return None
        complete = [
            each.held[each.cells[0]].all(axis=(1, 2)) if each else np.ones(part.shape[0], bool)
            for part, each in zip(parts, found, strict=True)
        ]
        return Written.of_blocks(np.concatenate(complete)[:, None, None], (1, *shape[1:]), shape)

    return Stored(shape, parts[0].kind, read, parts[0].grain, coverage, frames_first="fixed")


def stacked(parts: Sequence[Stored], counts: tuple[int, ...] | None = None) -> Stored:
    """Frames that are stored one by one, as a stack of shape `counts`: by default, in a row."""
    first, counts = parts[0], counts or (len(parts),)
    stack = paged((*counts, *first.shape), first.kind, lambda n: parts[n].load(), len(first.shape))
    colours = None if first.colour_axis is None else first.colour_axis + len(counts)
    return replace(stack, frames_first="fixed", colour_axis=colours, bayer=first.bayer)
