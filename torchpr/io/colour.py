"""One colour out of a colour camera's frames, whether they hold three planes or a raw mosaic."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from torchpr.io.formats.stored import Box, Refusal, Stored, Written

Channel = Literal["red", "green", "blue"]
Bayer = Literal["rggb", "bggr", "grbg", "gbrg"]


def one_channel(stored: Stored, channel: Channel | None, path: object) -> Stored:
    """The plane of `channel`. Without one the planes must be equal, as in grey saved as colour."""
    axis = _colour_axis(stored, path)
    planes, rest = stored.shape[axis], [a for a in range(len(stored.shape)) if a != axis]
    if planes > 4:
        raise Refusal(f"{path} has {planes} channels. Save one of them, or the frames as pages.")
    colours = 3 if planes >= 3 else 1  # any other plane is transparency
    moved = stored.transposed([*rest, axis])

    def read(box: Box) -> np.ndarray:
        pixels = moved.read((*box, slice(0, colours)))
        if channel is None and (pixels != pixels[..., :1]).any():
            raise Refusal(
                f"{path} has {planes} channels that differ. Set `channel` (`frames.channel` in a "
                "config) to red, green or blue, whichever matches the wavelength."
            )
        return pixels[..., get_args(Channel).index(channel) % colours if channel else 0]

    def coverage() -> Written | None:
        found = moved.coverage()
        return found and Written(found.cells[:-1], found.held.min(axis=-1))

    return replace(
        moved,
        shape=moved.shape[:-1],
        grain=moved.grain[:-1],
        read=read,
        coverage=coverage,
        colour_axis=None,
    )


def mosaic(pattern: str, channel: Channel, shape: tuple[int, ...]) -> np.ndarray:
    """True at the pixels behind the filter of `channel`. `pattern` is the top-left 2×2."""
    if pattern not in get_args(Bayer):
        raise ValueError(f"`bayer` must be one of {', '.join(get_args(Bayer))}, not {pattern!r}.")
    cell = np.array([letter == channel[0] for letter in pattern]).reshape(2, 2)
    return cell[np.ix_(np.arange(shape[0]) % 2, np.arange(shape[1]) % 2)]


def _colour_axis(stored: Stored, path: object) -> int:
    if stored.colour_axis is not None:
        return stored.colour_axis
    shape = stored.shape
    # Last as in NumPy; third as in MATLAB's movies; before the rows as in PyTorch.
    places = {len(shape) - 1, 2, len(shape) - 3} if len(shape) > 2 else set()
    fitting = [axis for axis in places if shape[axis] == 3 or shape[axis:] == (4,)]
    if len(fitting) != 1:
        raise Refusal(
            f"`channel` is set, but the array of shape {shape} in {path} has no clear axis of "
            "colours. For a raw mosaic, set `bayer` to its pattern too, such as rggb."
        )
    return fitting[0]
