"""`kind: holography`: in-line holograms at one distance or several."""

from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field, field_validator, model_validator

import torchpr as pr
from torchpr.experiment.instruments.base import ALL, Chosen, InstrumentSettings, Setup, Shape
from torchpr.experiment.instruments.values import Files, Length, Level, Size, read_level
from torchpr.io.frames import FrameStack


class HolographySettings(InstrumentSettings):
    usual_faults = (
        "`distance`, `source_distance`, `pixel` or `background` is wrong",
        "the `priors` are too strong",
    )

    kind: Literal["holography"]
    wavelength: Size
    pixel: Size
    distance: list[Length] = Field(min_length=1)
    medium_index: float | None = Field(default=None, gt=0)
    source_distance: list[Size] | None = Field(default=None, min_length=1)
    method: Literal["angular_spectrum", "fresnel"] = "angular_spectrum"
    margin: int = Field(default=0, ge=0, le=100_000)
    background: Level | None = None
    refine: list[Literal["distance"]] = Field(default_factory=list)

    @field_validator("distance", "source_distance", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        return value if value is None or isinstance(value, list) else [value]

    @model_validator(mode="after")
    def _one_source_or_one_each(self) -> "HolographySettings":
        if len({len(self.distance), len(self.source_distance or [0])} - {1}) > 1:
            raise ValueError("give one `source_distance`, or as many as there are of `distance`")
        return self

    def count(self, files: Files) -> int:
        return max(len(self.distance), len(self.source_distance or ()))

    def operator(
        self, shape: Shape, files: Files, dtype: torch.dtype, chosen: Chosen = ALL
    ) -> pr.Propagation:
        geometry = self.model_dump(
            include={"wavelength", "pixel", "medium_index", "method", "margin"}
        )
        for name in ("distance", "source_distance"):
            if lengths := getattr(self, name):
                geometry[name] = np.broadcast_to(lengths, self.count(files))[chosen].tolist()
        return pr.Propagation(shape, **geometry, learn=self.refine, dtype=dtype)

    def setup(self, frames: FrameStack, files: Files) -> Setup:
        """The frames are divided by the background, so that the empty beam is 1."""
        level = read_level(self.background, files, "instrument.background")
        if level is None:
            b, valid = frames.read()
            level = b[valid].median()
            if self.source_distance:  # a cone beam dims with each frame's magnification
                medians = torch.where(valid, b, torch.nan).flatten(1).nanmedian(1).values
                level = medians[:, None, None].expand_as(b)
        else:
            level = frames.matching(np.asarray(level))
        level = torch.as_tensor(level).to(frames.dtype)
        if level.shape not in ((), frames.frame_shape, frames.shape) or not (level > 0).any():
            raise ValueError(
                "instrument.background is the intensity with no sample: a positive number, or a "
                f"frame of shape {frames.frame_shape}"
            )
        return super().setup(frames.divided(level), files)
