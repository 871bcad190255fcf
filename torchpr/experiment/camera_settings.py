"""The `camera:` section of a config."""

from typing import Any

from pydantic import Field

import torchpr as pr
from torchpr.io.frames import FrameStack
from torchpr.running.config import LARGEST_NUMBER, Settings


class CameraSettings(Settings):
    """The arguments of `pr.noise.Camera`."""

    photons: float | None = Field(default=None, ge=1 / LARGEST_NUMBER, le=LARGEST_NUMBER)
    read: float | None = Field(default=None, ge=0, le=LARGEST_NUMBER)
    background: float | None = Field(default=None, ge=0, le=LARGEST_NUMBER)
    gain: float | None = Field(default=None, ge=1 / LARGEST_NUMBER, le=LARGEST_NUMBER)
    saturation: float | None = Field(default=None, ge=1 / LARGEST_NUMBER, le=LARGEST_NUMBER)

    def module(self, **changes: Any) -> pr.noise.Camera:
        return pr.noise.Camera(
            **self.model_dump(include=set(CameraSettings.model_fields)) | changes
        )

    def for_frames(self, frames: FrameStack) -> pr.noise.Camera:
        """The camera as it shows in frames that were binned, and divided by a flat field."""
        photons: Any = self.photons or (self.gain and 1 / self.gain)
        if photons and frames.divisor is not None:
            photons = photons * frames.divisor.where(frames.divisor > 0, 1)
        read = self.read and self.read * frames.binning
        background = self.background and self.background * frames.binning**2
        return pr.noise.Camera(photons, read, background)
