"""The files of electron detectors, through RosettaSciIO: DM3, DM4, Merlin, MRC and EMPAD.

Each is mapped into memory, so that any frame can be read alone.
"""

import functools
import importlib
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpr.io.formats.microscope import Axis, calibrated, detector_first
from torchpr.io.formats.stored import Box, Catalog, Refusal, Stored

_MAPPED = 128  # blocks at one time, each with a file descriptor
_EMPAD_FRAME = 130, 128  # of which the last two rows hold the detector's own record


@contextmanager
def open_rosetta(path: Path) -> Iterator[Catalog]:
    yield READERS[path.suffix.lower()](path)


def _plugin(name: str, path: Path) -> Any:
    try:
        return importlib.import_module(f"rsciio.{name}")
    except ImportError:
        raise Refusal(
            f"Reading {path} needs RosettaSciIO. Install torchpr's `electron` extra, or run "
            "`pip install rosettasciio`."
        ) from None


def _digital_micrograph(path: Path) -> Catalog:
    """A 4-D scan is saved with pictures that were made from it, and in either order of axes."""
    signals, catalog = _plugin("digitalmicrograph", path).file_reader(str(path), lazy=True), {}
    for number, signal in enumerate(signals):
        tags = dict(_tags(signal["original_metadata"]["ImageList"]))
        stored = _described(signal, "DigitalMicrograph", tags.get("Microscope Info.Voltage"))
        name = str(signal["metadata"]["General"].get("title") or number).strip("/")
        catalog[f"{name} {number}" if name in catalog else name] = stored
    return catalog


def _mrc(path: Path) -> Catalog:
    (signal,) = _plugin("mrc", path).file_reader(str(path), lazy=True)
    for axis in signal["axes"]:
        if axis["scale"] == 0.1:  # nm: the header's default of 1 Å
            axis["units"] = ""
    return {"": _described(signal, "MRC")}


def _empad(path: Path) -> Catalog:
    (signal,) = _plugin("empad", path).file_reader(str(path), lazy=True)
    tags = {name.rpartition(".")[2]: value for name, value in _tags(signal["original_metadata"])}
    return {"": _described(signal, "EMPAD", tags.get("high_voltage") or tags.get("get_voltage"))}


def _empad_frames(path: Path) -> Catalog:
    """By the XML file that names them. Without one, their own name gives the raster."""
    for header in sorted(path.parent.glob("*.[xX][mM][lL]")):
        with header.open("rb") as file:
            if f'filename="{path.name}"'.encode() in file.read(2**20):
                return _empad(header)
    size = re.search(r"x(\d+)_y(\d+)", path.stem, re.IGNORECASE)
    shape = (int(size[2]), int(size[1]), *_EMPAD_FRAME) if size else ()
    if not size or 4 * math.prod(shape) != path.stat().st_size:
        raise Refusal(
            f"{path} is cut short, or is not the raw file of an EMPAD. That lies beside its XML "
            "file, or has the size of its raster in its name, as in scan_x256_y256.raw."
        )
    frames = np.memmap(path, "<f4", "r", shape=shape)[..., : _EMPAD_FRAME[1], :]
    return {"": calibrated(_stored(frames), "EMPAD", [Axis()] * 4)}


def _merlin(path: Path) -> Catalog:
    """The raster is taken from the header file alone: RosettaSciIO would guess it from times."""
    plugin = _plugin("quantumdetector", path)
    frames, header = _beside(path, ".mib"), _beside(path, ".hdr")
    if frames is None:
        raise Refusal(f"{path} has no .mib file of the same name beside it.")
    try:
        data = plugin.load_mib_data(str(frames), mmap_mode="r")[:, ::-1]  # as HyperSpy shows them
    except NotImplementedError:
        raise Refusal(f"{frames} is in Merlin's RAW mode. Convert it to counts first.") from None
    text = header.read_bytes().decode("latin-1") if header else ""
    planned, per_trigger, line = (
        int(found[1]) if (found := re.search(rf"^{name}[^:\n]*:\s*(\d+)", text, re.M)) else 0
        for name in ("Frames in Acquisition", "Frames per Trigger", "ScanX")
    )
    if len(data) < planned:
        warnings.warn(f"{frames} holds {len(data)} of {planned} frames.", stacklevel=1)
    if 1 < (line := line if line > 1 else per_trigger) <= len(data) // 2:
        data = data[: len(data) // line * line].reshape(-1, line, *data.shape[1:])
    return {"": calibrated(_stored(data), "Merlin", [Axis()] * data.ndim)}


def _beside(path: Path, suffix: str) -> Path | None:
    names = (path.with_suffix(each) for each in (suffix, suffix.upper()))
    return path if path.suffix.lower() == suffix else next(filter(Path.is_file, names), None)


def _described(signal: Mapping[str, Any], standard: str, voltage: Any = None) -> Stored:
    stored = _stored(signal["data"])
    if len(stored.shape) < 2:
        return stored
    axes = [Axis(float(axis["scale"]), str(axis.get("units") or "")) for axis in signal["axes"]]
    axes = axes if len(axes) == len(stored.shape) else [Axis()] * len(stored.shape)
    order = (2, 3, 0, 1) if detector_first(axes) else None
    if len(axes) == 4:
        stored = replace(stored, standing="declared")
    return calibrated(stored, standard, axes, voltage=voltage, order=order)


def _stored(data: Any) -> Stored:
    """A NumPy or a Dask array."""
    part = data.__getitem__ if isinstance(data, np.ndarray) else _from_blocks(data)
    grain = (1,) * (data.ndim - 2) + tuple(data.shape[-2:])
    stored = Stored(
        tuple(map(int, data.shape)), data.dtype.name, lambda box: np.array(part(box)), grain
    )
    return replace(stored, frames_first="likely")


def _from_blocks(data: Any) -> Callable[[Box], np.ndarray]:
    """Dask takes a millisecond to find a frame, so keep its blocks, which are views of the file."""
    blocks, starts = data.to_delayed(), [np.cumsum((0, *sizes)) for sizes in data.chunks]

    @functools.lru_cache(_MAPPED)
    def block(index: tuple[int, ...]) -> np.ndarray:
        return blocks[index].compute(scheduler="synchronous")

    def part(box: Box) -> np.ndarray:
        index, within = [], []
        for edges, wanted in zip(starts, box, strict=True):
            index.append(place := int(edges.searchsorted(wanted.start, "right")) - 1)
            if wanted.stop > edges[place + 1]:
                return data[box].compute(scheduler="synchronous")
            within.append(slice(wanted.start - edges[place], wanted.stop - edges[place]))
        return block(tuple(index))[tuple(within)]

    return part


def _tags(group: Any, parent: str = "") -> Iterator[tuple[str, Any]]:
    """Every value among nested metadata, by the last two parts of its path."""
    for name, value in group.items():
        if isinstance(value, Mapping):
            yield from _tags(value, name)
        else:
            yield f"{parent}.{name}", value


READERS: dict[str, Callable[[Path], Catalog]] = {
    **dict.fromkeys((".dm3", ".dm4"), _digital_micrograph),
    **dict.fromkeys((".mib", ".hdr"), _merlin),
    **dict.fromkeys((".mrc", ".mrcs"), _mrc),
    ".xml": _empad,
    ".raw": _empad_frames,
}
