"""HDF5, with what CXI, NeXus, PtyLab and Eiger files say about their frames."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401 (registers bitshuffle, LZ4, Blosc, Zstandard and others)
import numpy as np

from torchpr.io.formats.hdf5_coverage import coverage, external_bytes
from torchpr.io.formats.stored import Box, Catalog, Refusal, Stored, joined, raw, unreadable

_EIGER_PART = re.compile(r"(.*)/data_(\d{6})")
_CXI_FRAMES = (r"entry_\d+/data_1/data", r"entry_\d+/instrument_1/detector_1/data")
_MASKS = ("mask", "pixel_mask", "detectorSpecific/pixel_mask")
_REJECTED = 0xFFFF  # NeXus keeps the high bits for remarks, and CXI for the user's own
_CXI_HAS_SIGNAL = 0x1000


@contextmanager
def open_hdf5(path: Path) -> Iterator[Catalog]:
    with h5py.File(path, "r") as file:
        yield list_hdf5(file)


def list_hdf5(file: Any) -> Catalog:
    catalog = dict(_arrays(file, ()))
    series = _eiger_series(catalog, file.filename)
    catalog |= series
    for name in list(series) or _declared_frames(file, catalog):
        catalog[name] = replace(catalog[name], standing="declared", frames_first="fixed")
    for name, stored in catalog.items():
        if len(stored.shape) >= 2 and (mask := mask_of(file, name, stored)) is not None:
            catalog[name] = replace(stored, bad_pixels=partial(_rejected, mask))
    return catalog


def text_of(value: Any) -> str:
    """A string, in any of the ways that HDF5 stores one."""
    value = np.ravel(value)[0] if isinstance(value, np.ndarray) and value.size else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def unit_of(dataset: Any) -> str:
    return text_of(dataset.attrs.get("units", dataset.attrs.get("unit", ""))).strip()


def groups_of_class(group: Any, nexus_class: str) -> list[Any]:
    """The members of `group` that are of a NeXus class, or are named after it as CXI's are."""
    by_name = re.compile(rf"{nexus_class[2:]}(_?\d+)?", re.IGNORECASE)
    return [
        item
        for name in group
        if isinstance(item := group.get(name), h5py.Group)
        and (text_of(item.attrs.get("NX_class", "")) == nexus_class or by_name.fullmatch(name))
    ]


def detector_of(file: Any, name: str) -> Any:
    """The group that describes the detector which took the frames `name`, if that is clear."""
    entry, frames = file.get(name.split("/")[0]), file.get(name)
    if not isinstance(entry, h5py.Group):
        return None
    detectors = _detectors(entry)
    own = [each for each in detectors if any(each.get(key) == frames for key in each)]
    if not own and len(detectors) == 1 and re.search(r"/data(_1)?(/data(_\d+)?)?$", name):
        own = detectors
    return own[0] if own else None


def stored_dataset(dataset: Any) -> Stored | None:
    """A dataset of numbers, or None."""
    shape, pairs = dataset.shape, dataset.dtype.names == ("real", "imag")
    if shape is None or not (pairs or dataset.dtype.kind in "biufc"):
        return None
    if dataset.external:
        return raw(shape, dataset.dtype, partial(external_bytes, dataset))

    def read(box: Box) -> np.ndarray:
        try:
            values = np.asarray(dataset[box])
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


def _arrays(group: Any, parents: tuple[Any, ...], prefix: str = "") -> Iterator[tuple[str, Stored]]:
    """Every array under every name: unlike `visititems`, this follows links, as CXI needs."""
    for name in group:
        item = group.get(name)
        if isinstance(item, h5py.Dataset) and (stored := stored_dataset(item)):
            yield prefix + name, stored
        elif isinstance(item, h5py.Group) and item not in (*parents, group):
            yield from _arrays(item, (*parents, group), f"{prefix}{name}/")
        elif item is None:
            link = group.get(name, getlink=True)
            if isinstance(link, h5py.SoftLink) and link.path in group:
                link = group.get(link.path, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                fault = f"needs {link.path} in {link.filename}, which is missing or damaged."
                yield prefix + name, unreadable(f"{group.file.filename} {fault}")


def _eiger_series(catalog: Catalog, path: str) -> Catalog:
    """data_000001, data_000002, … as one stack, under the name of their group."""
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
        if faults := [part.fault for part in parts if part.fault]:
            more = f" So are {len(faults) - 1} more of its parts." if faults[1:] else ""
            series[group] = unreadable(faults[0] + more)
        elif len({part.shape[1:] for part in parts}) > 1:
            series[group] = unreadable(f"The parts of {group} in {path} differ in their frames.")
        else:
            series[group] = replace(joined(parts), counting=True)
    return series


def _detectors(entry: Any) -> list[Any]:
    instruments = groups_of_class(entry, "NXinstrument")
    return [each for group in instruments for each in groups_of_class(group, "NXdetector")]


def _declared_frames(file: Any, catalog: Catalog) -> list[str]:
    """The names under which a standard keeps the frames."""
    for pattern in (*_CXI_FRAMES, "ptychogram"):
        if names := [name for name in catalog if re.fullmatch(pattern, name)]:
            return names
    entries = groups_of_class(file, "NXentry")
    names = [f"{each.name[1:]}/data" for entry in entries for each in _detectors(entry)]
    if not any(name in catalog for name in names):
        signals = [each for entry in entries for each in groups_of_class(entry, "NXdata")]
        names = [
            f"{each.name[1:]}/{text_of(each.attrs.get('signal', 'data'))}"
            for each in signals
            if "NX_class" in each.attrs or detector_of(file, f"{each.name[1:]}/data")
        ]
    return [n for n in names if n in catalog and (catalog[n].fault or len(catalog[n].shape) > 2)]


def mask_of(file: Any, name: str, frames: Stored) -> Any:
    """The dataset with the bad pixels of the detector that took `frames`, or None."""
    if frames.standing != "declared" and not re.search(r"/data(_\d+)?$", name):
        return None
    detector = detector_of(file, name)
    masks = [detector.get(key) for key in _MASKS] if detector else []
    fitting = (frames.shape, frames.shape[-2:], (1, *frames.shape[-2:]))
    return next((m for m in masks if isinstance(m, h5py.Dataset) and m.shape in fitting), None)


def _rejected(mask: Any) -> np.ndarray:
    bits = _REJECTED & ~_CXI_HAS_SIGNAL if mask.name.endswith("/mask") else _REJECTED
    return mask[()].astype(np.uint32) & bits != 0


def _require_filters(dataset: Any) -> None:
    pipeline = dataset.id.get_create_plist()
    for index in range(pipeline.get_nfilters()):
        number, _, _, name = pipeline.get_filter(index)
        if not h5py.h5z.filter_avail(number):
            raise Refusal(
                f"{dataset.file.filename} is compressed with the HDF5 filter {number} "
                f"{text_of(name)!r}, which is not installed. Point HDF5_PLUGIN_PATH at it."
            )
