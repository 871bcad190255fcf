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

_TAPS, _FIRST_WIDTH = 9, 0.35  # pixels: a wider blur would leave no fringes to phase


def coherence_blur(ndim: int) -> pr.parts.Blur:
    """A narrow Gaussian to begin with, which is fitted."""
    places = torch.cartesian_prod(*[torch.arange(_TAPS) - _TAPS // 2] * ndim)
    weights = (-0.5 * (places / _FIRST_WIDTH).square().sum(1)).softmax(0)
    return pr.parts.Blur(weights.view([_TAPS] * ndim), learn=True)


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
    refine: list[Literal["blur"]] = Field(default_factory=list)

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
        blur = coherence_blur(2) if "blur" in self.refine else None
        return pr.OversampledFourier(support, shape, centered=self.centered, blur=blur, dtype=dtype)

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
