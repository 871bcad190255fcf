"""EMD: HDF5 with a calibration, in Berkeley's layout (py4DSTEM, HyperSpy) or in that of Velox."""

import json
import math
import re
from dataclasses import replace
from typing import Any

import h5py

from torchpr.io.formats.hdf5_detector import text_of
from torchpr.io.formats.microscope import Axis, calibrated, detector_first
from torchpr.io.formats.stored import Catalog, Stored, unreadable

_VELOX_IMAGE = re.compile(r"Data/Image/[^/]+/Data")
_VELOX_RECORD = re.compile(r"Data/\w+/[^/]+/(Metadata|FrameLookupTable|FrameLocationTable)")
_VOLTAGES = ("voltage", "high_tension", "high tension", "accelerating_voltage", "beam_energy")
_LONGEST_TEXT = 2**22  # bytes of a frame's metadata; Velox reserves 60,000


def with_emd(file: Any, catalog: Catalog) -> Catalog:
    """The arrays of an HDF5 file, with what they mean if it is EMD."""
    if any(map(_VELOX_RECORD.fullmatch, catalog)):
        catalog = {name: _velox(file, name, stored) for name, stored in catalog.items()}
        if not any(stored.microscope for stored in catalog.values()):
            none = unreadable(f"{file.filename} is a Velox file that holds no image.")
            catalog["Data/Image"] = replace(none, standing="declared")
        return catalog
    found = {
        name: _berkeley(file, name, stored)
        for name, stored in catalog.items()
        if len(stored.shape) >= 2 and "emd_group_type" in file[name].parent.attrs
    }
    scans = {n: replace(s, standing="declared") for n, s in found.items() if len(s.shape) == 4}
    return catalog | found | scans


def _velox(file: Any, name: str, stored: Stored) -> Stored:
    """An image has its frames last, beside a JSON text for each that is stored as numbers."""
    if _VELOX_RECORD.fullmatch(name):
        fault = f"{name} in {file.filename} is a record that Velox keeps, and holds no frames."
        return replace(stored, shape=(0,), standing="aside", fault=fault)
    if not (_VELOX_IMAGE.fullmatch(name) and len(stored.shape) == 3):
        return stored
    notes = _velox_notes(file[name].parent.get("Metadata"))
    axes = [
        Axis(
            _number(notes.get(("BinaryResult", "PixelSize", side))),
            str(notes.get(("BinaryResult", "PixelUnitX"), "")),
        )
        for side in ("height", "width")
    ]
    voltage, stored = (
        notes.get(("Optics", "AccelerationVoltage")),
        replace(stored, standing="declared"),
    )
    return calibrated(stored, "Velox EMD", [*axes, Axis()], voltage=voltage, order=(2, 0, 1))


def _velox_notes(dataset: Any) -> dict[tuple[str, ...], Any]:
    """The first frame's metadata by their paths, or none if they are damaged."""

    def flat(group: Any, path: tuple[str, ...]) -> dict[tuple[str, ...], Any]:
        if not isinstance(group, dict):
            return {path: group}
        return {k: v for key, each in group.items() for k, v in flat(each, (*path, key)).items()}

    try:
        return flat(json.loads(dataset[:_LONGEST_TEXT, 0].tobytes().rstrip(b"\0")), ())
    except (TypeError, ValueError, IndexError, RecursionError):
        return {}


def _berkeley(file: Any, name: str, stored: Stored) -> Stored:
    """Each axis has its coordinates beside the array. HyperSpy stores the axes in reverse."""
    group, rank = file[name].parent, len(stored.shape)
    first = 0 if "dim0" in group else 1
    axes = [_axis(group.get(f"dim{first + index}")) for index in range(rank)]
    order = None
    if detector_first(axes) or (group.parent.name == "/signals" and first):
        order = tuple(reversed(range(rank)))
    elif rank == 4 or axes[-1].in_diffraction():
        stored = replace(stored, frames_first=stored.frames_first or "likely")
    notes = {key.lower(): value for key, value in file.get("microscope", group).attrs.items()}
    voltage = next((notes[key] for key in _VOLTAGES if key in notes), None)
    return calibrated(stored, "EMD", axes, voltage=voltage, order=order)


def _axis(coordinates: Any) -> Axis:
    if not isinstance(coordinates, h5py.Dataset) or coordinates.dtype.kind not in "iuf":
        return Axis()
    if coordinates.ndim != 1 or len(coordinates) < 2:
        return Axis()
    unit = re.sub(r"[\[\]_]", "", text_of(coordinates.attrs.get("units", "")))  # as in [n_m]
    return Axis(float(coordinates[1]) - float(coordinates[0]), unit)


def _number(text: Any) -> float:
    try:
        return float(text)
    except (TypeError, ValueError):
        return math.nan
