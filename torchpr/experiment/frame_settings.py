"""The `frames:` section of a config: how the camera's numbers become intensities."""

from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field, StrictInt, field_validator

from torchpr.experiment.instruments.values import Files, Level, Source
from torchpr.io.colour import Bayer, Colour
from torchpr.io.frames import FrameStack, open_frames
from torchpr.io.masks import FileMask
from torchpr.io.selection import RANGE
from torchpr.running.config import Settings


class Mask(Source):
    """An array that is nonzero at the bad pixels, or with `invert` at the good ones."""

    invert: bool = False


class FrameSettings(Settings):
    key: str | None = None
    frame_axis: Literal["first", "last"] | None = None
    values: Literal["intensity", "amplitude"] | None = None
    channel: Colour | StrictInt | str | None = None
    bayer: Bayer | None = None
    dark: Level | None = None
    flat: Source | None = None
    keep_negative: bool = False
    bad_pixels: Mask | None = None
    file_mask: FileMask = True
    sparse_mask: bool = False
    saturation: float | None = None
    region: tuple[int, int, int, int] | None = None
    binning: int = Field(default=1, ge=1)
    subset: str | list[int] | None = None
    skip: list[int] = Field(default_factory=list)
    keep_spoilt: bool = False
    center: tuple[float, float] | None = None

    @field_validator("subset", mode="before")
    @classmethod
    def _range_or_numbers(cls, subset: Any) -> Any:
        numbers = isinstance(subset, list) and all(type(each) is int for each in subset)
        if subset is None or numbers or RANGE.fullmatch(str(subset)):
            return subset
        raise ValueError("write start:stop:step, as in 0:100 or ::4, or a list of frame numbers")

    def signed(self) -> "FrameSettings":
        """For a likelihood that uses negative values: with those kept, unless the user says not."""
        if "keep_negative" in self.model_fields_set:
            return self
        return self.model_copy(update={"keep_negative": self.values != "amplitude"})

    def open(self, files: Files, count: int | None, dtype: torch.dtype) -> FrameStack:
        """The frames, without those that were never written."""
        assert files.frames is not None
        options = self.model_dump(exclude={"center", "keep_spoilt"})
        for name in ("dark", "flat"):
            if isinstance(source := getattr(self, name), Source):
                options[name] = source.read(files, f"frames.{name}", channel=self.channel)
        if mask := self.bad_pixels:
            flags = mask.read(files, "frames.bad_pixels", sparse=True) != 0
            options["bad_pixels"] = flags != mask.invert
        return open_frames(files.frames, **options, count=count, dtype=dtype).present()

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
