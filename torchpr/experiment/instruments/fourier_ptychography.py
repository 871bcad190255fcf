"""`kind: fourier_ptychography`: a microscope lit by one LED after another."""

from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field

import torchpr as pr
from torchpr.experiment.instruments.base import ALL, Chosen, Shape
from torchpr.experiment.instruments.depths import SlicedSettings
from torchpr.experiment.instruments.positions import Oriented, Positions, typical_step
from torchpr.experiment.instruments.values import Files, Length, Size, Source
from torchpr.io.units import format_length
from torchpr.kernels.axes import is_smooth

_WIDEST_STEP = 8  # times the height: all but the nearest LED would graze the slide
_LEAST_SHIFT = 0.1  # pixels of the spectrum, between the LEDs that are furthest apart
_SPARE = 16  # pixels by which a margin may grow, to reach a size that the kernel transforms

Unknown = Literal["pupil", "gains", "background", "leds", "height", "defocus", "depths", "spacing"]


class LedGrid(Oriented):
    shape: tuple[Annotated[int, Field(ge=1, le=1000)], Annotated[int, Field(ge=1, le=1000)]]
    pitch: Size
    order: Literal["raster", "serpentine", "spiral"]


class FourierPtychographySettings(SlicedSettings):
    usual_faults = (
        "the LEDs' `order` or `axes` is wrong: try `axes: auto`",
        "`pixel` is not the pitch at the sample, or `height`, `offset` or `defocus` is off",
        "`pupil`, `gains` or, for stray light in the dark field, `background` is not in `refine`",
        "the sample is thick and needs `depths` that span it, or the LEDs are too wide",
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
    brightness: Source | None = None
    margin: int | None = Field(default=None, ge=0, le=10**5)
    refine: list[Unknown] = Field(default_factory=list)

    def count(self, files: Files) -> int:
        if self.leds and not self.grid:
            return self.leds.count(files, "instrument.leds")
        return len(self.led_positions(files))

    def operator(
        self, shape: Shape, files: Files, dtype: torch.dtype, chosen: Chosen = ALL
    ) -> pr.FourierPtychography:
        options = self.model_dump(
            exclude={"kind", "grid", "leds", "offset", "refine", "brightness"}
        )
        places = self.led_positions(files)[chosen]
        self._check_unit(places, shape)
        margin = self._margin(places + self.offset, shape)
        options |= self.slice_options() | {"margin": margin}
        if self.pupil:
            grid = shape[0] + 2 * margin, shape[1] + 2 * margin
            options["pupil"] = self.pupil.read_frame(files, "instrument.pupil", grid)
        if self.gains or self.brightness:
            options["gains"] = self._gains(files)[chosen]
        leds = torch.from_numpy(places + self.offset)
        return pr.FourierPtychography(shape, leds, **options, learn=self.refine, dtype=dtype)

    def _gains(self, files: Files) -> np.ndarray:
        if self.gains and self.brightness:
            raise ValueError("instrument: give `gains` or their squares, `brightness`, not both")
        name = "gains" if self.gains else "brightness"
        values, count = (
            getattr(self, name).read(files, f"instrument.{name}").ravel(),
            self.count(files),
        )
        if len(values) != count:
            raise ValueError(f"instrument.{name} has {len(values)} values for {count} LEDs")
        if self.brightness and not (values >= 0).all():
            raise ValueError("instrument.brightness must be 0 or more for every LED")
        return values if self.gains else np.sqrt(values)

    def _margin(self, leds: np.ndarray, shape: Shape) -> int:
        """By default, as far as the steepest bright-field light moves sideways to the focus."""
        if self.margin is not None or self.pupil or not self.depths:
            return self.margin or 0
        sine = min(np.sin(np.arctan(np.abs(leds).max() / self.height)), self.na)
        reach = np.abs(self.depth_list()).max() * sine / (self.medium_index or 1) / self.pixel
        least = int(np.ceil(min(np.nan_to_num(reach), min(shape) / 2)))
        fast = (m for m in range(least, least + _SPARE) if all(is_smooth(n + 2 * m) for n in shape))
        return next(fast, least)

    def _check_unit(self, leds: np.ndarray, shape: Shape) -> None:
        group = "grid" if self.grid else "leds"
        if not getattr(self, group).check_unit:
            return
        if not np.isfinite(leds).all() or not (span := np.ptp(leds, axis=0).max()):
            return
        step, shift = typical_step(leds), span / self.height * self.pixel * max(shape)
        if step > _WIDEST_STEP * self.height or shift < _LEAST_SHIFT * self.wavelength:
            raise ValueError(
                f"The LEDs are {format_length(step, 3)} apart, at a `height` of "
                f"{format_length(self.height, 3)}. Check their `unit` or `pitch`, and `pixel`. "
                f"If all are right, set instrument.{group}.check_unit to false."
            )

    def led_positions(self, files: Files) -> np.ndarray:
        """(frames, 2) in metres, before the `offset`."""
        if self.grid and not self.leds:
            grid = self.grid
            cells = pr.FourierPtychography.led_grid(grid.shape, 1.0, order=grid.order)
            return grid.rows_and_columns(cells.double().numpy() * grid.pitch, "instrument.grid")
        if self.leds and not self.grid:
            return self.leds.metres(files, "instrument.leds")
        raise ValueError("instrument: give either a `grid` of LEDs or a table of `leds`")
