"""One channel out of several: a microscope's channels, planes of colour, or a raw mosaic."""

import math
import warnings
from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from torchpr.io.formats.stored import Box, Refusal, Stored, Written
from torchpr.tensors import as_choice

Colour = Literal["red", "green", "blue"]
Channel = str | int  # a colour, or the name or number of a microscope's channel
Bayer = Literal["rggb", "bggr", "grbg", "gbrg"]

_COLOURS: tuple[str, ...] = get_args(Colour)


def one_channel(
    stored: Stored, channel: Channel | None, path: object, count: int | None = None
) -> Stored:
    """The frames of `channel`. `count` is the number of frames that the instrument took."""
    if stored.channels is not None and (stored.colour_axis is None or channel not in _COLOURS):
        stored, channel = _one_of_a_microscope(stored, channel, path, count), None
    elif stored.channels is not None:
        stored = _one_of_a_microscope(stored, None, path, count)
    if channel is None and stored.colour_axis is None:
        return stored
    return _one_colour(stored, None if channel is None else as_colour(channel), path)


def as_colour(channel: Channel) -> str:
    numbered = isinstance(channel, int) and 0 <= channel < len(_COLOURS)
    return _COLOURS[int(channel)] if numbered else as_choice(channel, "`channel`", _COLOURS)


def _one_of_a_microscope(
    stored: Stored, channel: Channel | None, path: object, count: int | None
) -> Stored:
    assert stored.channels is not None
    (axis, names), colours = stored.channels, stored.colour_axis
    pages = math.prod([n for a, n in enumerate(stored.shape) if a != colours][:-2])
    choices = ", ".join(f"{n} ({name})" if name else str(n) for n, name in enumerate(names))
    advice = f"Set `channel` (`frames.channel` in a config) to one of: {choices}."
    if channel is None:
        # Programs that are not told what the axes are call the last one before the rows channels.
        if pages == len(names):
            return stored
        message = f"{path} has {len(names)} channels of {pages // len(names)} frames"
        if pages != count:
            raise Refusal(f"{message}. {advice}")
        warnings.warn(f"{message}, which are read in turn as {pages}. {advice}", stacklevel=1)
        return stored
    folded = [name.casefold() for name in names]
    if isinstance(channel, str) and channel and folded.count(channel.casefold()) == 1:
        channel = folded.index(channel.casefold())
    if channel not in range(len(names)):
        raise Refusal(f"{path} has no channel {channel!r}. {advice}")
    colours = None if colours is None else colours - (colours > axis)
    return replace(stored.at(axis, int(channel)), channels=None, colour_axis=colours)


def _one_colour(stored: Stored, channel: str | None, path: object) -> Stored:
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
        return pixels[..., _COLOURS.index(channel) % colours if channel else 0]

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


def mosaic(pattern: str, channel: Channel, window: Box) -> np.ndarray:
    """True at the pixels behind the filter of `channel`. `pattern` is the top-left 2×2."""
    if pattern not in get_args(Bayer):
        raise ValueError(f"`bayer` must be one of {', '.join(get_args(Bayer))}, not {pattern!r}.")
    cell = np.array([letter == as_colour(channel)[0] for letter in pattern]).reshape(2, 2)
    return cell[np.ix_(*(np.arange(part.start, part.stop) % 2 for part in window))]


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
