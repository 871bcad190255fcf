"""`kind: diffraction`: one oversampled far-field pattern of an isolated object."""

from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field

import torchpr as pr
from torchpr.experiment.instruments.base import ALL, Chosen, InstrumentSettings, Setup, Shape
from torchpr.experiment.instruments.values import Files, Pitch, Size, Source
from torchpr.io.frames import FrameStack

Count = Annotated[int, Field(ge=1, le=100_000)]


class DiffractionSettings(InstrumentSettings):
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
    pixel: Pitch | None = None
    distance: Size | None = None

    def count(self, files: Files) -> int:
        return 1

    def operator(
        self, shape: Shape, files: Files, dtype: torch.dtype, chosen: Chosen = ALL
    ) -> pr.OversampledFourier:
        if self.support and not self.box:
            support = torch.from_numpy(self.support.read(files, "instrument.support"))
        elif self.box and not self.support:
            support = torch.ones(()).expand(self.box)
        else:
            raise ValueError("instrument: give either a `support` mask or the size of a `box`")
        return pr.OversampledFourier(support, shape, centered=self.centered, dtype=dtype)

    def setup(self, frames: FrameStack, files: Files) -> Setup:
        setup = super().setup(frames, files)
        if not (self.wavelength and self.pixel and self.distance):
            return setup
        pixel = (
            self.wavelength
            * self.distance
            / torch.tensor(np.multiply(self.pixel, frames.frame_shape))
        )
        return setup._replace(pixel=lambda: pixel)
