"""`kind: ptychography`: a probe of light, scanned across the sample."""

from typing import Any, Literal

import numpy as np
from pydantic import Field, model_validator
from torch import Tensor

import torchpr as pr
from torchpr.experiment.instruments.base import Setup
from torchpr.experiment.instruments.scanning import ScanSettings
from torchpr.experiment.instruments.values import Files, Length, Pitch, Size
from torchpr.io.frames import FrameStack

# A far-field scan in pixels needs no lengths. Any stand in for them, and the result has no scale.
_NOMINAL = {"wavelength": 1e-10, "pixel": 1e-4, "distance": 1.0}

Unknown = Literal["probe", "positions", "gains", "background", "distance", "depths", "spacing"]


class PtychographySettings(ScanSettings):
    usual_faults = (
        "`positions` has the wrong `unit` or `axes`: try `axes: auto` and `rotation: auto`",
        "`centered`, `distance`, `focus_distance` or `pixel` is wrong",
        "the probe is not in `refine`, or its start needs a `defocus`, which may be `auto`",
        "a real beam needs `modes: 3`, and `positions`, `gains` and `background` in `refine`",
        "the sample's phase turns several times, and the solver is stuck in a local minimum",
    )

    kind: Literal["ptychography"]
    regime: Literal["far", "near"]
    centered: bool | None = None
    wavelength: Size | None = None
    pixel: Pitch | None = None
    distance: Length | None = None
    focus_distance: Size | None = None
    refine: list[Unknown] = Field(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _nothing_lacking(cls, values: Any) -> Any:
        """Ask for all of it at once."""
        if not isinstance(values, dict) or set(values) - set(cls.model_fields):
            return values
        scan = values.get("positions")
        unit = scan.get("unit") if isinstance(scan, dict) else getattr(scan, "unit", None)
        far = str(values.get("regime")).lower() == "far" and not values.get("defocus")
        far = far and not values.get("depths")
        lengths = () if far and str(unit).lower() == "pixel" else _NOMINAL
        if lacking := [key for key in ("regime", *lengths, "positions") if values.get(key) is None]:
            raise ValueError(f"required, but not given: {', '.join(lacking)}")
        return values

    @model_validator(mode="after")
    def _complete(self) -> "PtychographySettings":
        if self.regime == "far" and self.focus_distance:
            raise ValueError("`focus_distance` is for the near field; in the far, set `defocus`")
        if self.regime == "far" and self.centered is None:
            raise ValueError(
                "set `centered`: true if the direct beam is mid-frame, false if in a corner"
            )
        if self.probe is None and "probe" not in self.refine:
            raise ValueError("give the `probe`, or set `refine: [probe]` if it is unknown")
        return self

    def setup(self, frames: FrameStack, files: Files) -> Setup:
        setup = super().setup(frames, files)
        scaled = all(getattr(self, name) is not None for name in _NOMINAL)
        return setup if scaled else setup._replace(pixel=None)

    def magnification(self) -> float:
        """That of a cone beam, which acts as a parallel one over a shorter distance."""
        if self.focus_distance is None or self.distance is None:
            return 1.0
        return (self.focus_distance + self.distance) / self.focus_distance

    def optics(self) -> dict[str, Any]:
        """The lengths are those of the equivalent parallel beam."""
        lengths = _NOMINAL | self.model_dump(include=set(_NOMINAL), exclude_none=True)
        return lengths | {
            "pixel": np.multiply(lengths["pixel"], self._binning / self.magnification()).tolist(),
            "distance": lengths["distance"] / self.magnification(),
            "regime": self.regime,
            "centered": bool(self.centered),
        }

    def _from_frames(self, frames: FrameStack, scan: Tensor) -> pr.Ptychography:
        """An unknown probe starts from the mean frame."""
        mean, seen = frames.mean()
        return pr.Ptychography.from_frames(
            mean, scan, valid=seen, defocus=self.defocus, **self._options(frames.dtype)
        )

    def _scale_settings(self) -> str:
        cone = ", or give a cone beam's `focus_distance`" * (self.regime == "near")
        return f"`wavelength`, `distance` and `pixel`{cone}"
