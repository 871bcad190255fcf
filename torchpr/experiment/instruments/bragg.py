"""`kind: bragg`: a rocking curve through one Bragg peak of a small crystal."""

import math
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import BeforeValidator, Field, model_validator
from scipy import constants

import torchpr as pr
from torchpr.experiment.instruments import bragg_peak
from torchpr.experiment.instruments.base import ALL, Chosen, InstrumentSettings, Setup, Shape
from torchpr.experiment.instruments.diffraction import coherence_blur
from torchpr.experiment.instruments.values import Angle, Files, Pitch, Size, in_units
from torchpr.io.frames import FrameStack
from torchpr.running.messages import log

_KEV = {"": 1.0, "kev": 1.0, "ev": 1e-3}


def _signed(value: Any) -> Any:
    """Y, +y and y+ all name one direction."""
    if not isinstance(value, str):
        return value
    return ("-" if "-" in value else "+") + value.strip().lower().strip("+-")


Energy = Annotated[float, in_units(_KEV, "9 keV or 9000 eV"), Field(gt=0)]
Across = Annotated[Literal["+x", "-x", "+y", "-y"], BeforeValidator(_signed)]
Count = Annotated[int, Field(ge=16, le=4096)]

_HARDEST = 500  # keV; a bare number above it was meant in eV
_FARTHEST = 50  # metres to the detector; a bare number above it was meant in mm


class BraggSettings(InstrumentSettings):
    usual_faults = (
        "the flat field is missing from `frames.flat`, or hot pixels from `frames.bad_pixels`",
        "the frames hold a background, or the peak of a second crystal: set a smaller `crop`",
        "the crystal drifted, or the beam's brightness changed, during the scan",
        "the crystal is strongly strained: try more `starts` and `steps` in `solver.shrinkwrap`",
    )

    kind: Literal["bragg"]
    energy: Energy | None = None
    wavelength: Size | None = None
    pixel: Pitch
    distance: Size
    delta: Angle
    gamma: Angle
    step: Angle
    axis: Across | tuple[float, float, float] = "+y"
    rows: Across = "-y"
    columns: Across = "+x"
    crop: tuple[Count, Count, Count] | None = None
    refine: list[Literal["blur"]] = Field(default_factory=lambda: list[Literal["blur"]](["blur"]))

    @model_validator(mode="after")
    def _has_a_beam(self) -> "BraggSettings":
        if self.energy is None and self.wavelength is None:
            raise ValueError("required, but not given: energy, such as 9 keV, or wavelength")
        if self.energy is not None and self.energy > _HARDEST:
            raise ValueError(f"energy is {self.energy:g} keV. Give its unit, as in 9000 eV")
        if self.wavelength and not math.isclose(self.wavelength, self._wavelength(), rel_tol=1e-3):
            raise ValueError("energy and wavelength disagree: give only one of them")
        if self.distance > _FARTHEST:
            raise ValueError(f"distance is {self.distance:g} m. Give its unit, as in 500 mm")
        if np.max(self.pixel) > 0.01 * self.distance:
            raise ValueError("pixel is over 1% of distance. Give their units, as in 55 um")
        return self

    def count(self, files: Files) -> int:
        return self._crop()[0]

    def recorded(self, files: Files) -> None:
        return None

    def operator(
        self, shape: Shape, files: Files, dtype: torch.dtype, chosen: Chosen = ALL
    ) -> pr.RockingCurve:
        return self._rocking_curve(self._crop(), self.step, dtype)

    def setup(self, frames: FrameStack, files: Files) -> Setup:
        """The frames are cut to a box around the peak."""
        frames, stride = bragg_peak.evenly_spaced(frames)
        window = bragg_peak.find_window(frames, self.crop)
        frame, row, column = window.centre
        log.info(
            f"The peak is in frame {frames.numbers[frame]}, at row {row} and column {column}; "
            f"crop {window.shape}"
        )
        frames = bragg_peak.cut_out(frames, window)
        bragg_peak.require_oversampling(frames)
        return Setup(
            self._rocking_curve(window.shape, stride * self.step, frames.dtype), frames, None
        )

    def _crop(self) -> list[int]:
        if self.crop is None:
            raise ValueError("instrument.crop is required where no measured frames show the peak")
        return list(self.crop)

    def _wavelength(self) -> float:
        if self.energy is None:
            return self.wavelength or math.nan
        return constants.h * constants.c / (1e3 * self.energy * constants.e)

    def _rocking_curve(self, shape: list[int], step: float, dtype: torch.dtype) -> pr.RockingCurve:
        if not 0 < abs(step) * shape[0] < 180:
            raise ValueError(
                f"instrument.step is {self.step:g}°. Give the turn between two frames."
            )
        return pr.RockingCurve(
            shape,
            wavelength=self._wavelength(),
            delta=math.radians(self.delta),
            gamma=math.radians(self.gamma),
            step=math.radians(step),
            blur=coherence_blur(3) if "blur" in self.refine else None,
            dtype=dtype,
            **self.model_dump(include={"pixel", "distance", "axis", "rows", "columns"}),
        )
