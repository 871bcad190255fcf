"""The config of `torchpr reconstruct`, which docs/own-data.md describes."""

from typing import Literal

import torch
from pydantic import Field, model_validator
from torch import nn

import torchpr as pr
from torchpr.commands.config import Config, Settings
from torchpr.commands.reconstruct.instruments import AnyInstrument
from torchpr.commands.reconstruct.values import Files, Level, Source, read_level
from torchpr.io.frames import Frames, read_frames


class Camera(Settings):
    key: str | None = None
    frame_axis: Literal["first", "last"] | None = None
    values: Literal["intensity", "amplitude"] = "intensity"
    dark: Level | None = None
    bad_pixels: Source | None = None
    saturation: float | None = None
    region: tuple[int, int, int, int] | None = None

    def read(self, files: Files, count: int, dtype: torch.dtype) -> Frames:
        return read_frames(
            files.frames,
            **self.model_dump(exclude={"dark", "bad_pixels"}),
            dark=read_level(self.dark, files, "frames.dark"),
            bad_pixels=read_level(self.bad_pixels, files, "frames.bad_pixels"),
            count=count,
            dtype=dtype,
        )


class Priors(Settings):
    total_variation: float | None = Field(default=None, gt=0)
    non_negative: bool = False
    magnitude_bound: float | None = Field(default=None, gt=0)

    def module(self) -> nn.Module | None:
        chain = nn.Sequential()
        if self.total_variation:
            chain.append(pr.priors.TotalVariation(self.total_variation))
        if self.non_negative:
            chain.append(pr.priors.NonNegative())
        if self.magnitude_bound:
            chain.append(pr.priors.MagnitudeBound(self.magnitude_bound))
        return chain if len(chain) else None


class Solver(Settings):
    noise: Literal["general", "shot", "gaussian", "robust"] = "general"
    real: bool = False
    tol: float = Field(default=1e-3, ge=0, lt=1)
    max_steps: int = Field(default=200, ge=0, le=10**9)
    search: Literal["hybrid_input_output", "raar"] | None = None
    search_steps: int = Field(default=1000, ge=1, le=10**9)
    hold_out: int | None = Field(default=None, ge=2, le=10**9)


class ReconstructConfig(Config):
    frames: Camera = Camera()
    instrument: AnyInstrument
    priors: Priors = Priors()
    solver: Solver = Solver()
    precision: Literal["single", "double"] = "single"
    device: str = "cpu"

    @model_validator(mode="after")
    def _consistent(self) -> "ReconstructConfig":
        if getattr(self.instrument, "refine", None) and self.solver.noise != "general":
            raise ValueError("instrument.refine fits the amplitudes: leave solver.noise out")
        far = getattr(self.instrument, "regime", "far") == "far"
        if self.frames.region and far and getattr(self.instrument, "centered", None) is False:
            raise ValueError("frames.region needs patterns with the direct beam in the centre")
        return self
