"""The positions of a scan or of LEDs, turned from a table's columns to the camera's axes."""

import math
import re
import warnings
from typing import Annotated, Any, Literal, NamedTuple, get_args

import numpy as np
import scipy.spatial
from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator

from torchpr.experiment.instruments.values import Angle, Files, Source
from torchpr.io.formats.sizes import MAX_FRAMES
from torchpr.io.formats.stored import Header
from torchpr.io.formats.tables import table_width
from torchpr.io.units import METRES, length_unit, plain_unit
from torchpr.running.config import Settings, suggest

Axis = Literal["row", "-row", "column", "-column", "skip"]
Axes = Annotated[
    Annotated[list[Axis], Tag("(in order)")] | Annotated[dict[str, Axis], Tag("(by name)")],
    Discriminator(lambda value: "(by name)" if isinstance(value, dict) else "(in order)"),
]
Unit = Annotated[
    Literal["m", "cm", "mm", "um", "nm", "å", "pm", "pixel"],
    BeforeValidator(
        lambda text: length_unit(text) or plain_unit(text) if isinstance(text, str) else text
    ),
]

_MOST_VALUES = 4 * MAX_FRAMES
_USUAL_NAMES = {
    "row": {"y", "row", "rows", "vertical"},
    "column": {"x", "col", "column", "horizontal"},
}


class Table(NamedTuple):
    """Numbers in named columns."""

    names: list[str]
    values: np.ndarray


class Oriented(Settings):
    """Coordinates whose axes need not be the camera's: `axes` says where each one points."""

    axes: Axes = Field(default_factory=lambda: list[Axis](["row", "column"]))
    rotation: Angle = 0.0  # anticlockwise in the frame
    check_unit: bool = True  # refuse a spacing that only a wrong unit is likely to give

    @field_validator("axes", mode="before")
    @classmethod
    def _one_of_each(cls, axes: Any) -> Any:
        given = list(axes.values()) if isinstance(axes, dict) else axes
        if not isinstance(given, list) or sorted(
            str(axis).removeprefix("-") for axis in given if axis != "skip"
        ) != ["column", "row"]:
            raise ValueError(
                "name row and column once each: as in [-column, row, skip] for a table's columns "
                "in order, or {x: -column, y: row} by its header"
            )
        return axes

    def rows_and_columns(self, table: np.ndarray, setting: str) -> np.ndarray:
        """(n, len(axes)) or its transpose, as (n, 2) along the frames' rows and columns."""
        return self._turned(table, self._in_order(None, setting), setting)

    def _turned(self, table: np.ndarray, axes: list[Axis], setting: str) -> np.ndarray:
        named = dict(zip(axes, _lines(table, len(axes), setting).T, strict=True))
        by_direction = {k.lstrip("-"): -v if k.startswith("-") else v for k, v in named.items()}
        row, column = by_direction["row"], by_direction["column"]
        if self.rotation:
            cos, sin = math.cos(math.radians(self.rotation)), math.sin(math.radians(self.rotation))
            row, column = cos * row - sin * column, sin * row + cos * column
        return np.stack([row, column], axis=1)

    def _in_order(self, header: Header | None, setting: str) -> list[Axis]:
        """The direction of each column of numbers."""
        axes = self.axes if isinstance(self.axes, list) else _by_name(self.axes, header, setting)
        if header and len(axes) == len(header.numeric):
            pairs = list(zip(axes, header.numeric, strict=True))
            if all(numeric or axis == "skip" for axis, numeric in pairs):
                return [axis for axis, numeric in pairs if numeric]
        return axes


class Positions(Source, Oriented):
    """A table with one line for each frame. With several keys, each is one of its columns."""

    key: str | list[str] | None = None  # type: ignore[assignment]
    unit: Unit | None = None

    def count(self, files: Files, setting: str) -> int:
        table, header, _ = self._table(files, setting)
        if table.ndim < 2 or table.shape[-1] == 1:
            raise ValueError(f"{setting} has shape {table.shape}, but a position has two columns")
        if "axes" in self.model_fields_set:
            return len(self._turned(table, self._in_order(header, setting), setting))
        return table.size // table_width(table.shape)

    def starting_axes(self, files: Files, setting: str) -> list[Axis]:
        """The given axes in order; with none, the two columns that can be the coordinates."""
        table, header, _ = self._table(files, setting)
        width = table_width(table.shape)
        if "axes" in self.model_fields_set or width <= 2:
            return self._in_order(header, setting)
        columns = table.reshape(-1, width).T if table.shape[-1] == width else table
        # A counter, a clock and a motor at rest all change by the same amount each line.
        moving = [
            i
            for i, each in enumerate(columns)
            if not np.allclose(np.diff(each, 2), 0, atol=1e-9 * np.ptp(each))
        ]
        names = _numeric_names(header) if header else []
        named = [i for i, name in enumerate(names) if any(_directions(name))]
        pair = next(
            (found for found in (named, moving, [0, 1] * (width == 3)) if len(found) == 2), None
        )
        if pair is None:
            raise ValueError(
                f"{setting} has {width} columns. Say which two to use, as in `axes: [skip, row, "
                "column, skip]`, and add `find: [axes]` to the config."
            )
        directions: dict[int, Axis] = {pair[0]: "row", pair[1]: "column"}
        return [directions.get(index, "skip") for index in range(width)]

    def metres(self, files: Files, setting: str, pixel: np.ndarray | None = None) -> np.ndarray:
        """(frames, 2) along the frames' rows and columns; NaN where a position was not written."""
        table, header, units = self._table(files, setting)
        axes = self._in_order(header, setting)
        if "axes" not in self.model_fields_set and header:
            _check_default_axes(header, setting)
        if len(units) != len(axes):
            units = units[:1] * len(axes)
        used = {unit for unit, axis in zip(units, axes, strict=True) if axis != "skip"}
        if self.unit is None and None in used:
            choices = ", ".join(get_args(get_args(Unit)[0]))
            raise ValueError(
                f"{setting}.unit is required, as the file gives none: one of {choices}"
            )
        if self.unit and (others := used - {None, self.unit}):
            warnings.warn(
                f"{setting}.unit is {self.unit}, but the file says {others.pop()}.", stacklevel=1
            )
        if self.unit == "pixel":
            if pixel is None:
                raise ValueError(f"{setting}.unit must be a length, not pixel")
            return self._turned(table, axes, setting) * pixel
        scales = np.array([METRES.get(self.unit or unit or "", 1.0) for unit in units])
        return self._turned(_lines(table, len(axes), setting) * scales, axes, setting)

    def as_given(self, metres: np.ndarray, files: Files, setting: str, pixel: np.ndarray) -> Table:
        """The inverse of `metres`: the table's two columns that are used, in its own units."""
        _, header, units = self._table(files, setting)
        axes = self._in_order(header, setting)
        used = [place for place, axis in enumerate(axes) if axis != "skip"]
        units = [self.unit or units[place if len(units) == len(axes) else 0] for place in used]
        scales = [METRES.get(unit or "", 1.0) for unit in units]
        turn = self._turned(np.eye(len(axes)), axes, setting)[used]
        values = (metres / pixel if self.unit == "pixel" else metres) @ turn.T / scales
        names = _numeric_names(header) if header and header.names else []
        names = names or [f"column {place}" for place in range(len(axes))]
        pairs = zip(used, units, strict=True)
        return Table([f"{_name_and_unit(names[i])[0]} ({unit})" for i, unit in pairs], values)

    def _table(
        self, files: Files, setting: str
    ) -> tuple[np.ndarray, Header | None, list[str | None]]:
        """The numbers, their header, and the unit that the file gives each column."""
        keys = self.key if isinstance(self.key, list) and self.key else [self.key or None]
        arrays = [self.load(key, files, setting, max_values=_MOST_VALUES) for key in keys]  # type: ignore[arg-type]
        if any(array.values.dtype.kind == "c" or not array.values.ndim for array in arrays):
            raise ValueError(f"{setting} must be a table of real numbers")
        parts = [
            a.values if a.written is None else np.where(a.written, a.values, np.nan) for a in arrays
        ]
        units = [length_unit(array.unit) for array in arrays]
        if len(parts) > 1:
            if len({part.size for part in parts}) > 1:
                raise ValueError(f"{setting}: {keys} differ in length: {[p.size for p in parts]}")
            names = tuple(str(key).rpartition("/")[2] for key in keys)
            table = np.stack([part.ravel() for part in parts], axis=1)
            return table, Header(names, (True,) * len(keys)), units
        header = arrays[0].header
        if header and header.names:
            units = [_name_and_unit(name)[1] for name in _numeric_names(header)]
        return parts[0], header, units


def typical_step(scan: np.ndarray) -> float:
    """The median distance from a position to the nearest other."""
    places = np.unique(scan, axis=0)
    return float(np.median(scipy.spatial.KDTree(places).query(places, 2)[0][:, 1]))


def _lines(table: np.ndarray, width: int, setting: str) -> np.ndarray:
    """The table with one line of `width` numbers for each frame."""
    if table.ndim > 2 and table.shape[-1] == width:  # a raster, row by row
        return table.reshape(-1, width)
    if table.ndim != 2 or width not in table.shape:
        raise ValueError(
            f"{setting} has shape {table.shape}, but `axes` describes {width} columns. "
            "Name each, as in [column, row, skip] for x, y and z."
        )
    return table if table.shape[1] == width else table.T


def _name_and_unit(heading: str) -> tuple[str, str | None]:
    """Part a heading such as `X (µm)`, `x [mm]` or `x_um`."""
    match = re.fullmatch(r"(.+?)[\s_/(\[]+(?:in )?(\w+)[)\]]?", heading.strip())
    unit = match and length_unit(match[2])
    return (match[1] if match and unit else heading).strip().lower(), unit or None


def _numeric_names(header: Header) -> list[str]:
    return [name for name, numeric in zip(header.names, header.numeric, strict=False) if numeric]


def _by_name(axes: dict[str, Axis], header: Header | None, setting: str) -> list[Axis]:
    if not (header and header.names):
        raise ValueError(f"{setting} has no header. List `axes` in order, as in [column, row].")
    names = [_name_and_unit(name)[0] for name in _numeric_names(header)]
    wanted = {_name_and_unit(name)[0]: axis for name, axis in axes.items() if axis != "skip"}
    for name in wanted:
        if names.count(name) != 1:
            advice = "list `axes` in order" if name in names else suggest(name, names)
            raise ValueError(f"{setting} has {names.count(name)} columns named {name!r}; {advice}")
    return [wanted.get(name, "skip") for name in names]


def _directions(heading: str) -> list[str]:
    """Those that a heading such as `PosX` or `stage_y (mm)` suggests."""
    words = {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", heading)}
    return [direction for direction, usual in _USUAL_NAMES.items() if words & usual]


def _check_default_axes(header: Header, setting: str) -> None:
    """The default takes the first column down the frame, and the second across."""
    names = _numeric_names(header)
    if len(names) == 2 and (
        _directions(names[0]) == ["column"] or _directions(names[1]) == ["row"]
    ):
        warnings.warn(
            f"{setting} has the header {', '.join(names)}, but without `axes` its first column is "
            "taken as the row (y) and its second as the column (x). Set `axes: [column, row]` to "
            "follow the header, `[row, column]` to keep this, or `auto` to let the data decide.",
            stacklevel=1,
        )
