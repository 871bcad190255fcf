"""The plan of the kernel's FFT along one axis: radices, twiddles, and where each pixel ends up."""

import ctypes
import functools
import math

_MAX_STAGES = 16  # as in fourier.h
_LONGEST = 2**20  # which keeps a plan within that


class Axis(ctypes.Structure):
    """The `Axis` of fourier.h."""

    _fields_ = (
        ("size", ctypes.c_int64),
        ("stages", ctypes.c_int64),
        ("radix", ctypes.c_int64 * _MAX_STAGES),
        ("span", ctypes.c_int64 * (_MAX_STAGES + 1)),
        ("twiddles", ctypes.POINTER(ctypes.c_float) * _MAX_STAGES),
        ("pixel", ctypes.POINTER(ctypes.c_int32)),
        ("slot", ctypes.POINTER(ctypes.c_int32)),
    )


def is_smooth(size: int) -> bool:
    """Whether the kernel transforms this length: one with no prime factors but 2, 3 and 5."""
    return 1 < size <= _LONGEST and 30**20 % size == 0


@functools.lru_cache(maxsize=64)
def plan(size: int, pixels: int, offset: int, inverse: bool) -> Axis:
    """For a detector whose pixel i sees entry i + `offset` of the transform.

    The inverse FFT is the forward one read backwards, so it too only moves the pixels.
    """
    radices = _radices(size)
    axis = Axis(size, len(radices))
    axis.span[0] = span = size
    for stage, radix in enumerate(radices):
        turns = [j * k / span for j in range(span // radix) for k in range(1, radix)]
        pairs = [part(-math.tau * turn) for turn in turns for part in (math.cos, math.sin)]
        span //= radix
        axis.radix[stage], axis.span[stage + 1] = radix, span
        if span > 1:
            axis.twiddles[stage] = (ctypes.c_float * len(pairs))(*pairs)

    frequencies = [0]  # at each slot, with their digits reversed
    for radix in reversed(radices):
        frequencies = [k + radix * rest for k in range(radix) for rest in frequencies]
    seen = [((-k if inverse else k) - offset) % size for k in frequencies]
    axis.pixel = (ctypes.c_int32 * size)(*(i if i < pixels else -1 for i in seen))
    axis.slot = (ctypes.c_int32 * size)(*sorted(range(size), key=seen.__getitem__))
    return axis


def _radices(size: int) -> list[int]:
    """Eights at both ends: the first stage is the farthest from cache, the last has no twiddles."""
    twos = (size & -size).bit_length() - 1
    fours = min(-twos % 3, twos // 2)
    eights, pair = divmod(twos - 2 * fours, 3)
    odd = [p for p in (5, 3) for power in range(1, 14) if size % p**power == 0]
    return [8] * (eights - 1) + odd + [2] * pair + [4] * fours + [8] * min(eights, 1)
