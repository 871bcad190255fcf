"""The kinds of value in an instrument's config: lengths, arrays in files, and coordinates."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import BeforeValidator, Discriminator, Field, Strict, Tag, field_validator

from torchpr.commands.config import Settings
from torchpr.io.arrays import Array, read_array
from torchpr.io.colour import Channel

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "pm": 1e-12}


def _unit(text: Any) -> Any:
    """Spell both the micro sign and the Greek mu as u."""
    return (
        text.strip().lower().replace("µ", "u").replace("μ", "u") if isinstance(text, str) else text
    )


def _metres(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    match = re.fullmatch(rf"([-+.\de]+)\s*({'|'.join(METRES)})?", _unit(value))
    if not match:
        raise ValueError(
            f"write a length like 532e-9 or 532 nm ({', '.join(METRES)}), not {value!r}"
        )
    return float(f"{float(match[1]) * METRES[match[2] or 'm']:.15g}")


Length = Annotated[float, BeforeValidator(_metres)]
Size = Annotated[Length, Field(gt=0)]
Axis = Literal["row", "-row", "column", "-column", "skip"]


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
        unwritten: float | None = None,
    ) -> np.ndarray:
        """The array in double precision. Where the file never got a value, it holds `unwritten`."""
        return self.load(self.key, files, setting, channel, unwritten).values

    def load(
        self,
        key: str | None,
        files: Files,
        setting: str,
        channel: Channel | None,
        unwritten: float | None,
    ) -> Array:
        if self.file is None and key is None:
            raise ValueError(f"{setting}: give its `file`, or its `key` in the file of the frames")
        try:
            array = read_array(self.path(files), key, channel=channel)
        except (ValueError, FileNotFoundError) as error:
            raise ValueError(f"{setting}: {error}") from None
        values = array.values.astype(
            np.complex128 if array.values.dtype.kind == "c" else np.float64
        )
        if array.written is not None:
            if unwritten is None:
                raise ValueError(f"{setting}: a part of it was never written to {self.path(files)}")
            values[~array.written] = unwritten
        return array._replace(values=values)

    def read_frame(self, files: Files, setting: str, shape: tuple[int, int]) -> torch.Tensor:
        """The array, which must have the shape of a frame."""
        values = self.read(files, setting)
        if values.shape != tuple(shape):
            raise ValueError(f"{setting} has shape {values.shape}, but the frames have {shape}")
        return torch.from_numpy(values)


class Oriented(Settings):
    """Coordinates whose axes need not be the camera's: `axes` says where each one points."""

    axes: list[Axis] = Field(default_factory=lambda: list[Axis](["row", "column"]))

    @field_validator("axes")
    @classmethod
    def _one_of_each(cls, axes: list[Axis]) -> list[Axis]:
        if sorted(axis.lstrip("-") for axis in axes if axis != "skip") != ["column", "row"]:
            raise ValueError("name row and column once each, as in [-column, row, skip]")
        return axes

    def rows_and_columns(self, table: np.ndarray, setting: str) -> np.ndarray:
        """(n, len(axes)) or its transpose, as (n, 2) along the frames' rows and columns."""
        width = len(self.axes)
        if table.ndim != 2 or width not in table.shape:
            raise ValueError(
                f"{setting} has shape {table.shape}, but `axes` describes {width} columns. "
                "Name each, as in [column, row, skip] for x, y and z."
            )
        named = dict(zip(self.axes, table.T if table.shape[1] == width else table, strict=True))
        by_direction = {k.lstrip("-"): -v if k.startswith("-") else v for k, v in named.items()}
        return np.stack([by_direction["row"], by_direction["column"]], axis=1)


class Positions(Source, Oriented):
    """A table with one line for each frame."""

    unit: Annotated[Literal["m", "cm", "mm", "um", "nm", "pm", "pixel"], BeforeValidator(_unit)]

    def metres(self, files: Files, setting: str, pixel: np.ndarray | None = None) -> np.ndarray:
        table = self.rows_and_columns(self.read(files, setting), setting)
        if self.unit != "pixel":
            return table * METRES[self.unit]
        if pixel is None:
            raise ValueError(f"{setting}.unit must be a length, not pixel")
        return table * pixel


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
