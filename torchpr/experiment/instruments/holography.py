"""`kind: holography`: in-line holograms at one distance or several."""

from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field, field_validator, model_validator
from torch import Tensor

import torchpr as pr
from torchpr.experiment.instruments.base import ALL, Chosen, InstrumentSettings, Setup, Shape
from torchpr.experiment.instruments.values import Files, Length, Level, Pitch, Size, read_level
from torchpr.io.frame_stack import DIMMEST, FrameStack
from torchpr.running.messages import log

_BRIGHT = 0.99  # the quantile that stands for the beam's light, which hot pixels do not reach


class HolographySettings(InstrumentSettings):
    usual_faults = (
        "`distance`, `source_distance`, `pixel` or `background` is wrong",
        "the `priors` are too strong",
    )

    kind: Literal["holography"]
    wavelength: Size
    pixel: Pitch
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
        return super().setup(frames.divided(_where_lit(level)), files)


def _where_lit(level: Tensor) -> Tensor:
    """The background, with 0 where the beam is too dim to divide by. Those pixels are not valid."""
    if level.ndim < 2:
        return level
    pictures = level.nan_to_num(0, 0, 0)
    bright = torch.from_numpy(np.quantile(pictures, _BRIGHT, axis=(-2, -1), keepdims=True))
    dim = pictures < DIMMEST * bright
    if (share := (dim & (level > 0)).double().mean()) > 0:
        log.info(
            f"Left out {share:.1%} of the pixels, where the background has under {DIMMEST:.0%} of "
            "the beam's light."
        )
    return level.masked_fill(dim, 0)
