"""A table of numbers in a text file, such as the positions of a scan."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpr.io.formats.stored import Catalog, Header, Refusal, in_memory
from torchpr.io.text import read_text

MAX_BYTES = 1 << 27

# What spreadsheets put in a cell that has no value: #N/A, #DIV/0!, #NAME?, and their translations.
_CELL_ERROR = r"#(?:N/[AD]|NV|[A-Z¡¿][A-Z/0]+[!?])(?!\w)"
_COMMENT = re.compile(rf"(?!{_CELL_ERROR})(?:(?<![^\s,;])#|(?<=\d)#(?!\d))(.*)")
_NUMBER = re.compile(r"[-+]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)", re.I)
_SPOILED = re.compile(  # neither a number nor a name
    rf"{_CELL_ERROR}|(?i:n/?a|null|none|total|sum|-|[-+(]?[\d.,][\d.,'’\s]*(?:e[-+]?\d+)?[-)]?\s*(?:[cmuµμnp]?m|px|%)?)"
)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # East Asian forms of ASCII


class _Line(NamedTuple):
    number: int
    text: str
    separator: str | None
    fields: list[str]
    numeric: tuple[bool, ...]
    comment: bool
    cells: int  # with the empty ones at its end

    def spoiled(self) -> bool:
        cells = zip(self.fields, self.numeric, strict=True)
        return any(_SPOILED.fullmatch(field) for field, numeric in cells if not numeric)

    def worded(self) -> bool:
        return not any(self.numeric) and not self.spoiled()


@contextmanager
def open_table(path: Path) -> Iterator[Catalog]:
    """List the numbers in a file. Comments after #, titles and columns of text are left out."""
    try:
        text = read_text(path, MAX_BYTES).translate(_FULL_WIDTH)
    except ValueError as error:
        raise Refusal(f"{error}.") from None
    lines = [_split(number, line) for number, line in enumerate(text.splitlines(), start=1)]
    lines = [line for line in lines if line.fields]
    filled = [line for line in lines if not line.comment and not line.worded()]
    if not filled:
        yield {}
        return
    forms = Counter(line.numeric for line in filled)
    form = max(forms, key=lambda each: (any(each), forms[each], sum(each)))
    start = next(i for i, line in enumerate(lines) if not line.comment and line.numeric == form)
    names, doubtful = _heading(lines[:start], lines[start])
    rows = [line for line in lines[start:] if not line.comment]
    for line in (*doubtful, *rows):
        if line.numeric != form or line.spoiled():
            raise _refusal(path, line, f"{sum(form) or 'some'} numbers, like the other lines")
    table = in_memory(_numbers(path, rows))
    labels = () if form[0] else tuple(row.fields[0] for row in rows)
    yield {"": replace(table, header=Header(names, form, labels))}


def table_width(shape: tuple[int, ...]) -> int:
    """The number of coordinates in an array of positions, which may have been saved transposed."""
    return shape[-1] if len(shape) > 2 or shape[-1] <= 3 else min(shape)


def _split(number: int, text: str) -> _Line:
    comment = _COMMENT.search(text)
    body = text[: comment.start()] if comment else text
    only_comment = bool(comment) and not body.strip(" \t\"'")
    if comment and only_comment:  # it may name the columns, as numpy.savetxt writes them
        body = comment[1].removeprefix("L ")  # with which SPEC begins them
    unquoted = re.sub(r'"[^"]*"', "q", body).strip()
    separator = next((mark for mark in ";\t|," if mark in unquoted), None)
    body = body if separator else re.sub(r"\s+(?![(\[])", " ", body.strip())
    cells = next(csv.reader([body], delimiter=separator or " ", skipinitialspace=True), [])
    fields: list[str] = []
    for cell in cells:
        if fields and not separator and cell.startswith(("(", "[")) and fields[-1][:1].isalpha():
            fields[-1] += f" {cell}"  # a unit, as in x (mm)
        else:
            fields.append(cell.strip().strip("\"'").replace("−", "-"))
    while fields and not fields[-1]:  # spreadsheets end lines with separators
        fields.pop()
    numeric = tuple(bool(_NUMBER.fullmatch(field)) for field in fields)
    return _Line(number, text, separator, fields, numeric, only_comment, len(cells))


def _heading(above: list[_Line], first: _Line) -> tuple[tuple[str, ...], list[_Line]]:
    """The columns' names, and the lines above the table that could be damaged rows of it."""
    width = len(first.fields)
    above = [_as_header_of(first, line) if line.worded() else line for line in above]
    headers = [i for i, line in enumerate(above) if line.worded() and len(line.fields) == width]
    plain = [i for i in headers if not above[i].comment and above[i].separator == first.separator]
    place = (plain or headers or [-1])[-1]
    # A header that is a comment may stand anywhere, so it vouches for nothing above it.
    below = above[place + 1 :] if plain else above
    doubtful = [
        line
        for line in below
        if not line.comment
        and not line.worded()
        and (line.separator == first.separator or line.numeric[0] or line.spoiled())
        and not (len(line.fields) != width and first.numeric[0] and line.fields[0][:1].isalpha())
    ]
    if place - 1 in plain and all(
        re.fullmatch(r"[(\[]?\w?m[)\]]?|", f) for f in above[place].fields
    ):
        pairs = zip(above[place - 1].fields, above[place].fields, strict=True)  # a row of units
        return tuple(f"{name} ({unit.strip('()[]')})" for name, unit in pairs), doubtful
    return (tuple(above[place].fields) if headers else ()), doubtful


def _as_header_of(first: _Line, line: _Line) -> _Line:
    """Without the names of empty columns at the end, and with the one that R leaves out."""
    width = len(first.fields)
    if line.separator == first.separator and width < len(line.fields) <= first.cells:
        return line._replace(fields=line.fields[:width], numeric=line.numeric[:width])
    if len(line.fields) == width - 1 and line.text.startswith('"') and first.text.startswith('"1"'):
        return line._replace(fields=["", *line.fields], numeric=(False, *line.numeric))
    return line


def _numbers(path: Path, rows: list[_Line]) -> np.ndarray:
    table = [[f for f, keep in zip(row.fields, row.numeric, strict=True) if keep] for row in rows]
    commas = [(row, f) for row, fields in zip(rows, table, strict=True) for f in fields if "," in f]
    if commas:
        line, field = commas[0]
        if any("." in f for fields in table for f in fields):
            raise _refusal(path, line, "one mark for decimals, not both points and commas")
        if line.separator != ";" and all(_THOUSANDS.fullmatch(f) for _, f in commas):
            raise _refusal(path, line, f"a point for decimals, as {field} could be thousands")
    plain = str.maketrans(",dD", ".ee")  # Fortran writes 1.5D-3
    return np.array([[float(field.translate(plain)) for field in fields] for fields in table])


def _refusal(path: Path, line: _Line, wanted: str) -> Refusal:
    return Refusal(
        f"{path}, line {line.number}: expected {wanted}, but found {line.text.strip()[:80]!r}. "
        "Correct it, write nan for a missing value, or start the line with # and a space."
    )
