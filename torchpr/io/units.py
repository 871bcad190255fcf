"""Units, as configs, headers and file names spell them."""

import re
import unicodedata

ANGSTROM = 1e-10
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "å": ANGSTROM, "pm": 1e-12}
RADIANS = {"rad": 1.0, "mrad": 1e-3, "urad": 1e-6}
_PREFIXES = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "pico": "p"}


def plain_unit(text: str) -> str:
    """In lower case, with both the micro sign and the Greek mu spelled as u."""
    return unicodedata.normalize("NFC", text).strip().lower().replace("µ", "u").replace("μ", "u")


def number_and_unit(text: str) -> tuple[float | None, str]:
    """The number with which a text begins, if any, and the rest as a plain unit.

    >>> number_and_unit("0.025 1/Å"), number_and_unit("3e5eV"), number_and_unit("far")
    ((0.025, '1/å'), (300000.0, 'ev'), (None, ''))
    """
    match = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(.*)", plain_unit(text))
    return (float(match[1]), match[2]) if match else (None, "")


def length_unit(text: str) -> str | None:
    """The key of `METRES` that a file's unit means, if any.

    >>> length_unit("Microns"), length_unit("millimetre"), length_unit("eV")
    ('um', 'mm', None)
    """
    word = re.sub(r"met(er|re)s?$", "m", re.sub(r"^microns?$", "um", plain_unit(text)))
    word = re.sub(r"^[aå]ngstr(oe|o|ö)ms?$", "å", word)
    for prefix, letter in _PREFIXES.items():
        word = word.replace(prefix, letter)
    return word if word in METRES else None


def metres_in(unit: str) -> float | None:
    """The size of a unit that is known to be one of length, where A is the ångström."""
    return ANGSTROM if plain_unit(unit) == "a" else METRES.get(length_unit(unit or "m") or "")


def per_metre(unit: str) -> float | None:
    """The size of a unit of spatial frequency.

    >>> [per_metre(unit) for unit in ("1/Å", "A^-1", "nm⁻¹", "1 / m", "nm")]
    [10000000000.0, 10000000000.0, 1000000000.0, 1.0, None]
    """
    match = re.fullmatch(r"1?/(\w+)|(\w+?)(?:(?:\^|\*\*)?[-−]1|⁻¹)", "".join(unit.split()))
    size = match and metres_in(match[1] or match[2])
    return float(f"{1 / size:.15g}") if size else None


def format_length(metres: float, digits: int = 7) -> str:
    """A length in the unit that suits it.

    >>> format_length(5.32e-7), format_length(-0.0415), format_length(0)
    ('532 nm', '-41.5 mm', '0 m')
    """
    metres = float(f"{metres:.{digits}g}")
    fitting = (u for u, size in METRES.items() if u not in ("cm", "å") and abs(metres) >= size)
    unit = next(fitting, "pm" if metres else "m")
    return f"{metres / METRES[unit]:.{digits}g} {unit}"
