"""HDF5, with what CXI, NeXus, PtyLab, Eiger and EMD files say about their frames."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401 (registers bitshuffle, LZ4, Blosc, Zstandard and others)
import numpy as np

from torchpr.io.formats.emd import with_emd
from torchpr.io.formats.hdf5_coverage import coverage, external_bytes, read_box
from torchpr.io.formats.hdf5_detector import (
    detector_of,
    detectors_in,
    groups_of_class,
    text_of,
    unit_of,
    with_detector,
)
from torchpr.io.formats.stored import Box, Catalog, Refusal, Stored, joined, raw, unreadable

_EIGER_PART = re.compile(r"(.*)/data_(\d{6})")
_CXI_FRAMES = (
    r"entry_\d+/data_1/data",
    r"entry_\d+/instrument_1/detector_1/data",
    r"entry_\d+/image_1/data",
)
_MOST_NAMES = 8  # under which one group is listed: links to links can give it billions


@contextmanager
def open_hdf5(path: Path) -> Iterator[Catalog]:
    with h5py.File(path, "r") as file:
        yield list_hdf5(file)


def list_hdf5(file: Any) -> Catalog:
    catalog = with_emd(file, dict(_arrays(file, (), Counter())))
    series = _eiger_series(catalog, file)
    catalog |= series
    for name in list(series) or _declared_frames(file, catalog):
        catalog[name] = replace(catalog[name], standing="declared", frames_first="fixed")
    return {
        name: with_detector(file, name, stored) if len(stored.shape) >= 2 else stored
        for name, stored in catalog.items()
    }


def stored_dataset(dataset: Any) -> Stored | None:
    """A dataset of numbers, or None."""
    shape, pairs = dataset.shape, dataset.dtype.names == ("real", "imag")
    if shape is None or not (pairs or dataset.dtype.kind in "biufc"):
        return None
    if dataset.external:
        return raw(shape, dataset.dtype, partial(external_bytes, dataset))

    def read(box: Box) -> np.ndarray:
        try:
            values = read_box(dataset, box)
        except OSError:
            _require_filters(dataset)
            raise
        return values["real"] + 1j * values["imag"] if pairs else values

    grain = dataset.chunks or (1,) * len(shape[:-2]) + shape[-2:]
    first = dataset.is_virtual or dataset.name == "/entry/data/data"
    first |= bool(dataset.chunks) and grain[0] == 1 < grain[-1]
    kind = "complex" if pairs else dataset.dtype.name
    stored = Stored(shape, kind, read, grain, partial(coverage, dataset), unit=unit_of(dataset))
    return replace(stored, frames_first="likely" if first else None)


def _arrays(
    group: Any, parents: tuple[Any, ...], visits: Counter[Any], prefix: str = ""
) -> Iterator[tuple[str, Stored]]:
    """Every array under every name: unlike `visititems`, this follows links, as CXI needs."""
    for name in group:
        item = group.get(name)
        if isinstance(item, h5py.Dataset) and (stored := stored_dataset(item)):
            yield prefix + name, stored
        elif isinstance(item, h5py.Group) and item not in (*parents, group):
            visits[item] += 1
            if visits[item] <= _MOST_NAMES:
                yield from _arrays(item, (*parents, group), visits, f"{prefix}{name}/")
        elif item is None:
            link = group.get(name, getlink=True)
            if isinstance(link, h5py.SoftLink) and link.path in group:
                link = group.get(link.path, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                fault = f"needs {link.path} in {link.filename}, which is missing or damaged."
                yield prefix + name, unreadable(f"{group.file.filename} {fault}")


def _eiger_series(catalog: Catalog, file: Any) -> Catalog:
    """data_000001, data_000002, … as one stack, under the name of their group.

    A master file links to every part that was planned. The stack ends at the first that is missing.
    """
    path = file.filename
    groups: dict[str, dict[int, Stored]] = {}
    for name, stored in catalog.items():
        if (match := _EIGER_PART.fullmatch(name)) and (stored.fault or len(stored.shape) == 3):
            groups.setdefault(match[1], {})[int(match[2])] = stored
    series = {}
    for group, numbered in groups.items():
        parts = [
            numbered.get(n) or unreadable(f"{path} lacks {group}/data_{n:06}.")
            for n in range(min(1, *numbered), max(numbered) + 1)
        ]
        present = list(itertools.takewhile(lambda part: not part.fault, parts))
        faults = [part.fault for part in parts if part.fault]
        more = f" So are {len(faults) - 1} more of its parts." if faults[1:] else ""
        lacking = faults[0] + more if faults else ""
        if not present:
            series[group] = unreadable(lacking)
        elif len({part.shape[1:] for part in present}) > 1:
            series[group] = unreadable(f"The parts of {group} in {path} differ in their frames.")
        else:
            stack = joined(present)
            spare = stack.shape[0] == _eiger_count(file, group)
            series[group] = replace(stack, counting=True, lacking="" if spare else lacking)
    return series


def _eiger_count(file: Any, name: str) -> int | None:
    """The number of frames that the detector was set to take."""
    detector = detector_of(file, name)
    factors = [
        detector and detector.get(f"detectorSpecific/{key}") for key in ("nimages", "ntrigger")
    ]
    if all(isinstance(each, h5py.Dataset) and each.size == 1 for each in factors):
        return math.prod(np.ravel(each[()])[0] for each in factors)
    return None


def _declared_frames(file: Any, catalog: Catalog) -> list[str]:
    """The names under which a standard keeps the frames."""
    for pattern in (*_CXI_FRAMES, "ptychogram"):
        if names := [name for name in catalog if re.fullmatch(pattern, name)]:
            return names
    entries = groups_of_class(file, "NXentry")
    names = [f"{each.name[1:]}/data" for entry in entries for each in detectors_in(entry)]
    if not any(name in catalog for name in names):
        signals = [each for entry in entries for each in groups_of_class(entry, "NXdata")]
        names = [
            f"{each.name[1:]}/{text_of(each.attrs.get('signal', 'data'))}"
            for each in signals
            if "NX_class" in each.attrs or detector_of(file, f"{each.name[1:]}/data")
        ]
    return [n for n in names if n in catalog and (catalog[n].fault or len(catalog[n].shape) > 2)]


def _require_filters(dataset: Any) -> None:
    pipeline = dataset.id.get_create_plist()
    for index in range(pipeline.get_nfilters()):
        number, _, _, name = pipeline.get_filter(index)
        if not h5py.h5z.filter_avail(number):
            raise Refusal(
                f"{dataset.file.filename} is compressed with the HDF5 filter {number} "
                f"{text_of(name)!r}, which is not installed. Point HDF5_PLUGIN_PATH at it."
            )
