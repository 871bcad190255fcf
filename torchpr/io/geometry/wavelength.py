"""The wavelength in a CXI or NeXus file: given, or from the energy of photons or of particles."""

import math
import warnings
from typing import Any

import numpy as np
from scipy import constants

from torchpr.io.formats.hdf5_detector import text_in, unit_of
from torchpr.io.geometry.record import datasets, not_modelled, numbers_in, quantity
from torchpr.io.units import metres_in

_MASSES = {
    "electron": constants.m_e,
    "positron": constants.m_e,
    "neutron": constants.m_n,
    "proton": constants.m_p,
    "muon": constants.value("muon mass"),
}
_PREFIXES = {"": 1.0, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_SPREADS = ("incident_energy_spread", "energy_error", "incident_wavelength_spread")
_BROAD = 0.01  # of the mean: it smears the edge of a pattern of 200 pixels by one


def read_wavelength(beams: list[Any], sources: list[Any], *, nexus: bool) -> float | None:
    """In NeXus, an X-ray source's energy is that of its electrons. In CXI it is the photons'."""
    mass = _mass(sources)
    groups = sources + beams if not nexus else beams + (sources if mass else [])
    wavelength = quantity(datasets(groups, "wavelength", "incident_wavelength"))
    names = ("energy", "incident_energy", "incident_beam_energy")
    energies = datasets(groups, *names, *["voltage"] * (mass == constants.m_e))
    if not wavelength and (energy := quantity(energies, _joules_in)):
        if energy > 1e-6:  # no photon has a microjoule
            warnings.warn(
                f"The energy {energy:g} in {energies[0].file.filename} is not in joules, and names "
                "no other unit, so it is not used. Set instrument.wavelength.",
                stacklevel=1,
            )
            return None
        wavelength = _wavelength(energy, mass)
    if wavelength:
        _check_spread(groups, wavelength, mass)
    return wavelength


def electron_wavelength(volts: float) -> float:
    """In metres.

    >>> f"{electron_wavelength(200e3):.4g}", round(electron_voltage(2.50793e-12), -1)
    ('2.508e-12', 200000.0)
    """
    return _wavelength(volts * constants.e, constants.m_e)


def electron_voltage(wavelength: float) -> float:
    return _energy(wavelength, constants.m_e) / constants.e


def _wavelength(energy: float, mass: float) -> float:
    return constants.h * constants.c / math.sqrt(energy * (energy + 2 * mass * constants.c**2))


def _energy(wavelength: float, mass: float) -> float:
    rest = mass * constants.c**2
    return math.hypot(constants.h * constants.c / wavelength, rest) - rest


def _mass(sources: list[Any]) -> float:
    """That of the particles that reach the sample, which is 0 for light."""
    for source in sources:
        if "x-ray" not in text_in(source, "type").lower():
            return _MASSES.get(text_in(source, "probe").lower().removesuffix("s"), 0.0)
    return 0.0


def _joules_in(unit: str) -> float | None:
    """The size of a unit of energy, or of the voltage that gives an electron that energy."""
    if unit.lower() in ("", "j", "joule", "joules"):
        return 1.0
    prefix = unit[:-1].removesuffix("e").removesuffix("E")
    known = unit.lower().endswith("v") and prefix in _PREFIXES
    return _PREFIXES[prefix] * constants.e if known else None


def _check_spread(groups: list[Any], wavelength: float, mass: float) -> None:
    energy = _energy(wavelength, mass)
    for spread in datasets(groups, *_SPREADS):
        size_of, mean = (metres_in, wavelength) if "wavel" in spread.name else (_joules_in, energy)
        width = np.median(numbers_in(spread)) * (size_of(unit_of(spread)) or 0)
        if _BROAD * mean < width < mean:
            not_modelled(
                spread, f"gives a bandwidth of {width / mean:.1%}", "One wavelength is used."
            )
