"""What a file can say about its experiment, and the readers of single quantities."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from torchpr.io.formats.hdf5_coverage import read_box
from torchpr.io.formats.hdf5_detector import groups_of_class, unit_of
from torchpr.io.formats.sizes import MAX_FRAMES, require_room, require_size
from torchpr.io.formats.stored import Microscope
from torchpr.io.units import RADIANS, metres_in, plain_unit

TILT = math.radians(3)  # of the sample or the detector: less changes lengths by about 0.1%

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
        masks: The detector's bad pixels.
        saturation: The greatest reading that is valid.
        amplitudes: The frames hold square roots of intensities.
        frames: Their number.
        microscope: The calibration of an electron microscope.
        raster: The lines and positions of its scan.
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
    masks: tuple[str, ...] = ()
    saturation: float | None = None
    amplitudes: bool = False
    frames: int = 0
    microscope: Microscope | None = None
    raster: tuple[int, ...] | None = None


def not_modelled(item: Any, what: str, advice: str = "") -> None:
    """Warn of something that a file says and the models leave out."""
    warnings.warn(
        f"{item.name} in {item.file.filename} {what}. That is not modelled. {advice}".strip(),
        stacklevel=1,
    )


def check_angle(dataset: Any, meaning: str, advice: str) -> None:
    """Warn of an angle that the models take to be 0 or 180°, if it is not."""
    angles = np.nan_to_num(numbers_in(dataset)).ravel() * (radians_in(unit_of(dataset)) or 1)
    if abs(math.sin(worst := angles[np.abs(np.sin(angles)).argmax()])) > math.sin(TILT):
        not_modelled(dataset, f"says that {meaning} by {math.degrees(worst):.3g}°", advice)


def members(groups: Iterable[Any], nexus_class: str) -> list[Any]:
    return [member for group in groups for member in groups_of_class(group, nexus_class)]


def datasets(groups: Iterable[Any], *names: str, kinds: str = "iuf") -> list[Any]:
    """The numbers under each of `names` in each of `groups`."""
    found = (group.get(name) for group in groups for name in names)
    return [d for d in found if isinstance(d, h5py.Dataset) and d.dtype.kind in kinds and d.size]


def numbers_in(dataset: Any) -> np.ndarray:
    """The values of a field, which has at most a few for each frame. NaN where not finite."""
    what, advice = f"{dataset.name} in {dataset.file.filename}", "Split the scan."
    require_size(dataset.shape, 6 * MAX_FRAMES, what, advice)
    require_room(32 * dataset.size, what, advice)
    values = read_box(dataset).astype(float)
    return np.where(np.isfinite(values), values, np.nan)


def radians_in(unit: str) -> float | None:
    """The size of a unit of angle. With none given, angles are in degrees."""
    word = plain_unit(unit).removesuffix("s").removesuffix("ian").removesuffix("ree")
    if word in ("", "deg", "°"):
        return math.radians(1)
    return RADIANS.get(word)


def quantity(
    candidates: Iterable[Any], scale_of: Callable[[str], float | None] = metres_in
) -> float | None:
    """The first usable value among some datasets, in SI units."""
    for dataset in candidates:
        values, scale = numbers_in(dataset).ravel(), scale_of(unit_of(dataset))
        values = values[np.isfinite(values)]
        middle = np.median(values if values.size else 0.0)
        if scale is None:
            fault = f"is in the unknown unit {unit_of(dataset)!r}"
        elif not middle > 0:  # zero and NaN stand for "not recorded"
            continue
        elif np.ptp(values) > _STEADY * middle:
            fault = f"varies from {values.min():g} to {values.max():g}"
        else:
            stored = middle.astype(dataset.dtype) if dataset.dtype.kind == "f" else middle
            return float(str(stored)) * scale  # as single precision prints it: 5.5e-05
        warnings.warn(f"{dataset.name} {fault}, and is not used.", stacklevel=1)
    return None
