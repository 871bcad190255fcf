"""A table of numbers in a text file, such as the positions of a scan."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from torchpr.io.stacks import Catalog, Refusal, Stored

MAX_BYTES = 1 << 27


@contextmanager
def open_table(path: Path) -> Iterator[Catalog]:
    """List the table in a file. Comments after # and lines of words above it are skipped."""
    if path.stat().st_size > MAX_BYTES:
        raise Refusal(f"{path} is past the limit of {MAX_BYTES >> 20} MiB for text. Use .npy.")
    rows: list[list[float]] = []
    for number, line in enumerate(_text(path.read_bytes()).splitlines(), start=1):
        fields = _fields(line.partition("#")[0])
        values = [value for value in map(_number, fields) if value is not None]
        if not fields or not (rows or values or any(f.lstrip("+-.")[:1].isdigit() for f in fields)):
            continue
        if len(values) != len(fields) or (rows and len(values) != len(rows[0])):
            wanted = len(rows[0]) if rows else "only"
            raise Refusal(
                f"{path}, line {number}: expected {wanted} numbers, with a point for decimals, "
                f"but found {line.strip()[:80]!r}. Start a line with # to skip it."
            )
        rows.append(values)
    table = np.array(rows)
    yield {"": Stored(table.shape, lambda: table)} if rows else {}


def _text(raw: bytes) -> str:
    """Only the digits matter, so a header in an unknown code page does no harm."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if 0 in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    return raw.decode("utf-8-sig", errors="replace")


def _fields(line: str) -> list[str]:
    separator = next((mark for mark in ";\t," if mark in line.strip()), None)
    fields = [field.strip().strip("\"'").replace("−", "-") for field in line.split(separator)]
    while fields and not fields[-1]:  # spreadsheets end lines with separators
        fields.pop()
    return fields


def _number(field: str) -> float | None:
    try:
        return float(field)
    except ValueError:
        return None
