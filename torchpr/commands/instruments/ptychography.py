"""`kind: ptychography`: a probe scanned across the sample."""

from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor

import torchpr as pr
from torchpr.commands.instruments.base import ALL, Chosen, Experiment, Instrument, Shape
from torchpr.commands.instruments.values import Files, Length, Positions, Size, Source
from torchpr.io.frames import FrameStack


class PtychographySettings(Instrument):
    usual_faults = (
        "`positions` has the wrong `unit` or `axes`, which take minus signs for a sample stage",
        "`centered`, `distance` or `pixel` is wrong",
        "the probe is not in `refine`, or its start needs a `defocus`",
    )

    kind: Literal["ptychography"]
    regime: Literal["far", "near"]
    centered: bool | None = None
    wavelength: Size
    pixel: Size
    distance: Length
    positions: Positions
    probe: Source | None = None
    defocus: Length = 0.0
    refine: list[Literal["probe", "positions", "distance"]] = Field(default_factory=list)

    @model_validator(mode="after")
    def _complete(self) -> "PtychographySettings":
        if self.regime == "far" and self.centered is None:
            raise ValueError(
                "set `centered`: true if the direct beam is mid-frame, false if in a corner"
            )
        if self.probe is None and "probe" not in self.refine:
            raise ValueError("give the `probe`, or set `refine: [probe]` if it is unknown")
        return self

    def count(self, files: Files) -> int:
        return len(self.positions.metres(files, "instrument.positions", np.ones(2)))

    def operator(
        self, shape: Shape, files: Files, dtype: torch.dtype, chosen: Chosen = ALL
    ) -> pr.Ptychography:
        if self.probe is None:
            raise ValueError("instrument.probe is required where no measured frames show it")
        probe = self.probe.read_frame(files, "instrument.probe", shape)
        return pr.Ptychography(probe, self._scan(shape, files, chosen), **self._options(dtype))

    def experiment(self, frames: FrameStack, files: Files) -> Experiment:
        """An unknown probe starts from the mean frame."""
        if self.probe is not None:
            return super().experiment(frames, files)
        mean, seen = frames.mean()
        scan = self._scan(frames.frame_shape, files, frames.numbers)
        op = pr.Ptychography.from_frames(
            mean, scan, valid=seen, defocus=self.defocus, **self._options(frames.dtype)
        )
        return Experiment(op, frames, op.signal_pixel)

    def _scan(self, shape: Shape, files: Files, chosen: Chosen) -> Tensor:
        pixel = np.full(2, self.pixel)
        if self.regime == "far":
            pixel = self.wavelength * self.distance / (pixel * shape)
        metres = self.positions.metres(files, "instrument.positions", pixel)[chosen]
        return torch.from_numpy(metres - metres.min(axis=0))  # in double: stages travel far

    def _options(self, dtype: torch.dtype) -> dict[str, Any]:
        options = self.model_dump(include={"wavelength", "pixel", "distance", "regime"})
        return options | {"centered": bool(self.centered), "learn": self.refine, "dtype": dtype}
