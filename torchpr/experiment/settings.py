"""The config of `torchpr reconstruct`, which docs/reference/reconstruct.md describes."""

from typing import Any, Literal

from pydantic import Field, model_validator

from torchpr.experiment.auto import Unknown, expand_auto, with_stand_ins
from torchpr.experiment.camera_settings import CameraSettings
from torchpr.experiment.frame_settings import FrameSettings
from torchpr.experiment.instruments import AnyInstrument
from torchpr.experiment.solver_settings import (
    OutputSettings,
    Priors,
    ShrinkwrapSettings,
    SolverSettings,
)
from torchpr.running.config import Config


class ReconstructConfig(Config):
    frames: FrameSettings = FrameSettings()
    instrument: AnyInstrument
    camera: CameraSettings | None = None
    priors: Priors = Priors()
    solver: SolverSettings = SolverSettings()
    find: list[Unknown] = Field(default_factory=list)
    output: OutputSettings = OutputSettings()
    precision: Literal["single", "double"] = "single"
    device: str = "cpu"

    @model_validator(mode="before")
    @classmethod
    def _auto(cls, values: Any) -> Any:
        return with_stand_ins(expand_auto(values)) if isinstance(values, dict) else values

    @model_validator(mode="after")
    def _consistent(self) -> "ReconstructConfig":
        far = getattr(self.instrument, "regime", "far") == "far"
        if self.frames.region and far and getattr(self.instrument, "centered", None) is False:
            raise ValueError("frames.region needs patterns with the direct beam in the centre")
        if self.frames.center and not (far and getattr(self.instrument, "centered", False)):
            raise ValueError("frames.center is for far-field patterns with `centered: true`")
        if self.output.remove_raster is None and self.instrument.kind == "electron_ptychography":
            self.output = self.output.model_copy(update={"remove_raster": True})
        kind, search = self.instrument.kind, self.solver.search
        if kind == "bragg" and search is None:
            self.solver = self.solver.model_copy(update={"search": "shrinkwrap"})
        elif kind == "bragg" and search != "shrinkwrap":
            raise ValueError("a crystal's support is unknown, so solver.search must be shrinkwrap")
        elif search == "shrinkwrap" and kind not in ("bragg", "diffraction", "python"):
            raise ValueError("solver.search: shrinkwrap is for kind: diffraction or bragg")
        elif search != "shrinkwrap" and self.solver.shrinkwrap != ShrinkwrapSettings():
            raise ValueError("solver.shrinkwrap has no effect without solver.search: shrinkwrap")
        if self.camera:
            if self.solver.noise != "general":
                raise ValueError("`camera` is a noise model: leave solver.noise out")
            if self.camera.saturation:
                raise ValueError("give the camera's saturation as frames.saturation")
            if self.instrument.kind == "holography" and self.camera.background is None:
                self.camera.background = 0  # a fit could not tell it from the beam
            self.camera.module()  # which checks that its values have units
            self.frames = self.frames.signed()
        return self
