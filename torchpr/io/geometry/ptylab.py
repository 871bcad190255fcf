"""PtyLab's HDF5, for conventional and for Fourier ptychography."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchpr.io.formats.stored import Catalog, Refusal
from torchpr.io.geometry.record import Geometry, datasets, quantity


def read_ptylab(file: Any, name: str, catalog: Catalog) -> Geometry:
    def number(key: str) -> float | None:
        return quantity(datasets([file], key))

    height, pitch = number("zled"), number("dxd")
    if height and pitch:
        magnification = number("magnification")
        pitch = magnification and pitch / magnification
    geometry = Geometry(
        "PtyLab",
        wavelength=number("wavelength"),
        pixel=(pitch, pitch) if pitch else None,
        positions="encoder" if "encoder" in catalog else None,
        unit="m",
        axes=_axes(file),
    )
    if height:
        return replace(geometry, height=height, na=number("NA"))
    return replace(geometry, distance=number("zo"), probe="probe" if "probe" in catalog else None)


def _axes(file: Any) -> list[str]:
    """`encoder` holds rows and columns of the frames as they are after `orientation`.

    Its bit 4 transposes them; then bit 2 reverses the rows, and bit 1 the columns.
    """
    code = next((np.ravel(each[()])[0] for each in datasets([file], "orientation")), 0)
    if code not in range(8):
        raise Refusal(f"The orientation in {file.filename} is {code}, but it must be 0 to 7.")
    first, second = ("column", "row") if int(code) & 4 else ("row", "column")
    return ["-" * bool(int(code) & 2) + first, "-" * bool(int(code) & 1) + second]
