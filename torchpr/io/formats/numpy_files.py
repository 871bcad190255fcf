"""NumPy's .npy and .npz. Arrays of Python objects are never unpickled."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from torchpr.io.formats.stored import Catalog, Stored, raw


@contextmanager
def open_npy(path: Path) -> Iterator[Catalog]:
    with path.open("rb") as file:
        stored = _array(file, path.stat().st_size)
        yield {"": stored} if stored else {}


@contextmanager
def open_npz(path: Path) -> Iterator[Catalog]:
    with zipfile.ZipFile(path) as archive, ExitStack() as members:
        catalog = {}
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                stored = _array(members.enter_context(archive.open(member)), member.file_size)
                if stored:  # a member is read from its start
                    name = member.filename.removesuffix(".npy")
                    catalog[name] = replace(stored, grain=stored.shape)
        yield catalog


def _array(file: IO[bytes], size: int) -> Stored | None:
    """The array in a .npy stream of `size` bytes, or None if it does not hold numbers."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, columns_first, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, columns_first, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.kind not in "biufc":
        return None
    start = file.tell()
    if start + math.prod(shape) * dtype.itemsize > size:
        raise EOFError(f"it ends before its array of shape {shape} does")

    def fetch(offset: int, count: int) -> bytes:
        file.seek(start + offset)
        return file.read(count)

    return (
        raw(shape[::-1], dtype, fetch).transposed() if columns_first else raw(shape, dtype, fetch)
    )
