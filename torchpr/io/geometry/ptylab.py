"""PtyLab's HDF5, for conventional and for Fourier ptychography."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchpr.io.formats.stored import Catalog, Refusal
from torchpr.io.geometry.record import (
    Geometry,
    check_angle,
    datasets,
    not_modelled,
    numbers_in,
    quantity,
)
from torchpr.io.units import format_length


def read_ptylab(file: Any, name: str, catalog: Catalog) -> Geometry:
    def number(key: str) -> float | None:
        return quantity(datasets([file], key))

    for angle in datasets([file], "theta"):
        advice = "The models are of a sample in transmission, square to the beam."
        check_angle(angle, "the sample reflects the beam, and is tilted", advice)
    height, pitch = number("zled"), number("dxd")
    if height and pitch:
        magnification = number("magnification")
        pitch = magnification and pitch / magnification
    geometry = Geometry(
        "PtyLab",
        wavelength=_wavelength(file, number("wavelength")),
        pixel=(pitch, pitch) if pitch else None,
        positions="encoder" if "encoder" in catalog else None,
        unit="m",
        axes=_axes(file),
    )
    if height:
        return replace(geometry, height=height, na=number("NA"))
    return replace(geometry, distance=number("zo"), probe="probe" if "probe" in catalog else None)


def _wavelength(file: Any, given: float | None) -> float | None:
    """`spectralDensity` lists the wavelengths of a source that has several."""
    for spectrum in datasets([file], "spectralDensity"):
        values = numbers_in(spectrum).ravel()
        if not (values := values[np.isfinite(values) & (values > 0)]).size:
            continue
        given = given or float(f"{values.mean():.7g}")
        if not np.allclose(values, given, rtol=1e-3, atol=0):
            span = " to ".join(map(format_length, sorted({values.min(), values.max()})))
            not_modelled(spectrum, f"lists wavelengths of {span}", "One wavelength is used.")
    return given


def _axes(file: Any) -> list[str]:
    """`encoder` holds rows and columns of the frames as they are after `orientation`.

    Its bit 4 transposes them; then bit 2 reverses the rows, and bit 1 the columns.
    """
    code = next((numbers_in(each).ravel()[0] for each in datasets([file], "orientation")), 0)
    if code not in range(8):
        raise Refusal(f"The orientation in {file.filename} is {code:g}, but it must be 0 to 7.")
    first, second = ("column", "row") if int(code) & 4 else ("row", "column")
    return ["-" * bool(int(code) & 2) + first, "-" * bool(int(code) & 1) + second]
