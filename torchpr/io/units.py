"""Units of length, as configs, headers and file names spell them."""

import re

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "pm": 1e-12}
_PREFIXES = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "pico": "p"}


def plain_unit(text: str) -> str:
    """In lower case, with both the micro sign and the Greek mu spelled as u."""
    return text.strip().lower().replace("µ", "u").replace("μ", "u")


def length_unit(text: str) -> str | None:
    """The key of `METRES` that a file's unit means, if any.

    >>> length_unit("Microns"), length_unit("millimetre"), length_unit("eV")
    ('um', 'mm', None)
    """
    word = re.sub(r"met(er|re)s?$", "m", re.sub(r"^microns?$", "um", plain_unit(text)))
    for prefix, letter in _PREFIXES.items():
        word = word.replace(prefix, letter)
    return word if word in METRES else None


def format_length(metres: float, digits: int = 7) -> str:
    """A length in the unit that suits it.

    >>> format_length(5.32e-7), format_length(-0.0415), format_length(0)
    ('532 nm', '-41.5 mm', '0 m')
    """
    metres = float(f"{metres:.{digits}g}")
    fitting = (unit for unit, size in METRES.items() if unit != "cm" and abs(metres) >= size)
    unit = next(fitting, "pm" if metres else "m")
    return f"{metres / METRES[unit]:.{digits}g} {unit}"
