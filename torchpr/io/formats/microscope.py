"""What an electron microscope's file says of the axes of an array, and of its beam."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from torchpr.io.formats.stored import Microscope, Stored
from torchpr.io.units import RADIANS, metres_in, per_metre, plain_unit

_MOST_KILOVOLTS = 3000  # a larger number is in volts


class Axis(NamedTuple):
    """The step along an axis."""

    scale: float = 1.0
    unit: str = ""

    def is_set(self) -> bool:
        """Software that knows no scale writes 0 or 1, often with a unit."""
        return bool(self.unit) and 0 < abs(self.scale) < math.inf and self.scale != 1

    def in_diffraction(self) -> bool:
        return plain_unit(self.unit) in RADIANS or per_metre(self.unit) is not None

    def metres(self) -> float | None:
        size = self.is_set() and metres_in(self.unit)
        return float(f"{abs(self.scale) * size:.7g}") if size else None

    def diffraction(self) -> str | None:
        """As a config writes it."""
        if not (self.is_set() and self.in_diffraction()):
            return None
        size = per_metre(self.unit)
        if size is None:
            return f"{abs(self.scale) * RADIANS[plain_unit(self.unit)] * 1e3:.7g} mrad"
        return f"{abs(self.scale) * size * 1e-10:.7g} 1/Å"


def calibrated(
    stored: Stored,
    standard: str,
    axes: Sequence[Axis],
    *,
    voltage: Any = None,
    order: tuple[int, ...] | None = None,
) -> Stored:
    """The array with its calibration. `order` takes its axes to the scan's and then the frame's."""
    axes = [axes[index] for index in order] if order else axes
    *scan, rows, columns = axes
    microscope = Microscope(
        standard,
        voltage=_volts(voltage),
        step=_both(*(axis.metres() for axis in scan)) if len(scan) == 2 else None,
        pixel=_both(rows.metres(), columns.metres()),
        diffraction=_both(rows.diffraction(), columns.diffraction()),
    )
    return replace(stored, microscope=microscope, order=order)


def detector_first(axes: Sequence[Axis]) -> bool:
    """Whether the units show that a 4-D array is a picture of the scan for each detector pixel."""
    return [axis.in_diffraction() for axis in axes] == [True, True, False, False]


def _both(first: Any, second: Any) -> Any:
    return None if first is None or second is None else (first, second)


def _volts(value: Any) -> float | None:
    """Files give volts or kilovolts, as a number or as text."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    volts = number if number > _MOST_KILOVOLTS else 1e3 * number
    return float(f"{volts:.7g}") if 1e3 <= volts <= 1e3 * _MOST_KILOVOLTS else None
