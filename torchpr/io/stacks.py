"""Camera frames kept as pictures: a multi-page TIFF, one image, or a folder of numbered images.

Pixel values are read as the camera's counts, with no scaling and no conversion of colours.
"""

import re
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile

from torchpr.io.images import read_pixels

PICTURE_SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".pgm", ".jpg", ".jpeg")


class Refusal(ValueError):
    """An error that already names its cause, as opposed to one from a format's library."""


@dataclass(frozen=True)
class Stored:
    """An array in a file that has not been read yet."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    frames_first: bool = False


Catalog = dict[str, Stored]


@contextmanager
def open_picture(path: Path) -> Iterator[Catalog]:
    """List the frames of one picture file."""
    if path.suffix.lower() in (".tif", ".tiff"):
        with tifffile.TiffFile(path) as tiff:
            yield _tiff_series(tiff, path)
        return
    try:
        pixels = read_pixels(path)
    except ValueError as error:
        raise Refusal(str(error)) from None
    frame = _grey(pixels, path) if pixels.ndim == 3 else pixels
    yield {"": Stored(frame.shape, lambda: frame, True)}


@contextmanager
def open_folder(folder: Path, pattern: str | None) -> Iterator[Catalog]:
    """List the numbered images of a folder as one stack; `pattern` picks among them."""
    files = _numbered_files(folder, pattern)
    with open_picture(files[0]) as catalog:
        shape = next(iter(catalog.values())).shape

    def load(file: Path) -> np.ndarray:
        try:
            with open_picture(file) as catalog:
                shapes = [item.shape for item in catalog.values()]
                if shapes != [shape] or len(shape) != 2:
                    raise Refusal(
                        f"{file} has shape {shapes[0]}, but each image in the folder must be "
                        f"one frame of shape {shape[-2:]}, like {files[0].name}."
                    )
                return catalog[""].load()
        except Refusal:
            raise
        except Exception as error:
            raise Refusal(f"{file} is truncated or damaged ({error}).") from error

    yield {"": Stored((len(files), *shape), lambda: np.stack([load(f) for f in files]), True)}


def _numbered_files(folder: Path, pattern: str | None) -> list[Path]:
    """The images of one series, ordered by the numbers in their names: 2 comes before 10."""
    files = [
        file
        for file in folder.iterdir()
        if file.suffix.lower() in PICTURE_SUFFIXES
        and not file.name.startswith(".")
        and Path(file.name.lower()).match((pattern or "*").lower())
    ]
    if not files:
        matching = f" matching {pattern!r}" if pattern else ""
        raise Refusal(f"{folder} holds no images{matching} ({' '.join(PICTURE_SUFFIXES)}).")
    series = Counter(re.sub(r"\d+", "*", file.name.lower()) for file in files)
    if len(series) > 1:
        choices = ", ".join(f"{name!r} ({count})" for name, count in series.most_common(10))
        raise Refusal(f"{folder} holds several series of images. Set `key` to one of: {choices}.")
    numbered: dict[tuple[int, ...], Path] = {}
    for file in sorted(files):
        numbers = tuple(int(digits) for digits in re.findall(r"\d+", file.stem))
        if numbered.setdefault(numbers, file) != file:
            raise Refusal(
                f"{numbered[numbers].name} and {file.name} in {folder} have the same number. "
                "Rename or remove one."
            )
    return [numbered[numbers] for numbers in sorted(numbered)]


def _tiff_series(tiff: tifffile.TiffFile, path: Path) -> Catalog:
    _require_all_pages(tiff, path)

    def stored(series: tifffile.TiffPageSeries) -> Stored:
        samples = series.axes.find("S")
        # A stack of three or four frames is often saved, unasked, as the planes of one picture.
        if samples != len(series.axes) - 1:
            return Stored(series.shape, series.asarray, series.shape[-2:] == _plane(series))
        return Stored(series.shape[:-1], lambda: _grey(series.asarray(), path), True)

    parts = [stored(series) for series in tiff.series]
    if len(parts) == 1:
        return {"": parts[0]}
    if all(part.shape == parts[0].shape and len(part.shape) == 2 for part in parts):
        shape = (len(parts), *parts[0].shape)  # the pages were appended one at a time
        return {"": Stored(shape, lambda: np.stack([part.load() for part in parts]), True)}
    return {f"series_{index}": part for index, part in enumerate(parts)}


def _plane(series: tifffile.TiffPageSeries) -> tuple[int, int]:
    return series.keyframe.imagelength, series.keyframe.imagewidth


def _require_all_pages(tiff: tifffile.TiffFile, path: Path) -> None:
    """Refuse a TIFF that was cut short, of which tifffile would return the pages that are left."""
    pages, layout, file = len(tiff.pages), tiff.tiff, tiff.filehandle
    file.seek(tiff.pages.next_page_offset or 0)
    (next_page,) = struct.unpack(layout.offsetformat, file.read(layout.offsetsize))
    last = tiff.pages[pages - 1]
    ends = [start + size for start, size in zip(last.dataoffsets, last.databytecounts, strict=True)]
    promised = (tiff.imagej_metadata or {}).get("images", 1)
    if next_page or max(ends) > file.size or (promised > 1 and len(tiff.series[0].shape) == 2):
        raise Refusal(f"{path} is truncated: it ends before its last page. Copy it again.")


def _grey(pixels: np.ndarray, path: Path) -> np.ndarray:
    """The one channel of a grey picture that was saved as colour, or with transparency."""
    colours = pixels[..., : 3 if pixels.shape[-1] >= 3 else 1]
    if pixels.shape[-1] > 4 or (colours != colours[..., :1]).any():
        raise Refusal(
            f"{path} has {pixels.shape[-1]} channels that differ. Save the channel that matches "
            "the wavelength as a grey image, or the frames as pages."
        )
    return pixels[..., 0]
