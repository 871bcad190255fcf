"""The numbers with which detectors mark gaps and dead pixels, told apart from true readings."""

from typing import NamedTuple

import numpy as np

_NEGATIVE = (-1, -2)  # Pilatus: a gap, a dead pixel
_FULL = (2**32 - 1, 2**32 - 2)  # the same two, in an unsigned 32-bit counter
_CHANCE = 0.01  # the most pixels that noise may be expected to pass off as marked
_STRAYS = (
    0.25  # marks that move, for each that stays, in a detector that gives no negative readings
)


class Marks(NamedTuple):
    """The values that are marks wherever they occur, and the pixels that are marked throughout."""

    values: tuple[int, ...]
    pixels: np.ndarray


def find_marks(sample: np.ndarray, *, counting: bool) -> Marks:
    """Judge from some frames of a stack. A mark stays in its place, and a reading moves about."""
    values: tuple[int, ...] = ()
    pixels = np.zeros(sample.shape[1:], bool)
    kind = sample.dtype.kind
    if kind == "b":
        return Marks(values, pixels)
    top = np.iinfo(sample.dtype).max if kind in "iu" else 0
    if kind == "u" and sample.itemsize >= 4:
        values = tuple({*_FULL, top, top - 1})
    elif counting and top:
        values = (top,)
    elif sample.itemsize > 1:  # a camera's full scale is a reading, unless it never changes
        full = [top, _FULL[0]] if top else [_FULL[0], _FULL[0] + 1]  # as single precision rounds it
        steady = np.asarray(np.isin(sample, full).all(axis=0))
        pixels |= steady if len(sample) > 2 else _lines(steady)
    if kind == "u":
        return Marks(values, pixels)

    marked = np.isin(sample, _NEGATIVE)
    steady = (marked & (sample == sample[0])).all(axis=0)
    moving = ((sample < 0) & ~steady).sum()
    only_marks = not ((sample < 0) & ~marked).any()
    if only_marks and steady.any() and moving <= _STRAYS * len(sample) * steady.sum():
        return Marks((*values, *_NEGATIVE), pixels)
    by_chance = (moving / sample.size) ** len(sample) * steady.size
    return Marks(values, pixels | (steady if by_chance < _CHANCE else _lines(steady)))


def _lines(flags: np.ndarray) -> np.ndarray:
    """The whole rows and columns among `flags`."""
    return np.logical_or(flags.all(axis=0), flags.all(axis=1, keepdims=True))
