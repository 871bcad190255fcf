"""What a file can say about its experiment, and the readers of single quantities."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from torchpr.io.formats.hdf5 import unit_of
from torchpr.io.units import METRES, length_unit, plain_unit

_STEADY = 0.01  # the most that a quantity recorded for each frame may vary, and count as one


@dataclass(frozen=True)
class Geometry:
    """Lengths are in metres, arrays are named by their key, and what the file lacks is None.

    Attributes:
        standard: The name of the file's layout.
        wavelength: λ.
        pixel: The detector's pitch along rows and columns; for a microscope, that at the sample.
        distance: From the sample to the detector.
        positions: The scan or the LEDs: a table, or an array for each of its columns.
        unit: That of the positions, unless they carry their own.
        axes: Where each column of the positions points in the frame.
        rotation: By how many degrees the positions must then be turned.
        height: From a microscope's LEDs to its sample.
        na: Its numerical aperture.
        dark: Frames taken with no light.
        probe: The illumination.
        mask: The detector's bad pixels.
        frames: Their number.
    """

    standard: str
    wavelength: float | None = None
    pixel: tuple[float, float] | None = None
    distance: float | None = None
    positions: str | list[str] | None = None
    unit: str | None = None
    axes: list[str] | None = None
    rotation: float = 0.0
    height: float | None = None
    na: float | None = None
    dark: str | None = None
    probe: str | None = None
    mask: str | None = None
    frames: int = 0


def datasets(groups: Iterable[Any], *names: str) -> list[Any]:
    """The numbers under each of `names` in each of `groups`."""
    found = (group.get(name) for group in groups for name in names)
    return [d for d in found if isinstance(d, h5py.Dataset) and d.dtype.kind in "iuf" and d.size]


def metres_in(unit: str) -> float | None:
    """The size of a unit of length. With none given, lengths are in metres."""
    if plain_unit(unit).startswith(("angstr", "ångstr")) or plain_unit(unit) in ("a", "å"):
        return 1e-10
    return METRES.get(length_unit(unit or "m") or "")


def quantity(
    candidates: Iterable[Any], scale_of: Callable[[str], float | None] = metres_in
) -> float | None:
    """The first usable value among some datasets, in SI units."""
    for dataset in candidates:
        values, scale = np.ravel(dataset[()]), scale_of(unit_of(dataset))
        middle = np.median(values)
        if scale is None:
            fault = f"is in the unknown unit {unit_of(dataset)!r}"
        elif not 0 < middle < np.inf:  # zero and NaN stand for "not recorded"
            continue
        elif np.ptp(values) > _STEADY * middle:
            fault = f"varies from {values.min():g} to {values.max():g}"
        else:
            return float(str(middle)) * scale  # as single precision prints it: 5.5e-05
        warnings.warn(f"{dataset.name} {fault}, and is not used.", stacklevel=1)
    return None
