"""The `camera:` section of a config."""

from typing import Any

from pydantic import Field

import torchpr as pr
from torchpr.commands.config import Settings


class CameraSettings(Settings):
    """The arguments of `pr.noise.Camera`."""

    photons: float | None = Field(default=None, gt=0)
    read: float | None = Field(default=None, ge=0)
    background: float | None = Field(default=None, ge=0)
    gain: float | None = Field(default=None, gt=0)
    saturation: float | None = Field(default=None, gt=0)

    def module(self, **changes: Any) -> pr.noise.Camera:
        return pr.noise.Camera(
            **self.model_dump(include=set(CameraSettings.model_fields)) | changes
        )
