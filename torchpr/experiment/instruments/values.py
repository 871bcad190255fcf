"""The kinds of value in an instrument's config: lengths, angles, and arrays in files."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import BeforeValidator, Discriminator, Field, Strict, Tag

from torchpr.io.arrays import Array, read_array
from torchpr.io.colour import Channel
from torchpr.io.formats.sizes import MAX_VALUES
from torchpr.io.units import METRES, RADIANS, metres_in, number_and_unit
from torchpr.running.config import Settings

DEGREES = {unit: math.degrees(size) for unit, size in RADIANS.items()}
DEGREES |= dict.fromkeys(("", "°", "deg", "degree", "degrees"), 1.0) | {"mdeg": 1e-3}
_MOST_IN_A_STACK = 2**12  # frames, such as a probe's modes


def _metres(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    number, unit = number_and_unit(value)
    if number is None or not (size := metres_in(unit)):
        units = ", ".join(METRES).replace("å", "Å")
        raise ValueError(f"write a length like 532e-9 or 532 nm ({units}), not {value!r}")
    return float(f"{number * size:.15g}")


def in_units(units: dict[str, float], example: str) -> BeforeValidator:
    """Reads a number with one of these `units`, each of which has its size."""

    def converted(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        number, unit = number_and_unit(value)
        if number is None or unit not in units:
            raise ValueError(f"write it like {example}, not {value!r}")
        return number * units[unit]

    return BeforeValidator(converted)


Angle = Annotated[float, in_units(DEGREES, "32.2, in degrees, or 0.56 rad"), Field(ge=-180, le=180)]
Length = Annotated[float, BeforeValidator(_metres)]
Size = Annotated[Length, Field(gt=0)]
# One length for both axes, or one for the rows and one for the columns.
Pitch = Annotated[
    Annotated[Size, Tag("(length)")] | Annotated[tuple[Size, Size], Tag("(pair)")],
    Discriminator(lambda value: "(pair)" if isinstance(value, list | tuple) else "(length)"),
]


@dataclass(frozen=True)
class Files:
    """Where the arrays that a config names are looked for."""

    frames: Path | None  # None where the frames are simulated
    folder: Path  # that of the config


class Source(Settings):
    """An array: `key` in `file`. The file is relative to the config, and by default the frames'."""

    file: str | None = None
    key: str | None = None

    def path(self, files: Files) -> Path:
        if self.file is not None:
            return files.folder / Path(self.file).expanduser()
        if files.frames is None:
            raise ValueError(f"give the `file` that holds {self.key!r}")
        return files.frames

    def read(
        self,
        files: Files,
        setting: str,
        *,
        channel: Channel | None = None,
        sparse: bool = False,
        max_values: int = MAX_VALUES,
    ) -> np.ndarray:
        """The array in double precision. Only a `sparse` one may leave parts to a fill value."""
        options = {"channel": channel, "max_values": max_values, "complete": not sparse}
        return self.load(self.key, files, setting, **options).values

    def load(self, key: str | None, files: Files, setting: str, **options: Any) -> Array:
        """The array with its header and unit. The `options` are those of `read_array`."""
        if self.file is None and key is None:
            raise ValueError(f"{setting}: give its `file`, or its `key` in the file of the frames")
        try:
            array = read_array(self.path(files), key, **options)
        except (ValueError, FileNotFoundError) as error:
            raise ValueError(f"{setting}: {error}") from None
        double = np.complex128 if array.values.dtype.kind == "c" else np.float64
        return array._replace(values=array.values.astype(double, copy=False))

    def read_frame(
        self, files: Files, setting: str, shape: tuple[int, int], *, stack: bool = False
    ) -> torch.Tensor:
        """The array, which must have the shape of a frame, or may be a `stack` of such."""
        values = self.read(files, setting, max_values=_MOST_IN_A_STACK * math.prod(shape))
        if values.shape[stack and values.ndim == 3 :] != tuple(shape):
            raise ValueError(f"{setting} has shape {values.shape}, but the frames have {shape}")
        return torch.from_numpy(values)


def _form(value: Any) -> str:
    return "(array)" if isinstance(value, dict | Source) else "(number)"


# With the form decided first, a mistake gets the one message that applies to it.
Level = Annotated[
    Annotated[float, Strict(), Tag("(number)")] | Annotated[Source, Tag("(array)")],
    Discriminator(_form),
]


def read_level(level: float | Source | None, files: Files, setting: str) -> Any:
    """A setting that is absent, a number or an array."""
    return level.read(files, setting) if isinstance(level, Source) else level
