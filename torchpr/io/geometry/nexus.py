"""CXI and NeXus (NXcxi_ptycho, NXptycho), which share one tree and one system of coordinates.

The beam runs along z and y points up. A translation is that of the sample, so the probe moves
over the sample the other way.
"""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from torchpr.io.formats.hdf5_detector import detector_of, groups_of_class, image_of, text_in
from torchpr.io.formats.stored import Catalog
from torchpr.io.formats.tables import table_width
from torchpr.io.geometry.detector import Detector, read_detector
from torchpr.io.geometry.record import Geometry, members, not_modelled
from torchpr.io.geometry.stage import read_stage
from torchpr.io.geometry.wavelength import read_wavelength

_LEAST_ROTATION = 1e-3  # degrees; less is rounding
_NOT_MEASURED = ("electron density", "autocorrelation")  # among the types of a CXI image


def read_nexus(file: Any, name: str, catalog: Catalog) -> Geometry | None:
    group, image = detector_of(file, name), image_of(file, name)
    entry, is_cxi = file.get(name.split("/")[0]), name.startswith("entry_")
    if group is None and image is None and not (is_cxi and "/data_" in name):
        return None
    if image is not None and (kind := text_in(image, "data_type").lower()) in _NOT_MEASURED:
        not_modelled(image, f"holds an {kind}", "It is read as measured intensities.")
    detectors, detector = ([], Detector()) if group is None else ([group], read_detector(group))
    instruments, definition = groups_of_class(entry, "NXinstrument"), text_in(entry, "definition")
    nexus = bool(definition) or not is_cxi
    beams = members([*instruments, *groups_of_class(entry, "NXsample")], "NXbeam")
    beams += members(instruments, "NXmonochromator")
    sources = members(instruments + ([] if image is None else [image]), "NXsource")

    def key(groups: list[Any], *names: str) -> str | None:
        keys = (f"{group.name[1:]}/{each}" for group in groups for each in names)
        return next((each for each in keys if each in catalog), None)

    if image is None and (white := key(detectors, "data_white")):
        # Writers differ on whether it holds the dark level, or a picture of the beam.
        warnings.warn(
            f"{file.filename} has a white image, which is used only if the config asks. If it is "
            f"each pixel's sensitivity, set frames.flat.key={white}.",
            stacklevel=1,
        )
    geometry = Geometry(
        definition or ("NeXus" if nexus else "CXI"),
        wavelength=read_wavelength(beams, sources, nexus=nexus),
        pixel=detector.pixel,
        distance=detector.distance,
        dark=None if image else key(detectors, "data_dark"),  # an image has been processed
        probe=key([*sources, *detectors], "probe", "illumination"),
    )
    if (stage := read_stage(entry, detectors, catalog)) is None:
        return geometry
    keys, (axes, rotation) = stage.keys, _axes(-detector.directions @ stage.motions.T)
    has_z = len(keys) == 1 and table_width(catalog[keys[0]].shape) == 3
    return replace(
        geometry,
        positions=keys if len(keys) == 2 else keys[0],
        unit=None if any(key in catalog and catalog[key].unit for key in keys) else "m",
        axes=[*axes, "skip"] if has_z else axes,
        rotation=rotation,
    )


def _axes(matrix: np.ndarray) -> tuple[list[str], float]:
    """The nearest swap and signs to a matrix from (x, y) to (row, column), and the turn left."""
    swapped = abs(matrix[0, 1] * matrix[1, 0]) > abs(matrix[0, 0] * matrix[1, 1])
    nearest = np.sign(matrix) * (1 - np.eye(2) if swapped else np.eye(2))
    names = ("column", "row") if swapped else ("row", "column")
    axes = ["-" * bool(sign < 0) + name for sign, name in zip(nearest.sum(0), names, strict=True)]
    turn = matrix @ nearest.T
    degrees = math.degrees(math.atan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1]))
    return axes, round(degrees, 4) if abs(degrees) > _LEAST_ROTATION else 0.0
