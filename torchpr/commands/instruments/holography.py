"""`kind: holography`: in-line holograms at one distance or several."""

from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field, field_validator

import torchpr as pr
from torchpr.commands.instruments.base import ALL, Chosen, Experiment, Instrument, Shape
from torchpr.commands.instruments.values import Files, Length, Level, Size, read_level
from torchpr.io.frames import FrameStack


class HolographySettings(Instrument):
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

    def count(self, files: Files) -> int:
        return len(self.distance)

    def operator(
        self, shape: Shape, files: Files, dtype: torch.dtype, chosen: Chosen = ALL
    ) -> pr.Propagation:
        geometry = self.model_dump(include={"wavelength", "pixel", "method", "margin"})
        distance = np.array(self.distance)[chosen].tolist()
        return pr.Propagation(shape, distance=distance, **geometry, learn=self.refine, dtype=dtype)

    def experiment(self, frames: FrameStack, files: Files) -> Experiment:
        """The frames are divided by the background, so that the empty beam is 1."""
        level = read_level(self.background, files, "instrument.background")
        if level is None:
            b, valid = frames.read()
            level = b[valid].median()
        level = torch.as_tensor(level).to(frames.dtype)
        if level.shape not in ((), frames.frame_shape, frames.shape) or not (level > 0).any():
            raise ValueError(
                "instrument.background is the intensity with no sample: a positive number, or a "
                f"frame of shape {frames.frame_shape}"
            )
        return super().experiment(frames.divided(level), files)
