"""The `frames:` section of a config: how the camera's numbers become intensities."""

import re
from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field, field_validator

from torchpr.experiment.instruments.values import Files, Level, Source
from torchpr.io.colour import Bayer, Channel
from torchpr.io.frames import FrameStack, open_frames
from torchpr.running.config import Settings


class FrameSettings(Settings):
    key: str | None = None
    frame_axis: Literal["first", "last"] | None = None
    values: Literal["intensity", "amplitude"] = "intensity"
    channel: Channel | None = None
    bayer: Bayer | None = None
    dark: Level | None = None
    keep_negative: bool = False
    bad_pixels: Source | None = None
    file_mask: bool = True
    saturation: float | None = None
    region: tuple[int, int, int, int] | None = None
    binning: int = Field(default=1, ge=1)
    subset: str | list[int] | None = None
    skip: list[int] = Field(default_factory=list)
    center: tuple[float, float] | None = None

    @field_validator("subset", mode="before")
    @classmethod
    def _range_or_numbers(cls, subset: Any) -> Any:
        numbers = isinstance(subset, list) and all(type(each) is int for each in subset)
        if subset is None or numbers or re.fullmatch(r"(-?\d+)?:(-?\d+)?(:[1-9]\d*)?", str(subset)):
            return subset
        raise ValueError("write start:stop:step, as in 0:100 or ::4, or a list of frame numbers")

    def signed(self) -> "FrameSettings":
        """For a likelihood that uses negative values: with those kept, unless the user says not."""
        if "keep_negative" in self.model_fields_set:
            return self
        return self.model_copy(update={"keep_negative": self.values == "intensity"})

    def open(self, files: Files, count: int | None, dtype: torch.dtype) -> FrameStack:
        """The frames, without those that were never written."""
        assert files.frames is not None
        options = self.model_dump(exclude={"dark", "bad_pixels", "center"})
        if isinstance(self.subset, str):
            options["subset"] = slice(*(int(n) if n else None for n in self.subset.split(":")))
        dark: Any = self.dark
        if isinstance(dark, Source):
            dark = dark.read(files, "frames.dark", channel=self.channel)
        bad = None
        if self.bad_pixels:
            bad = self.bad_pixels.read(files, "frames.bad_pixels", sparse=True)
        stack = open_frames(
            files.frames, **options, dark=dark, bad_pixels=bad, count=count, dtype=dtype
        )
        return stack.present()

    def centred(self, stack: FrameStack) -> FrameStack:
        """The frames, rolled so that `center` is where a centred FFT has its zero frequency."""
        if self.center is None:
            return stack
        beam = (np.array(self.center) + 0.5 - (self.region or (0, 0))[:2]) / self.binning - 0.5
        if (beam < -0.5).any() or (beam >= stack.frame_shape).any():
            raise ValueError(
                f"frames.center {list(self.center)} lies outside the frames or their region"
            )
        rows, columns = (np.array(stack.frame_shape) // 2 - beam).round().astype(int).tolist()
        return stack.rolled((rows, columns))

    def on_detector(self, pixel: np.ndarray) -> tuple[float, float]:
        """Where a pixel of the frames as they are read lies in the frames as they were saved."""
        row, column = (pixel + 0.5) * self.binning - 0.5 + (self.region or (0, 0))[:2]
        return float(row), float(column)
