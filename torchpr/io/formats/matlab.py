"""MATLAB's .mat, old and v7.3, with the arrays inside structs and cells."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from torchpr.io.formats.hdf5 import stored_dataset
from torchpr.io.formats.hdf5_detector import text_of
from torchpr.io.formats.stored import Catalog, in_memory, stacked, unreadable, whole

_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@contextmanager
def open_mat(path: Path) -> Iterator[Catalog]:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            yield _new("", file)
        return

    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(str(path), variable_names=[name])[name]

    catalog: Catalog = {}
    for name, shape, kind in scipy.io.whosmat(str(path)):
        if kind in _NUMBERS:
            catalog[name] = whole(shape, kind, partial(load, name))
        elif kind in ("struct", "cell"):  # their contents cannot be listed unread
            for inner, stored in _old(name, load(name)).items():
                catalog[inner] = (
                    replace(stored, standing="aside") if len(stored.shape) < 3 else stored
                )
    yield catalog


def cells(name: str, items: list[Catalog], shape: tuple[int, ...], first: int = 1) -> Catalog:
    """A container's items: one stack if all are frames alike, else each as `name{number}`."""
    arrays = [item[""] for item in items if list(item) == [""]]
    shapes = {array.shape for array in arrays}
    if len(items) == len(arrays) == 1:
        return {name: arrays[0]}
    if len(arrays) == len(items) and len(shapes) == 1:
        frame = arrays[0].shape
        if len(frame) == 2 or frame[2:] == (3,):
            stack = stacked(arrays, tuple(n for n in shape if n > 1))
            return {name: replace(stack, colour_axis=len(stack.shape) - 1 if frame[2:] else None)}
    return {
        f"{name}{{{number}}}{inner}": stored
        for number, item in enumerate(items, first)
        for inner, stored in item.items()
    }


def _old(name: str, value: Any) -> Catalog:
    if not isinstance(value, np.ndarray):  # a sparse matrix
        return {}
    if value.dtype.names:
        fields = [_old(f"{name}.{field}", value[field]) for field in value.dtype.names]
        return {key: stored for field in fields for key, stored in field.items()}
    if value.dtype.kind == "O":
        if value.size == 1:
            return _old(name, value.item())
        return cells(name, [_old("", item) for item in value.flat], value.shape)
    return {name: in_memory(value)} if value.dtype.kind in "biufc" else {}


def _new(name: str, item: Any, parents: tuple[Any, ...] = ()) -> Catalog:
    """A v7.3 file is HDF5 with columns first, in which a cell holds references."""
    if item in parents or "MATLAB_sparse" in item.attrs:
        return {}
    inside = (*parents, item)
    if isinstance(item, h5py.Group):
        prefix = f"{name}." if parents else ""
        fields = [_new(prefix + key, item[key], inside) for key in item if key[0] != "#"]
        return {key: stored for field in fields for key, stored in field.items()}
    if item.attrs.get("MATLAB_empty"):  # its values are then its dimensions
        return {
            name: unreadable(f"{name or 'The array'} in {item.file.filename} is empty.", (0, 0))
        }
    if h5py.check_ref_dtype(item.dtype):
        references = item[()].T
        if math.prod(references.shape) == 1:
            return _new(name, item.file[references.item()], inside)
        items = [_new("", item.file[each], inside) for each in references.flat]
        return cells(name, items, references.shape)
    stored = stored_dataset(item)
    if stored is None or text_of(item.attrs.get("MATLAB_class", "double")) not in _NUMBERS:
        return {}
    return {name: replace(stored.transposed(), frames_first=None)}
