"""One frame kept as PNG, BMP, JPEG or PGM. Its values are the camera's counts, unscaled."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpr.io.formats.stored import Catalog, Refusal, in_memory
from torchpr.io.images import read_stored_pixels

PICTURE_SUFFIXES = (".png", ".bmp", ".pgm", ".ppm", ".jpg", ".jpeg")

_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_NETPBM = re.compile(rb"\s*P([2356])" + (_GAP + rb"(\d+)") * 3 + rb"\s")


@contextmanager
def open_picture(path: Path) -> Iterator[Catalog]:
    with path.open("rb") as file:
        mark = file.read(2)
    if mark in (b"P2", b"P3", b"P5", b"P6"):
        pixels, colour = _netpbm(path.read_bytes()), mark in (b"P3", b"P6")
    else:
        try:
            pixels, orientation = read_stored_pixels(path)
        except ValueError as error:
            raise Refusal(str(error)) from None
        note_orientation(orientation)
        colour = pixels.ndim == 3
    colour_axis = pixels.ndim - 1 if colour else None
    yield {"": replace(in_memory(pixels), frames_first="fixed", colour_axis=colour_axis)}


def note_orientation(tag: int) -> None:
    """Frames of every format stay as the sensor stored them, which a viewer may not show."""
    if tag != 1:
        warnings.warn(
            f"The frames have the orientation tag {tag}, which is ignored: rows and columns are "
            "taken as stored, so a viewer shows the frames turned or mirrored.",
            stacklevel=1,
        )


def _netpbm(data: bytes) -> np.ndarray:
    """The picture in a PGM or PPM, or the stack of them. Pillow would stretch it to 16 bits."""
    pictures, place = [], 0
    while header := _NETPBM.match(data, place):
        form, columns, rows, largest = map(int, header.groups())
        shape = (rows, columns, 3) if form in (3, 6) else (rows, columns)
        dtype = np.dtype("u1" if largest < 256 else ">u2")
        if form < 4:
            numbers = re.sub(rb"#[^\r\n]*", b"", data[header.end() :]).split()
            return np.array(numbers).astype(dtype).reshape(shape)
        pictures.append(np.frombuffer(data, dtype, math.prod(shape), header.end()).reshape(shape))
        place = header.end() + pictures[-1].nbytes
    if not pictures or data[place:].strip():
        raise ValueError("its header does not match its length")
    return pictures[0] if len(pictures) == 1 else np.stack(pictures)
