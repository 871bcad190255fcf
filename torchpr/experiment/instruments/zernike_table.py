"""A table of Zernike coefficients, read by its header: which term, and in which unit."""

import math
import re
import warnings

import numpy as np

from torchpr import zernike
from torchpr.io.formats.stored import Header
from torchpr.io.units import METRES, length_unit

_UNIT = r"(?:[\s_/(\[]+(?:in )?(?P<unit>[^\W\d]+)(?: rms)?[)\]]?)?"
_TERM = re.compile(rf"(?P<scheme>z|zernike|noll|ansi|osa|[acj])[\s_-]*(?P<index>\d+){_UNIT}")
_COUNTERS = re.compile(r"|#|i|n|k|no\.?|nr|number|id|idx|index|frame|plane|image|unnamed: 0")
_TERM_COLUMNS = ("noll", "ansi", "osa", "j", "term", "zernike", "mode")
_WAVES = {"wave": 1.0, "waves": 1.0, "λ": 1.0, "lambda": 1.0}
_WAVES |= dict.fromkeys(("rad", "radian", "radians"), 1 / math.tau)
_EXAMPLE = "Name the columns as in Z4,Z5 (Noll's numbers, in waves) or ANSI 3 (nm)."


def noll_coefficients(
    values: np.ndarray, header: Header | None, wavelength: float, setting: str
) -> np.ndarray:
    """(frames, terms) in waves, in Noll's order from the piston on."""
    table, header = np.atleast_2d(values), header or Header((), ())
    pairs = zip(header.names, header.numeric, strict=False)
    names = [name.strip().lower() for name, numeric in pairs if numeric]
    labels = [label.lower() for label in header.labels]
    if labels and all(map(_TERM.fullmatch, labels)):  # a line for each term
        table, names = _for_each_frame(table, names, wavelength, setting).T, labels
    elif scheme := next((name for name in _TERM_COLUMNS if name in names), None):
        indices, scheme = (
            table[:, names.index(scheme)],
            scheme if scheme in ("ansi", "osa") else "z",
        )
        table = _for_each_frame(table, names, wavelength, setting).T
        names = [f"{scheme}{index:g}" for index in indices]
        if not all(map(_TERM.fullmatch, names)):
            raise ValueError(f"{setting}: the terms' numbers must be whole, and not negative")
    if not any(map(_TERM.fullmatch, names)):
        return _by_position(table, names, setting)

    columns: dict[int, np.ndarray] = {}
    for name, column in zip(names, table.T, strict=True):
        if term := _TERM.fullmatch(name):
            if (place := _place(term, setting)) in columns:
                raise ValueError(f"{setting} gives Noll's term {place + 1} twice.")
            columns[place] = column * _in_waves(term["unit"], wavelength, setting)
        elif not _COUNTERS.fullmatch(name):
            raise ValueError(f"{setting} has a column {name!r} that names no term. {_EXAMPLE}")
    coefficients = np.zeros((len(table), max(columns) + 1))
    coefficients[:, list(columns)] = np.stack(list(columns.values()), axis=1)
    return coefficients


def _for_each_frame(
    table: np.ndarray, names: list[str], wavelength: float, setting: str
) -> np.ndarray:
    """Of a table with a line for each term, the columns of coefficients, in waves."""
    if "waves" in names:  # as `reconstruct` writes it, with the same in nm beside it
        return table[:, [names.index("waves")]]
    columns = []
    for name, column in zip(names or ["frame 0"] * table.shape[1], table.T, strict=True):
        if name not in (*_TERM_COLUMNS, "m") and not _COUNTERS.fullmatch(name):
            last = ["", *re.findall(r"[^\W\d_]+", name)][-1]
            unit = last if last in _WAVES or length_unit(last) else None
            columns.append(column * _in_waves(unit, wavelength, setting))
    if not columns:
        raise ValueError(f"{setting} numbers its terms, but has no column of coefficients.")
    return np.stack(columns, axis=1)


def _by_position(table: np.ndarray, names: list[str], setting: str) -> np.ndarray:
    # Read as the piston, a counter would move every other term by one place.
    first = table[:, 0]
    counts = len(first) > 1 and first[0] in (0, 1) and (np.diff(first) == 1).all()
    indexed = table.shape[1] > 1 and (bool(_COUNTERS.fullmatch(names[0])) if names else counts)
    if names or indexed:
        what = f"has the header {', '.join(names)}" if names else "has no header"
        counter = "Its first column is taken to count the frames, and the rest" if indexed else ""
        warnings.warn(
            f"{setting} {what}. {counter or 'Its columns are taken'} as Noll's terms from Z1 on, "
            f"in waves. {_EXAMPLE}",
            stacklevel=1,
        )
    return table[:, 1:] if indexed else table


def _place(term: re.Match[str], setting: str) -> int:
    """That in Noll's order, from 0."""
    index, noll = int(term["index"]), zernike.indices(zernike.MAX_ORDER)
    is_ansi = term["scheme"] in ("ansi", "osa")
    if not 0 <= index - (not is_ansi) < len(noll):
        raise ValueError(
            f"{setting} names the term {term[0]!r}, but Noll's numbers run from 1 to {len(noll)}, "
            f"and ANSI's from 0. {_EXAMPLE}"
        )
    return noll.index(zernike.indices(zernike.MAX_ORDER, "ansi")[index]) if is_ansi else index - 1


def _in_waves(unit: str | None, wavelength: float, setting: str) -> float:
    if unit is None or unit in _WAVES:
        return _WAVES[unit or "waves"]
    if length := length_unit(unit):
        return METRES[length] / wavelength
    raise ValueError(f"{setting} has the unit {unit!r}. Use waves, rad or a length such as nm.")
