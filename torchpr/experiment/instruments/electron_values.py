"""A microscopist's quantities, as a config writes them."""

import math
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Discriminator, Tag, TypeAdapter

from torchpr.experiment.instruments.electron_optics import ORDERS
from torchpr.experiment.instruments.values import DEGREES, Length
from torchpr.io.units import RADIANS, number_and_unit, per_metre
from torchpr.running.config import suggest

_VOLTS = {"v": 1.0, "kv": 1e3, "ev": 1.0, "kev": 1e3}
_VOLTAGES = 1e3, 3e6  # from a scanning microscope to the largest that was built
_WIDEST = 0.3  # rad: five times what a corrected lens passes
_TERMS = [f"C{n}{m}" for n, m in ORDERS[1:]] + [f"phi{n}{m}" for n, m in ORDERS if m]
_SPELLINGS = {name.lower(): name for name in _TERMS} | {"cs": "C30", "c3": "C30", "c5": "C50"}


def _in_units(value: Any, units: dict[str, float], example: str) -> float:
    """A plain number is in the unit whose size is 1."""
    number, unit = number_and_unit(str(value))
    if number is None or not math.isfinite(number) or (unit and unit not in units):
        raise ValueError(f"write a number and its unit, like {example}, not {value!r}")
    return float(f"{number * units.get(unit, 1):.15g}")


def _voltage(value: Any) -> float:
    volts = _in_units(value, _VOLTS, "200 kV")
    if not _VOLTAGES[0] <= volts <= _VOLTAGES[1]:
        raise ValueError(f"{volts:g} V is not between 1 and 3000 kV; write it like 200 kV")
    return volts


def _convergence(value: Any) -> float:
    angle = _in_units(value, RADIANS, "20 mrad")
    if not 0 < angle <= _WIDEST:
        raise ValueError(
            f"{angle:g} rad is no semi-angle of up to {1e3 * _WIDEST:g} mrad; write it like 20 mrad"
        )
    return angle


def pixel_angle(text: str, wavelength: float) -> float:
    """The angle in radians that a detector's pixel spans."""
    number, unit = number_and_unit(text)
    size = RADIANS.get(unit) or wavelength * (per_metre(unit) or 0)
    if not (number and size and 0 < number < math.inf):
        raise ValueError(
            f"write an angle or a spatial frequency, like 0.8 mrad, 0.025 1/Å or 0.25 1/nm, not "
            f"{text!r}. For a pitch on the detector, divide it by the camera length"
        )
    return number * size


def _pixel(value: Any) -> str:
    pixel_angle(str(value), 1.0)
    return str(value)


def _aberrations(given: dict[str, Any]) -> dict[str, float]:
    terms = {}
    for key, value in given.items():
        if key.lower() in ("c10", "c1", "defocus"):
            raise ValueError(f"give {key} as instrument.defocus, which is −C10")
        if (name := _SPELLINGS.get(key.lower())) is None:
            raise ValueError(f"unknown term {key!r}; {suggest(key, _TERMS)}")
        if name in terms:
            raise ValueError(f"{name} is given twice; keep one")
        if name.startswith("phi"):
            terms[name] = _in_units(value, DEGREES, "30 deg")
        else:
            terms[name] = _length(key, value)
    return terms


def _length(key: str, value: Any) -> float:
    try:
        metres = TypeAdapter(Length).validate_python(str(value))
    except ValueError:
        metres = math.nan
    if not math.isfinite(metres):
        raise ValueError(f"{key} should be a length, like 2 nm, not {value!r}")
    return metres


Voltage = Annotated[float, BeforeValidator(_voltage)]
Convergence = Annotated[float, BeforeValidator(_convergence)]
Aberrations = Annotated[dict[str, Any], AfterValidator(_aberrations)]
_Pixel = Annotated[str, BeforeValidator(_pixel)]  # kept as text: its angle depends on the voltage
DetectorPixel = Annotated[
    Annotated[_Pixel, Tag("(size)")] | Annotated[tuple[_Pixel, _Pixel], Tag("(pair)")],
    Discriminator(lambda value: "(pair)" if isinstance(value, list | tuple) else "(size)"),
]
