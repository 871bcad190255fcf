"""One array out of a data file, whatever the format.

Each format lists what it holds without reading it, so that a wrong choice or an excessive size is
refused before any memory is taken.
"""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io

from torchpr.io.stacks import PICTURE_SUFFIXES, Catalog, Refusal, Stored, open_folder, open_picture
from torchpr.io.tables import open_table

MAX_VALUES = 2**31
"""The most numbers that one array may hold: 8 GiB in single precision."""

_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@dataclass(frozen=True)
class Array:
    """An array as it was saved, and whether its format puts the frame axis first."""

    values: np.ndarray
    frames_first: bool


def read_array(path: str | PathLike[str], key: str | None = None) -> Array:
    """Read the array named `key`. Without one, the file must hold a single candidate."""
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    with _explained(path), _open(path, key) as catalog:
        stored = catalog[_choose(catalog, None if path.is_dir() else key, path)]
        if math.prod(stored.shape) > MAX_VALUES:
            raise Refusal(
                f"{path} holds an array of shape {stored.shape}, past the limit of "
                f"{MAX_VALUES:,} numbers. Save a part of it, or bin the frames."
            )
        values = np.asarray(stored.load())
    if values.dtype.kind not in "biufc" or values.size == 0:
        raise ValueError(f"{path} holds no numbers: found {values.dtype} of shape {values.shape}.")
    return Array(values, stored.frames_first)


def _choose(catalog: Catalog, key: str | None, path: Path) -> str:
    choices = ", ".join(f"{name} {item.shape}" for name, item in list(catalog.items())[:30])
    if not catalog:
        raise Refusal(f"{path} holds no array of numbers.")
    if key is not None:
        if list(catalog) == [""]:
            raise Refusal(f"{path} holds one array with no name: leave `key` ({key!r}) out.")
        if key.strip("/") not in catalog:
            raise Refusal(f"{path} has no array {key!r}. Set `key` to one of: {choices}.")
        return key.strip("/")
    declared = [name for name, item in catalog.items() if item.frames_first]
    planes = [name for name, item in catalog.items() if sum(n > 1 for n in item.shape) >= 2]
    candidates = declared or planes or list(catalog)
    if len(candidates) > 1:
        raise Refusal(f"{path} holds several arrays. Set `key` to one of: {choices}.")
    return candidates[0]


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Give one message for the many errors with which the format libraries meet a damaged file."""
    try:
        yield
    except (Refusal, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} cannot be read: it is truncated, damaged or not what its name says "
            f"({type(error).__name__}: {error})."
        ) from error


def _open(path: Path, key: str | None) -> AbstractContextManager[Catalog]:
    suffix = path.suffix.lower()
    if path.is_dir():
        return open_folder(path, key)
    if suffix in PICTURE_SUFFIXES:
        return open_picture(path)
    if suffix in _FORMATS:
        return _FORMATS[suffix](path)
    if h5py.is_hdf5(path):
        return _open_hdf5(path)
    known = " ".join([*_FORMATS, *PICTURE_SUFFIXES])
    raise Refusal(f"{path} is of no known format. Give a folder of images, or one of: {known}")


def _npy_shape(file: IO[bytes]) -> tuple[int, ...] | None:
    """The shape in the header of a .npy stream, or None if it does not hold numbers."""
    version = np.lib.format.read_magic(file)
    if version == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape if dtype.kind in "biufc" else None


@contextmanager
def _open_npy(path: Path) -> Iterator[Catalog]:
    with path.open("rb") as file:
        shape = _npy_shape(file)
    yield {} if shape is None else {"": Stored(shape, partial(np.load, path, allow_pickle=False))}


@contextmanager
def _open_npz(path: Path) -> Iterator[Catalog]:
    with zipfile.ZipFile(path) as archive:

        def load(member: str) -> np.ndarray:
            with archive.open(member) as file:
                return np.lib.format.read_array(file, allow_pickle=False)

        catalog = {}
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                if (shape := _npy_shape(file)) is not None:
                    catalog[member.removesuffix(".npy")] = Stored(shape, partial(load, member))
        yield catalog


@contextmanager
def _open_mat(path: Path) -> Iterator[Catalog]:
    if h5py.is_hdf5(path):
        with _open_hdf5(path, matlab=True) as catalog:
            yield catalog
        return

    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(str(path), variable_names=[name])[name]

    variables = scipy.io.whosmat(str(path))
    catalog = {
        name: Stored(shape, partial(load, name))
        for name, shape, kind in variables
        if kind in _MATLAB_NUMBERS
    }
    nested = [name for name, _, kind in variables if kind in ("struct", "cell")]
    if nested and all(math.prod(item.shape) <= 1 for item in catalog.values()):
        raise Refusal(
            f"{path} keeps its arrays inside a struct or cell ({', '.join(nested)}). "
            "Save the array as a variable of its own, or save the file with -v7.3."
        )
    yield catalog


@contextmanager
def _open_hdf5(path: Path, *, matlab: bool = False) -> Iterator[Catalog]:
    with h5py.File(path, "r") as file:
        catalog = {}
        for name, dataset in _datasets(file, ()):
            numbers = dataset.dtype.kind in "biufc" or dataset.dtype.names == ("real", "imag")
            text = dataset.attrs.get("MATLAB_class") in (b"char", "char")
            if numbers and not text and dataset.shape is not None:
                # MATLAB stores columns first. CXI fixes both the place and the order of frames.
                shape = dataset.shape[::-1] if matlab else dataset.shape
                cxi = name.startswith("entry_") and name.endswith("/data_1/data")
                catalog[name] = Stored(shape, partial(_load_dataset, dataset, matlab), cxi)
        yield catalog


def _datasets(group: Any, parents: tuple[Any, ...], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every dataset under every name: unlike `visititems`, this follows links, as CXI needs."""
    for name in group:
        item = group.get(name)
        if isinstance(item, h5py.Dataset):
            yield prefix + name, item
        elif isinstance(item, h5py.Group) and name != "#refs#" and item not in (*parents, group):
            yield from _datasets(item, (*parents, group), f"{prefix}{name}/")


def _load_dataset(dataset: Any, matlab: bool) -> np.ndarray:
    folder = Path(dataset.file.filename).parent
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        places = (folder / source.file_name, folder / Path(source.file_name).name)
        if not any(place.exists() for place in places):  # HDF5 would silently read zeros
            raise Refusal(f"{dataset.file.filename} needs {source.file_name}, which is missing.")
    values = np.asarray(dataset[()])
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    return values.T if matlab else values


_FORMATS: dict[str, Callable[[Path], AbstractContextManager[Catalog]]] = {
    ".npy": _open_npy,
    ".npz": _open_npz,
    ".mat": _open_mat,
    ".h5": _open_hdf5,
    ".hdf5": _open_hdf5,
    ".cxi": _open_hdf5,
    ".nxs": _open_hdf5,
    ".csv": open_table,
    ".txt": open_table,
}
