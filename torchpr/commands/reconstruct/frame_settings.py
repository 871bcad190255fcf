"""The `frames:` section of a config: how the camera's numbers become intensities."""

from typing import Literal

import torch

from torchpr.commands.config import Settings
from torchpr.commands.instruments.values import Files, Level, Source, read_level
from torchpr.io.frames import FrameStack, open_frames


class FrameSettings(Settings):
    key: str | None = None
    frame_axis: Literal["first", "last"] | None = None
    values: Literal["intensity", "amplitude"] = "intensity"
    dark: Level | None = None
    bad_pixels: Source | None = None
    saturation: float | None = None
    region: tuple[int, int, int, int] | None = None

    def open(self, files: Files, count: int, dtype: torch.dtype) -> FrameStack:
        assert files.frames is not None
        return open_frames(
            files.frames,
            **self.model_dump(exclude={"dark", "bad_pixels"}),
            dark=read_level(self.dark, files, "frames.dark"),
            bad_pixels=read_level(self.bad_pixels, files, "frames.bad_pixels"),
            count=count,
            dtype=dtype,
        )
