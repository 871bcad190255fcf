"""The order of a folder's images, from the numbers in their names."""

import itertools
import math
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from torchpr.io.formats.stored import Refusal
from torchpr.io.units import METRES, plain_unit

_SCALES = METRES | {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_UNIT = rf" ?(?:{'|'.join(_SCALES)})(?![a-z])"
_NUMBER = re.compile(
    r"(?P<sign>[-+−]?)(?P<whole>\d+)"
    # 12.30.45 is three numbers. A comma or a p is a decimal point only before a unit.
    rf"(?:(?:\.(?!\d+\.\d)|[,p](?=\d+{_UNIT}))(?P<fraction>\d+))?"
    rf"(?P<power>e[-+]\d+)?(?P<unit>{_UNIT})?"
)
_LISTED = 10  # missing numbers in a warning


def in_order(files: Sequence[Path]) -> list[Path]:
    """One series, by value: 2 before 10, -20um before -5um, 0.125mm before 0.25mm."""
    folder, stems = files[0].parent, [plain_unit(file.stem) for file in files]
    series = Counter(
        _NUMBER.sub("*", stem) + file.suffix.lower()
        for stem, file in zip(stems, files, strict=True)
    )
    if len(series) > 1:
        choices = ", ".join(f"{name!r} ({count})" for name, count in series.most_common(10))
        raise Refusal(f"{folder} holds several series of images. Set `key` to one of: {choices}.")
    slots = list(zip(*(list(_NUMBER.finditer(stem)) for stem in stems), strict=True))
    columns = [column for slot in slots for column in _values(slot)]
    ordered: dict[tuple[Any, ...], Path] = {}
    for index, file in enumerate(files):
        if (other := ordered.setdefault(tuple(column[index] for column in columns), file)) != file:
            raise Refusal(
                f"{other.name} and {file.name} in {folder} have the same number. "
                "Rename or remove one."
            )
    if gaps := _gaps([column for column in columns if len(set(column)) > 1]):
        listed = ", ".join(gaps[:_LISTED]) + (", …" if gaps[_LISTED:] else "")
        warnings.warn(
            f"The numbered images in {folder} have a gap: number {listed} is missing. "
            f"The {len(files)} that are there are read in a row.",
            stacklevel=1,
        )
    return [ordered[numbers] for numbers in sorted(ordered)]


def _values(slot: Sequence[re.Match[str]]) -> list[list[Any]]:
    """What one place in the names counts (ints) or measures (decimals), for every file."""
    before = slot[0].string[: slot[0].start()]
    # A hyphen that every name has, straight after a word or a number, only joins them.
    signed = len({number["sign"] for number in slot}) > 1 or not before[-1:].isalnum()
    signs = [-1 if signed and number["sign"] in ("-", "−") else 1 for number in slot]
    wholes = [sign * int(number["whole"]) for sign, number in zip(signs, slot, strict=True)]
    fractions = [number["fraction"] or "" for number in slot]
    if not any(number["unit"] or number["power"] for number in slot):
        if not any(fractions):
            return [wholes]
        shortest = min(map(len, fractions))
        if shortest and any(len(f) > shortest and f.endswith("0") for f in fractions):
            return [wholes, list(map(int, fractions))]  # 1.9, 1.10: nobody measures so
    return [[
        sign
        * Decimal(f"{number['whole']}.{fraction}0{number['power'] or ''}")
        * Decimal(str(_SCALES.get((number["unit"] or "").strip(), 1)))
        for sign, number, fraction in zip(signs, slot, fractions, strict=True)
    ]]  # fmt: skip


def _gaps(columns: list[list[Any]]) -> list[str]:
    """The numbers that a counter skips, or that are missing from a grid of counters."""
    if not columns or not isinstance(columns[0][0], int):
        return []
    count = len(columns[0])
    if len(set(columns[0])) == count:  # later numbers only describe the frame
        columns = columns[:1]
    axes = [_counted(column) for column in columns]
    if math.prod(map(len, axes)) > 2 * count + _LISTED:  # no counter, but a time or the like
        return []
    missing = set(itertools.product(*axes)) - set(zip(*columns, strict=True))
    return ["/".join(map(str, numbers)) for numbers in sorted(missing)]


def _counted(column: list[Any]) -> Sequence[Any]:
    """Every value that a counter with these values would have taken."""
    values = sorted(set(column))
    steps = [after - before for before, after in itertools.pairwise(values)]
    step = min(steps)
    steady = step == 1 or 2 * steps.count(step) > len(steps)
    if isinstance(step, int) and steady and not any(each % step for each in steps):
        return range(values[0], values[-1] + 1, step)
    return values
