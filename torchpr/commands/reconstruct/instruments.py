"""The instruments that a config can describe. Each builds its operator from the frames."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
import torch
from pydantic import Field, field_validator, model_validator
from torch import Tensor

import torchpr as pr
from torchpr.commands.config import Settings
from torchpr.commands.reconstruct.values import (
    Files,
    Length,
    Level,
    Oriented,
    Positions,
    Size,
    Source,
    read_level,
)
from torchpr.io.frames import Frames

Count = Annotated[int, Field(ge=1, le=100_000)]
Reader = Callable[[int], Frames]  # takes the number of frames that the instrument expects


class Problem(NamedTuple):
    """An operator with its measurements, and the pitch of the signal if that is known."""

    op: pr.Operator
    b: Tensor
    valid: Tensor
    pixel: Callable[[], Tensor] | None


class Instrument(Settings):
    """What every instrument's settings can do."""

    usual_faults: ClassVar[tuple[str, ...]]

    @abstractmethod
    def problem(self, read: Reader, files: Files) -> Problem: ...


class Holography(Instrument):
    usual_faults = (
        "`distance`, `pixel` (at the sample) or `background` is wrong",
        "the `priors` are too strong",
    )

    kind: Literal["holography"]
    wavelength: Size
    pixel: Size
    distance: list[Length] = Field(min_length=1)
    method: Literal["angular_spectrum", "fresnel"] = "angular_spectrum"
    margin: int = Field(default=0, ge=0, le=100_000)
    background: Level | None = None
    refine: list[Literal["distance"]] = Field(default_factory=list)

    @field_validator("distance", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        return value if isinstance(value, list) else [value]

    def problem(self, read: Reader, files: Files) -> Problem:
        b, valid = read(len(self.distance))
        level = read_level(self.background, files, "instrument.background")
        level = b[valid].median() if level is None else torch.as_tensor(level).to(b.dtype)
        if level.shape not in ((), b.shape[1:], b.shape) or not (level > 0).any():
            raise ValueError(
                "instrument.background is the intensity with no sample: a positive number, or a "
                f"frame of shape {tuple(b.shape[1:])}"
            )
        valid = valid & (level > 0) & level.isfinite()
        geometry = self.model_dump(include={"wavelength", "pixel", "distance", "method", "margin"})
        op = pr.Propagation(b.shape[1:], **geometry, learn=self.refine, dtype=b.dtype)
        return Problem(op, torch.where(valid, b / level, 0), valid, op.signal_pixel)


class Ptychography(Instrument):
    usual_faults = (
        "`positions` has the wrong `unit` or `axes`, which take minus signs for a sample stage",
        "`centered`, `distance` or `pixel` is wrong",
        "the probe is not in `refine`, or its start needs a `defocus`",
    )

    kind: Literal["ptychography"]
    regime: Literal["far", "near"]
    centered: bool | None = None
    wavelength: Size
    pixel: Size
    distance: Length
    positions: Positions
    probe: Source | None = None
    defocus: Length = 0.0
    refine: list[Literal["probe", "positions", "distance"]] = Field(default_factory=list)

    @model_validator(mode="after")
    def _complete(self) -> "Ptychography":
        if self.regime == "far" and self.centered is None:
            raise ValueError(
                "set `centered`: true if the direct beam is mid-frame, false if in a corner"
            )
        if self.probe is None and "probe" not in self.refine:
            raise ValueError("give the `probe`, or set `refine: [probe]` if it is unknown")
        return self

    def problem(self, read: Reader, files: Files) -> Problem:
        setting = "instrument.positions"
        b, valid = read(len(self.positions.metres(files, setting, np.ones(2))))
        pixel = np.full(2, self.pixel)
        if self.regime == "far":
            pixel = self.wavelength * self.distance / (pixel * b.shape[1:])
        metres = self.positions.metres(files, setting, pixel)
        positions = torch.from_numpy(metres - metres.min(axis=0))  # in double: stages travel far
        options = self.model_dump(include={"wavelength", "pixel", "distance", "regime"})
        options |= {"centered": bool(self.centered), "learn": self.refine, "dtype": b.dtype}
        if self.probe is None:
            op = pr.Ptychography.from_frames(
                b, positions, valid=valid, defocus=self.defocus, **options
            )
        else:
            probe = _like_a_frame(self.probe, files, "instrument.probe", b)
            op = pr.Ptychography(probe, positions, **options)
        return Problem(op, b, valid, op.signal_pixel)


class LedGrid(Oriented):
    shape: tuple[Annotated[int, Field(ge=1, le=1000)], Annotated[int, Field(ge=1, le=1000)]]
    pitch: Size
    order: Literal["raster", "serpentine", "spiral"]


class FourierPtychography(Instrument):
    usual_faults = (
        "the LEDs' `order` or `axes` is wrong",
        "`pixel` is not the pitch at the sample, or `height`, `offset` or `defocus` is off",
        "aberrations and uneven LEDs need `refine: [pupil, gains]`",
    )

    kind: Literal["fourier_ptychography"]
    wavelength: Size
    pixel: Size
    na: float = Field(gt=0, lt=1)
    defocus: Length = 0.0
    height: Size
    grid: LedGrid | None = None
    leds: Positions | None = None
    offset: tuple[Length, Length] = (0.0, 0.0)
    slide_thickness: Length = Field(default=0.0, ge=0)
    slide_index: float = Field(default=1.5, ge=1)
    upsampling: int | None = Field(default=None, ge=1, le=1000)
    pupil: Source | None = None
    gains: Source | None = None
    refine: list[Literal["pupil", "gains", "leds", "height", "defocus"]] = Field(
        default_factory=list
    )

    def problem(self, read: Reader, files: Files) -> Problem:
        if self.grid and not self.leds:
            grid = self.grid
            cells = pr.FourierPtychography.led_grid(grid.shape, 1.0, order=grid.order)
            leds = grid.rows_and_columns(cells.double().numpy() * grid.pitch, "instrument.grid")
        elif self.leds and not self.grid:
            leds = self.leds.metres(files, "instrument.leds")
        else:
            raise ValueError("instrument: give either a `grid` of LEDs or a table of `leds`")
        b, valid = read(len(leds))
        options = self.model_dump(exclude={"kind", "grid", "leds", "offset", "refine"})
        if self.pupil:
            options["pupil"] = _like_a_frame(self.pupil, files, "instrument.pupil", b)
        if self.gains:
            options["gains"] = self.gains.read(files, "instrument.gains").ravel()
        op = pr.FourierPtychography(
            b.shape[1:],
            torch.from_numpy(leds + self.offset),
            **options,
            learn=self.refine,
            dtype=b.dtype,
        )
        return Problem(op, b, valid, op.signal_pixel)


class Diffraction(Instrument):
    usual_faults = (
        "`centered` is wrong, or the support is smaller than the object",
        "the beamstop is missing from `frames.bad_pixels`",
        "the solver is stuck: set `solver.search`, or more `solver.search_steps`",
    )

    kind: Literal["diffraction"]
    centered: bool
    support: Source | None = None
    box: tuple[Count, Count] | None = None
    wavelength: Size | None = None
    pixel: Size | None = None
    distance: Size | None = None

    def problem(self, read: Reader, files: Files) -> Problem:
        b, valid = (t[0] for t in read(1))
        if self.support and not self.box:
            support = torch.from_numpy(self.support.read(files, "instrument.support"))
        elif self.box and not self.support:
            support = torch.ones(()).expand(self.box)
        else:
            raise ValueError("instrument: give either a `support` mask or the size of a `box`")
        op = pr.OversampledFourier(support, b.shape, centered=self.centered, dtype=b.dtype)
        if self.wavelength and self.pixel and self.distance:
            pixel = self.wavelength * self.distance / (self.pixel * torch.tensor(b.shape))
            return Problem(op, b, valid, lambda: pixel)
        return Problem(op, b, valid, None)


def _like_a_frame(source: Source, files: Files, setting: str, b: Tensor) -> Tensor:
    values = torch.from_numpy(source.read(files, setting))
    if values.shape != b.shape[1:]:
        raise ValueError(
            f"{setting} has shape {tuple(values.shape)}, but the frames have {tuple(b.shape[1:])}"
        )
    return values


AnyInstrument = Annotated[
    Holography | Ptychography | FourierPtychography | Diffraction, Field(discriminator="kind")
]
