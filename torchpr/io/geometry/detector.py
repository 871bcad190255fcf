"""The detector in a CXI or NeXus file: its axes, its pitch and its distance."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchpr.io.formats.hdf5_detector import text_of, unit_of
from torchpr.io.geometry.record import (
    TILT,
    check_angle,
    datasets,
    members,
    metres_in,
    not_modelled,
    numbers_in,
    quantity,
)
from torchpr.io.geometry.transformations import chain_of

_FACING_THE_BEAM = np.array([[0.0, -1, 0], [-1, 0, 0]])  # rows and columns, unless a file says
_IN_TRANSMISSION = "The models are of a sample in transmission, square to the detector."
_SAME_BASIS = 0.01  # of a pixel's pitch

Pitch = tuple[float, float]


class Detector(NamedTuple):
    """`directions` holds the unit vectors along which the row and the column number grow."""

    directions: np.ndarray = _FACING_THE_BEAM
    pixel: Pitch | None = None
    distance: float | None = None


def read_detector(group: Any) -> Detector:
    chain = chain_of(group)
    source, directions, pitch = _basis(group) or _module(group) or (group, None, None)
    if directions is None:
        directions = _FACING_THE_BEAM @ chain.turn.T
    if (sine := np.abs(directions[:, 2]).max()) > math.sin(TILT):
        degrees = math.degrees(math.asin(min(sine, 1)))
        detail = f" ({chain.rotations()})" if chain.rotations() else ""
        what = f"says that the detector is tilted to the beam by {degrees:.3g}°{detail}"
        not_modelled(source, what, _IN_TRANSMISSION)
    if abs(directions[0] @ directions[1]) > math.sin(TILT):
        not_modelled(source, "says that the detector's rows and columns are not at right angles")
    down, across = (quantity(datasets([group], f"{axis}_pixel_size")) for axis in "yx")
    sizes = (down or across or 0, across or down or 0) if down or across else None
    pixel = (pitch or sizes) if source.name.endswith("basis_vectors") else (sizes or pitch)
    for link in chain.links:
        if not link.rotates and link.travel > (min(pixel) if pixel else 0):
            not_modelled(link.dataset, "moves the detector during the scan")
    _check_readings(group)
    corner = _corner_distance(group, pixel)
    given = quantity(datasets([group], "distance", "detector_distance"))
    along_normal = abs(float(chain.place @ np.cross(*directions)))
    return Detector(directions, pixel, given or corner or float(f"{along_normal:.7g}") or None)


def _basis(group: Any) -> tuple[Any, np.ndarray, Pitch | None] | None:
    """From CXI's `basis_vectors`: one pair, or a pair for each frame or module."""
    for stored in datasets([group], "basis_vectors"):
        bases, scale = numbers_in(stored), metres_in(unit_of(stored))
        if bases.shape[-2:] == (3, 2):  # not the standard's order, but a common one
            bases = bases.swapaxes(-2, -1)
        if bases.shape[-2:] != (2, 3) or scale is None:
            what = f"has the shape {stored.shape} and the unit {unit_of(stored) or 'm'!r}"
            not_modelled(stored, what, "Two vectors of three lengths were expected. Check `axes`.")
            return None
        bases = bases.reshape(-1, 2, 3)
        bases = bases[np.linalg.norm(bases, axis=2).min(axis=1) > 0]
        if not len(bases):  # zero and NaN stand for "not recorded"
            return None
        lengths = np.linalg.norm(bases[0], axis=1)
        if np.abs(bases - bases[0]).max() > _SAME_BASIS * lengths.min():
            not_modelled(stored, "differs between frames or modules", "The first pair is used.")
        rows, columns = (float(f"{scale * length:.7g}") for length in lengths)
        only_directions = np.allclose(lengths, 1)
        return stored, bases[0] / lengths[:, None], None if only_directions else (rows, columns)
    return None


def _module(group: Any) -> tuple[Any, np.ndarray, Pitch | None] | None:
    """From NeXus's NXdetector_module, whose steps are links in the detector's chain."""
    modules = members([group], "NXdetector_module")
    steps = datasets(modules[:1], "slow_pixel_direction", "fast_pixel_direction")
    links = [link for step in steps for link in chain_of(step).links if link.dataset == step]
    if len(links) != 2:
        return None
    if len(modules) > 1:
        advice = "The frames are taken as one flat picture, with the axes of the first."
        not_modelled(group, f"has {len(modules)} modules, each with a place of its own", advice)
    rows, columns = (quantity([step]) if unit_of(step) else None for step in steps)
    pitch = (rows, columns) if rows and columns else None
    return modules[0], np.array([link.direction for link in links]), pitch


def _corner_distance(group: Any, pixel: Pitch | None) -> float | None:
    for stored in datasets([group], "corner_position"):
        if stored.shape[-1:] == (3,) or stored.size == 3:
            corners = numbers_in(stored).reshape(-1, 3) * (metres_in(unit_of(stored)) or np.nan)
            if np.ptp(corners, axis=0).max() > (min(pixel) if pixel else 0):
                not_modelled(stored, "differs between frames or modules", "The first is used.")
            return abs(float(corners[0, 2])) or None if np.isfinite(corners[0, 2]) else None
    return None


def _check_readings(group: Any) -> None:
    """Fields that change what the frames mean."""
    for angle in datasets([group], "polar_angle", "two_theta"):
        if angle.ndim < 2:  # and not each pixel's own
            check_angle(angle, "the detector is off the beam's axis", _IN_TRANSMISSION)
    for keys in datasets([group], "image_key"):
        if (others := np.flatnonzero(numbers_in(keys))).size:
            what = f"marks {others.size} frames as flat, dark or invalid, from frame {others[0]} on"
            not_modelled(keys, what, "Leave them out with frames.skip.")
    for data in datasets([group], "data"):
        if "module_identifier" in text_of(data.attrs.get("axes", "")):
            not_modelled(data, "holds a detector's modules apart", "Assemble the frames first.")
    applied = datasets([group], "flatfield_applied", "flatfield_correction_applied", kinds="biuf")
    if applied and not numbers_in(applied[0]).any():
        for flat in datasets([group], "flatfield", "detectorSpecific/flatfield"):
            advice = "Give it as frames.flat if it is a sensitivity, or else its inverse."
            not_modelled(flat, "has not been applied to the frames", advice)
