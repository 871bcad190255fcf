"""The plan of the kernel's FFT: radices, twiddles, and where each pixel ends up.

The kernel transforms down the columns of a frame and then across its rows. A volume's planes lie
one under another, so the way down transforms two axes in turn. A 1-D signal is folded into rows,
with twiddles between the two ways.
"""

import array
import ctypes
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torchpr.kernels.optics import Shape, picture

_MAX_STAGES = 16  # as in fourier.h
_LONGEST = 2**20  # which keeps a plan within that
_ODD_PRIMES = (13, 11, 7, 5, 3)
_BLOCK = 16  # rows whose entries lie together in a folded signal's tables: the widest vector


class Axis(ctypes.Structure):
    """The `Axis` of fourier.h."""

    _fields_ = (
        ("size", ctypes.c_int64),
        ("stages", ctypes.c_int64),
        ("radix", ctypes.c_int64 * _MAX_STAGES),
        ("span", ctypes.c_int64 * (_MAX_STAGES + 1)),
        ("twiddles", ctypes.POINTER(ctypes.c_float) * _MAX_STAGES),
        ("pixels", ctypes.c_int64),
        *((name, ctypes.POINTER(ctypes.c_int32)) for name in ("pixel", "slot", "lit", "seen")),
    )


class Side(NamedTuple):
    """One axis of a transform. Pixel i of a spectrum is entry i + `offset` of the transform."""

    size: int
    lit: int  # pixels of the mask, after which come zeros
    seen: int  # pixels of the frame
    pixels: int  # of a spectrum: the frame, or the filter if there is one
    offset: int = 0


class Plan(NamedTuple):
    """What the `Job` of job.h needs to know of a transform."""

    down: Axis
    across: Axis
    folding: Any
    order: Any
    mask: tuple[int, int]  # its rows and columns, as the kernel sees them
    width: int  # of a frame's rows


def is_smooth(size: int) -> bool:
    """Whether the kernel transforms this length: one with no prime factor above 13."""
    return 1 < size <= _LONGEST and (2 * math.prod(_ODD_PRIMES)) ** 20 % size == 0


@functools.lru_cache(maxsize=256)
def obstacle(shape: Shape, window: Shape, frame: Shape, filtered: bool) -> str | None:
    """Why the kernel has no plan for a transform from `window` to `frame`, if it has none."""
    if 1 in shape:
        return f"a transform of {shape} has a side of 1; leave that axis out"
    if max(math.prod(shape[:-1]), shape[-1]) > _LONGEST:
        return f"a transform of {shape} has over {_LONGEST} rows or columns"
    if not all(map(is_smooth, shape)):
        return f"a side of {shape} has a prime factor above 13"
    if len(shape) == 1 and not _row_length(shape[0], window[0], frame[0] * filtered):
        return (
            f"it splits a 1-D transform into equal rows, and {shape[0]} is prime or shares no "
            "factor with the length before a Pad or after a Crop"
        )
    return None


def real_obstacle(size: int) -> str | None:
    """The same for a real transform, which is a complex one of half the size."""
    fits = size % 2 == 0 and is_smooth(size // 2)
    return None if fits else f"an FFT of {size} is odd, below 4, or has a prime factor above 13"


@functools.lru_cache(maxsize=64)
def plan(
    shape: Shape, window: Shape, frame: Shape, offset: Shape, inverse: bool, filtered: bool
) -> Plan:
    """The inverse FFT is the forward one read backwards, so it too only moves the pixels."""
    pixels = shape if filtered else frame
    sides = list(map(Side, shape, window, frame, pixels, offset or (0,) * len(shape)))
    if len(sides) > 1:
        down, across = axis(sides[:-1], inverse), axis(sides[-1:], inverse)
        return Plan(down, across, None, None, picture(window), frame[-1])

    (side,) = sides
    width = _row_length(side.size, side.lit, side.seen * filtered)
    height = side.size // width
    down = axis([Side(height, side.lit // width, side.seen // width, height)])
    rows, columns = _frequencies(height), _frequencies(width)
    folding, order = [], []
    for first in range(0, height, _BLOCK):
        block = rows[first : first + _BLOCK]
        rest = _BLOCK - len(block)
        for n, column in enumerate(columns):
            for part in (math.cos, math.sin):
                folding += [part(-math.tau * k * n / side.size) for k in block] + [0] * rest
            order += [_pixel(k + height * column, side, inverse) for k in block] + [-1] * rest
    across = axis([Side(width, width, width, width)])
    return Plan(down, across, _floats(folding), _integers(order), (side.lit // width, width), width)


def axis(sides: Sequence[Side], inverse: bool = False) -> Axis:
    """The plan for these axes of a transform, as one flattened axis."""
    span = size = math.prod(side.size for side in sides)
    made = Axis(size, 0, pixels=math.prod(side.pixels for side in sides))
    made.span[0] = size
    for side in sides:
        inner = span // side.size  # entries that share a twiddle, since they differ in later axes
        for radix in _radices(side.size):
            places, length = range(span // radix), span // inner
            turns = [j // inner * k / length for j in places for k in range(1, radix)]
            span //= radix
            if span > inner:
                pairs = (part(-math.tau * turn) for turn in turns for part in (math.cos, math.sin))
                made.twiddles[made.stages] = _floats(pairs)
            made.radix[made.stages], made.span[made.stages + 1] = radix, span
            made.stages += 1

    spectra = [[_pixel(k, side, inverse) for k in _frequencies(side.size)] for side in sides]
    pixel = _flattened(spectra, [side.pixels for side in sides])
    made.pixel = _integers(pixel)
    made.slot = _integers(sorted((k for k in range(size) if pixel[k] >= 0), key=pixel.__getitem__))
    for name in ("lit", "seen"):
        counts = [getattr(side, name) for side in sides]
        corner = [[*range(n), *[-1] * (s.size - n)] for n, s in zip(counts, sides, strict=True)]
        setattr(made, name, _integers(_flattened(corner, counts)))
    return made


def _radices(size: int) -> list[int]:
    """Eights at both ends: the first stage is the farthest from cache, the last has no twiddles."""
    twos = (size & -size).bit_length() - 1
    fours = min(-twos % 3, twos // 2)
    eights, pair = divmod(twos - 2 * fours, 3)
    odd = [p for p in _ODD_PRIMES for power in range(1, 14) if size % p**power == 0]
    return [8] * (eights - 1) + odd + [2] * pair + [4] * fours + [8] * min(eights, 1)


def _frequencies(size: int) -> list[int]:
    """The frequency at each slot of a finished transform: its digits are reversed."""
    frequencies = [0]
    for radix in reversed(_radices(size)):
        frequencies = [k + radix * rest for k in range(radix) for rest in frequencies]
    return frequencies


def _pixel(frequency: int, side: Side, inverse: bool) -> int:
    pixel = ((-frequency if inverse else frequency) - side.offset) % side.size
    return pixel if pixel < side.pixels else -1


def _flattened(indices: Sequence[Sequence[int]], sizes: Sequence[int]) -> list[int]:
    """The flat index of every combination of these, and −1 where any of them is −1."""
    flat = [0]
    for each, size in zip(indices, sizes, strict=True):
        flat = [i * size + j if min(i, j) >= 0 else -1 for i, j in itertools.product(flat, each)]
    return flat


def _row_length(size: int, *lengths: int) -> int:
    """Of the fold that has whole rows in each of `lengths`, and fills the vectors best; or 0."""
    common = math.gcd(size, *lengths)
    widths = [n for n in range(2, min(common, size // 2, 1024) + 1) if common % n == 0]

    def cost(width: int) -> tuple[int, int]:
        padded = math.prod(-(-n // _BLOCK) for n in (width, size // width))
        return padded, width + size // width

    return min(widths, key=cost, default=0)


def _floats(values: Iterable[float]) -> Any:
    table = array.array("f", values)
    return (ctypes.c_float * len(table)).from_buffer(table)


def _integers(values: Iterable[int]) -> Any:
    table = array.array("i", values)
    return (ctypes.c_int32 * len(table)).from_buffer(table)
