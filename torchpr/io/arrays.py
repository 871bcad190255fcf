"""One array out of a data file, whatever the format.

Each format lists what it holds without reading it, so that a wrong choice or an excessive size is
refused before any memory is taken.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from torchpr.io.colour import Channel, one_channel
from torchpr.io.formats.folders import open_folder
from torchpr.io.formats.hdf5 import open_hdf5
from torchpr.io.formats.matlab import open_mat
from torchpr.io.formats.numpy_files import open_npy, open_npz
from torchpr.io.formats.pictures import PICTURE_SUFFIXES, open_picture
from torchpr.io.formats.rosetta import READERS, open_rosetta
from torchpr.io.formats.sizes import MAX_VALUES, require_pixels, require_room, require_size
from torchpr.io.formats.stored import Catalog, Header, Refusal, Stored, explained
from torchpr.io.formats.tables import open_table
from torchpr.io.formats.tiff import TIFF_SUFFIXES, open_tiff
from torchpr.io.formats.torch_files import open_tensors

_BYTES = 24  # for each number: as stored, in double precision, and one more copy

_FORMATS: dict[str, Callable[[Path], AbstractContextManager[Catalog]]] = {
    ".npy": open_npy,
    ".npz": open_npz,
    ".mat": open_mat,
    **dict.fromkeys((".pt", ".pth"), open_tensors),
    **dict.fromkeys((".h5", ".hdf5", ".cxi", ".nxs", ".emd"), open_hdf5),
    **dict.fromkeys(READERS, open_rosetta),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), open_table),
    **dict.fromkeys(TIFF_SUFFIXES, open_tiff),
    **dict.fromkeys(PICTURE_SUFFIXES, open_picture),
}


class Array(NamedTuple):
    """An array as it was saved."""

    values: np.ndarray
    written: np.ndarray | None  # false where the file never got a value; None if it got all
    header: Header | None
    unit: str


def read_array(
    path: str | PathLike[str],
    key: str | None = None,
    *,
    channel: Channel | None = None,
    max_values: int = MAX_VALUES,
    complete: bool = False,
) -> Array:
    """Read the array named `key`. Without one, the file must hold a single candidate.

    With `complete`, an array of which a part was never written is refused.
    """
    with open_array(path, key) as stored, explained(path):
        if stored.lacking:
            raise Refusal(stored.lacking)
        if stored.colour_axis is not None or stored.channels is not None:
            stored = one_channel(stored, channel, path)
        what, advice = f"{key} in {path}" if key else path, "Save a part of it."
        require_size(stored.shape, max_values, what, advice)
        require_pixels(stored.shape[-2:], what, advice)
        require_room(_BYTES * math.prod(stored.shape), what, advice)
        found = stored.coverage()
        if found and complete:
            raise Refusal(f"A part of {what} was never written.")
        written = found and found.over([slice(None)] * len(stored.shape))
        return Array(stored.load(), written, stored.header, stored.unit)


@contextmanager
def open_array(path: str | PathLike[str], key: str | None) -> Iterator[Stored]:
    """The array named `key`, unread. For a folder, `key` is a pattern of file names."""
    path = Path(path).expanduser()
    with open_catalog(path, key) as catalog:
        stored = catalog[choose(catalog, None if path.is_dir() else key, path)]
        if stored.fault:
            raise Refusal(stored.fault)
        if 0 in stored.shape:
            raise Refusal(f"{path} holds no numbers: the array is empty, of shape {stored.shape}.")
        yield stored


@contextmanager
def open_catalog(path: Path, pattern: str | None = None) -> Iterator[Catalog]:
    """Every array in a file, by name."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    with ExitStack() as stack:
        with explained(path):
            catalog = stack.enter_context(_open(path, pattern))
        yield catalog


def choose(catalog: Catalog, key: str | None, path: Path) -> str:
    """The name of the array that `key` means, or of the only one that can be the frames."""
    if not catalog:
        raise Refusal(f"{path} holds no array of numbers.")
    largest = sorted(catalog, key=lambda name: -math.prod(catalog[name].shape))[:30]
    choices = ", ".join(f"{name} {catalog[name].fault or catalog[name].shape}" for name in largest)
    if key is not None:
        if list(catalog) == [""]:
            raise Refusal(f"{path} holds one array with no name: leave `key` ({key!r}) out.")
        for name in (key.strip("/"), key.strip("/").replace("/", ".")):
            if name in catalog:
                return name
        raise Refusal(f"{path} has no array {key!r}. Set `key` to one of: {choices}.")
    best = max(map(_likelihood, catalog.values()))
    candidates = [name for name, stored in catalog.items() if _likelihood(stored) == best]
    if len(candidates) > 1:
        raise Refusal(f"{path} holds several arrays. Set `key` to one of: {choices}.")
    return candidates[0]


def _likelihood(stored: Stored) -> tuple[bool, ...]:
    """Orders arrays by how likely they are to be the frames."""
    unknown = bool(stored.fault) and not stored.shape
    planes = unknown or sum(n > 1 for n in stored.shape) >= 2
    empty = 0 in stored.shape  # beside single numbers, it is the array that was meant
    return stored.standing == "declared", planes, empty, stored.standing != "aside"


def _open(path: Path, pattern: str | None) -> AbstractContextManager[Catalog]:
    if path.is_dir():
        return open_folder(path, pattern)
    suffix = path.suffix.lower()
    if suffix != ".mat" and h5py.is_hdf5(path):
        return open_hdf5(path)
    if suffix in _FORMATS:
        return _FORMATS[suffix](path)
    known = " ".join(_FORMATS)
    raise Refusal(f"{path} is of no known format. Give a folder of images, or one of: {known}")
