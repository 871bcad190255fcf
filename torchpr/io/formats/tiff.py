"""TIFF: pages, ImageJ stacks, and OME sets that span several files."""

import math
import re
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from torchpr.io.formats.pictures import note_orientation
from torchpr.io.formats.stored import Catalog, Refusal, Stored, Written, paged, raw, stacked

TIFF_SUFFIXES = (".tif", ".tiff")


@contextmanager
def open_tiff(path: Path, *, alone: bool = False) -> Iterator[Catalog]:
    """List a TIFF's frames, with those in the other files of its OME set unless `alone`."""
    with tifffile.TiffFile(path, is_ome=False if alone else None) as tiff:
        _require_all_pages(tiff, path)
        for name in _other_files(tiff):
            if not (path.parent / name).is_file():
                raise Refusal(f"{path} needs {name}, which is missing.")
        note_orientation(int(tiff.pages.first.tags.valueof("Orientation", 1)))
        parts = [_series(series) for series in tiff.series]
        planes = len(parts[0].shape) - (parts[0].colour_axis is not None) == 2
        if len(parts) == 1:
            yield {"": parts[0]}
        elif planes and all(part.shape == parts[0].shape for part in parts):
            yield {"": stacked(parts)}  # the pages were appended one at a time
        else:
            yield {f"series_{index}": part for index, part in enumerate(parts)}


def ome_set(path: Path) -> set[str]:
    """The names of the files that make one data set with this one, its own included."""
    with tifffile.TiffFile(path) as tiff:
        return {path.name, *_other_files(tiff)}


def _other_files(tiff: tifffile.TiffFile) -> list[str]:
    if not tiff.ome_metadata:
        return []
    root = ElementTree.fromstring(tiff.ome_metadata)
    others = (each for each in root.iterfind(".//{*}UUID") if each.text != root.get("UUID"))
    return sorted({name for each in others if (name := each.get("FileName"))})


def _series(series: Any) -> Stored:
    first, shape = series.keyframe, series.shape
    page_shape = first.shape
    count = math.prod(shape) // math.prod(page_shape)
    samples = series.axes.find("S")
    # A stack of three or four frames is often saved, unasked, as the planes of one picture.
    unasked = series.kind == "shaped" and samples == 0 and len(shape) == 3
    start = None if series.is_multifile else series.dataoffset
    if start is not None and series.transform is None and samples < 0:
        stored = _contiguous(series, start)
    else:
        stored = _pages(series, count)
    plane = (first.imagelength, first.imagewidth)
    return replace(
        stored,
        frames_first="fixed" if shape[-2:] == plane or samples == len(shape) - 1 else None,
        colour_axis=samples if samples >= 0 and not unasked else None,
        bayer=_bayer(first),
        channels=_channels(series),
    )


def _channels(series: Any) -> tuple[int, tuple[str, ...]] | None:
    """The axis of an OME or ImageJ stack's channels, and their names if it gives them."""
    axis = series.axes.find("C")
    if axis < 0 or axis > series.axes.find("Y"):
        return None
    count, ome = series.shape[axis], series.parent.ome_metadata
    listed = ElementTree.fromstring(ome).iterfind(".//{*}Channel") if ome else ()
    names = [each.get("Name", "") for each in listed]
    return axis, tuple(names[:count] if len(names) >= count else [""] * count)


def _contiguous(series: Any, start: int) -> Stored:
    """Uncompressed pages that follow one another; past 4 GB, ImageJ lists only the first."""
    file = series.parent.filehandle

    def fetch(offset: int, count: int) -> bytes:
        file.seek(start + offset)
        return file.read(count)

    return raw(series.shape, series.dtype.newbyteorder(series.parent.byteorder), fetch)


def _pages(series: Any, count: int) -> Stored:
    shape, size = series.shape, series.keyframe.size
    axes = next((n for n in range(2, len(shape)) if math.prod(shape[-n:]) == size), len(shape))
    if math.prod(shape[-axes:]) != size or len(series) != count:
        return paged(shape, series.dtype.name, lambda _: series.asarray(), len(shape))
    pages = [each if each is not None and all(each.databytecounts) else None for each in series]

    def page(number: int) -> np.ndarray:
        if (stored := pages[number]) is None:
            return np.zeros(shape[-axes:], series.dtype)
        file = stored.parent.filehandle
        with ExitStack() as stack:
            if file.closed:  # another file of the set
                file.open()
                stack.callback(file.close)
            pixels = stored.asarray().reshape(shape[-axes:])
        return series.transform(pixels) if series.transform else pixels

    held = np.array([each is not None for each in pages]).reshape(shape[:-axes] + (1,) * axes)
    stored = paged(shape, series.dtype.name, page, axes)
    found = None if held.all() else Written.of_blocks(held, stored.grain, shape)
    return replace(stored, coverage=lambda: found)


def _bayer(page: Any) -> str | None:
    pattern = page.tags.valueof("CFAPattern")
    if pattern is None or sorted(pattern) != [0, 1, 1, 2]:
        return None
    return "".join("rgb"[colour] for colour in pattern)


def _promised(tiff: tifffile.TiffFile) -> int:
    """The pixels that ImageJ's or tifffile's own header announces."""
    first = tiff.pages.first
    if first.is_imagej and not tiff.is_ome:
        return (tiff.imagej_metadata or {}).get("images", 1) * first.size
    shape = re.search(r'"shape": \[([\d, ]+)\]', first.shaped_description or "")
    return math.prod(map(int, shape[1].split(","))) if shape else 0


def _require_all_pages(tiff: tifffile.TiffFile, path: Path) -> None:
    """Refuse a TIFF that was cut short, of which tifffile would return the pages that are left."""
    pages, layout, file = len(tiff.pages), tiff.tiff, tiff.filehandle
    file.seek(tiff.pages.next_page_offset or 0)
    (next_page,) = struct.unpack(layout.offsetformat, file.read(layout.offsetsize))
    last = tiff.pages[pages - 1]
    ends = [start + size for start, size in zip(last.dataoffsets, last.databytecounts, strict=True)]
    series = tiff.series[0]  # a "truncated" one lists only its first page, on purpose
    held = series.size if series.is_truncated else pages * tiff.pages.first.size
    if next_page or max(ends) > file.size or _promised(tiff) > held:
        raise Refusal(f"{path} is truncated: it ends before its last page. Copy it again.")
