"""CXI and NeXus (NXcxi_ptycho, NXptycho), which share one tree and one system of coordinates.

The beam runs along z and y points up. A translation is that of the sample, so the probe moves
over the sample the other way.
"""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from torchpr.io.formats.hdf5 import detector_of, groups_of_class, text_of, unit_of
from torchpr.io.formats.stored import Catalog
from torchpr.io.formats.tables import table_width
from torchpr.io.geometry.record import Geometry, datasets, metres_in, quantity
from torchpr.io.units import plain_unit

_HC = 1.98644586e-25  # joule metres
_JOULES = {"j": 1.0, "joule": 1.0, "joules": 1.0, "ev": 1.602176634e-19, "kev": 1.602176634e-16}
_FACING_THE_BEAM = np.array([[0.0, -1, 0], [-1, 0, 0]])  # rows and columns, unless a file says
_TILT = math.radians(3)  # of the detector: more is not a transmission geometry
_LEAST_ROTATION = 1e-3  # degrees; less is rounding


def read_nexus(file: Any, name: str, catalog: Catalog) -> Geometry | None:
    entry, detector = file.get(name.split("/")[0]), detector_of(file, name)
    is_cxi = name.startswith("entry_")
    if detector is None and not (is_cxi and "/data_" in name):
        return None
    detectors = [] if detector is None else [detector]
    instruments = groups_of_class(entry, "NXinstrument")
    definition = text_of(entry["definition"][()]) if "definition" in entry else ""
    nexus = bool(definition) or not is_cxi
    directions, pixel = _basis(detectors)
    beam = _members([*instruments, *groups_of_class(entry, "NXsample")], "NXbeam")
    beam += _members(instruments, "NXmonochromator")
    sources = _members(instruments, "NXsource")

    def key(groups: list[Any], *names: str) -> str | None:
        keys = (f"{group.name[1:]}/{each}" for group in groups for each in names)
        return next((each for each in keys if each in catalog), None)

    geometry = Geometry(
        definition or ("NeXus" if nexus else "CXI"),
        # In NeXus a source's energy is that of its electrons.
        wavelength=_wavelength(beam if nexus else sources + beam),
        pixel=pixel,
        distance=quantity(datasets(detectors, "distance", "detector_distance"))
        or _corner_distance(detectors),
        dark=key(detectors, "data_dark"),
        probe=key([*sources, *detectors], "probe", "illumination"),
    )
    return _with_positions(geometry, entry, detectors, directions, catalog)


def _members(groups: list[Any], nexus_class: str) -> list[Any]:
    return [member for group in groups for member in groups_of_class(group, nexus_class)]


def _wavelength(groups: list[Any]) -> float | None:
    if found := quantity(datasets(groups, "wavelength", "incident_wavelength")):
        return found
    energies = datasets(groups, "energy", "incident_energy", "incident_beam_energy")
    energy = quantity(energies, lambda unit: _JOULES.get(plain_unit(unit) or "j"))
    if energy and energy > 1e-6:  # no photon has a microjoule
        warnings.warn(
            f"The energy {energy:g} in {energies[0].file.filename} is not in joules, and names no "
            "other unit, so it is not used. Set instrument.wavelength.",
            stacklevel=1,
        )
        return None
    return _HC / energy if energy else None


def _basis(detectors: list[Any]) -> tuple[np.ndarray, tuple[float, float] | None]:
    """The unit vectors along which the row and the column number grow, and the pitch of each."""
    down, across = (quantity(datasets(detectors, f"{axis}_pixel_size")) for axis in "yx")
    pixel = (down or across or 0, across or down or 0) if down or across else None
    for stored in datasets(detectors, "basis_vectors"):
        if stored.shape in ((2, 3), (3, 2)):  # the second is not the standard's, but is common
            basis = (
                stored[()].astype(float) if stored.shape == (2, 3) else stored[()].T.astype(float)
            )
            lengths = np.linalg.norm(basis, axis=1)
            if (lengths > 0).all() and (scale := metres_in(unit_of(stored))):
                only_directions = np.allclose(lengths, 1)
                pitch = (float(f"{scale * lengths[0]:.7g}"), float(f"{scale * lengths[1]:.7g}"))
                return basis / lengths[:, None], pixel if only_directions else pitch
    modules = _members(detectors, "NXdetector_module")[:1]
    steps = datasets(modules, "slow_pixel_direction", "fast_pixel_direction")
    if len(steps) == 2 and all("vector" in step.attrs for step in steps):
        return np.array([step.attrs["vector"] for step in steps], float), pixel
    return _FACING_THE_BEAM, pixel


def _corner_distance(detectors: list[Any]) -> float | None:
    for corner in datasets(detectors, "corner_position"):
        if corner.size == 3 and (scale := metres_in(unit_of(corner))):
            return abs(float(np.ravel(corner[()])[2])) * scale or None
    return None


def _with_positions(
    geometry: Geometry, entry: Any, detectors: list[Any], directions: np.ndarray, catalog: Catalog
) -> Geometry:
    keys, motions = _translations(entry, detectors, catalog)
    if not keys:
        return geometry
    if np.abs(directions[:, 2]).max() > math.sin(_TILT):
        warnings.warn(
            f"The detector in {entry.file.filename} is tilted to the beam, which the models do not "
            "allow for: they are of a sample in transmission, square to the detector.",
            stacklevel=1,
        )
    axes, rotation = _axes(-directions @ motions.T)
    has_z = len(keys) == 1 and table_width(catalog[keys[0]].shape) == 3
    return replace(
        geometry,
        positions=keys if len(keys) == 2 else keys[0],
        unit=None if any(catalog[key].unit for key in keys) else "m",
        axes=[*axes, "skip"] if has_z else axes,
        rotation=rotation,
    )


def _translations(
    entry: Any, detectors: list[Any], catalog: Catalog
) -> tuple[list[str], np.ndarray]:
    """The keys of the sample's x and y, in one table or apart, and the direction of each."""
    samples, data = groups_of_class(entry, "NXsample"), groups_of_class(entry, "NXdata")
    for group in [*_members(samples, "NXgeometry"), *data, *detectors]:
        key = f"{group.name[1:]}/translation"
        if key in catalog and len(shape := catalog[key].shape) > 1 and math.prod(shape) > 3:
            return [key], np.eye(2, 3)
    for group in [*_members(samples, "NXtransformations"), *data, *samples]:
        motors = datasets([group], "x", "y")
        if len(motors) == 2 and motors[0].size > 1:
            vectors = [
                m.attrs.get("vector", unit) for m, unit in zip(motors, np.eye(2, 3), strict=True)
            ]
            return [f"{group.name[1:]}/{axis}" for axis in "xy"], np.array(vectors, float)
    return [], np.eye(2, 3)


def _axes(matrix: np.ndarray) -> tuple[list[str], float]:
    """The nearest swap and signs to a matrix from (x, y) to (row, column), and the turn left."""
    swapped = abs(matrix[0, 1] * matrix[1, 0]) > abs(matrix[0, 0] * matrix[1, 1])
    nearest = np.sign(matrix) * (1 - np.eye(2) if swapped else np.eye(2))
    names = ("column", "row") if swapped else ("row", "column")
    axes = ["-" * bool(sign < 0) + name for sign, name in zip(nearest.sum(0), names, strict=True)]
    turn = matrix @ nearest.T
    degrees = math.degrees(math.atan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1]))
    return axes, round(degrees, 4) if abs(degrees) > _LEAST_ROTATION else 0.0
