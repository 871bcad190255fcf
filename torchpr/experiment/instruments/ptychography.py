"""`kind: ptychography`: a probe scanned across the sample."""

from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor

import torchpr as pr
from torchpr.experiment.instruments.base import ALL, Chosen, InstrumentSettings, Setup, Shape, Stage
from torchpr.experiment.instruments.positions import Positions, Table, typical_step
from torchpr.experiment.instruments.values import Files, Length, Pitch, Size, Source
from torchpr.experiment.spoilt_frames import without_spoilt
from torchpr.io.counts import listed
from torchpr.io.frames import FrameStack
from torchpr.io.units import format_length
from torchpr.operators.probes import MOST_MODES

# A far-field scan in pixels needs no lengths. Any stand in for them, and the result has no scale.
_NOMINAL = {"wavelength": 1e-10, "pixel": 1e-4, "distance": 1.0}
_SETTING = "instrument.positions"
_WIDEST_STEP = 8  # frames. A scan steps by a fraction of one, and a wrong unit is 1000 times off
_LEAST_SPAN = 0.5  # pixels


class ImplausibleScan(ValueError):
    """The positions and the optics cannot both be right."""


class PtychographySettings(InstrumentSettings):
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
    positions: Positions
    probe: Source | None = None
    defocus: Length = 0.0
    modes: int | None = Field(default=None, ge=1, le=MOST_MODES)
    refine: list[Literal["probe", "positions", "gains", "background", "distance"]] = Field(
        default_factory=list
    )
    _binning: int = 1

    @model_validator(mode="before")
    @classmethod
    def _nothing_lacking(cls, values: Any) -> Any:
        """Ask for all of it at once."""
        if not isinstance(values, dict) or set(values) - set(cls.model_fields):
            return values
        scan = values.get("positions")
        unit = scan.get("unit") if isinstance(scan, dict) else getattr(scan, "unit", None)
        far = str(values.get("regime")).lower() == "far" and not values.get("defocus")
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

    def count(self, files: Files) -> int:
        return self.positions.count(files, _SETTING)

    def operator(
        self, shape: Shape, files: Files, dtype: torch.dtype, chosen: Chosen = ALL
    ) -> pr.Ptychography:
        if self.probe is None:
            raise ValueError("instrument.probe is required where no measured frames show it")
        probe = self.probe.read_frame(files, "instrument.probe", shape, stack=True)
        scan = self._plausible(self.scan(shape, files, chosen), shape)
        return pr.Ptychography(probe, scan, **self._options(dtype))

    def sound(self, frames: FrameStack, files: Files) -> FrameStack:
        positions = self.positions
        if "axes" not in positions.model_fields_set:  # any orientation has the same neighbours
            axes = positions.starting_axes(files, _SETTING)
            positions = positions.model_copy(update={"axes": axes})
        return without_spoilt(frames, positions.metres(files, _SETTING, np.ones(2))[frames.entries])

    def setup(self, frames: FrameStack, files: Files) -> Setup:
        """An unknown probe starts from the mean frame."""
        if self.probe is not None:
            op = self.operator(frames.frame_shape, files, frames.dtype, frames.entries)
        else:
            scan = self.scan(frames.frame_shape, files, frames.entries)
            scan, (mean, seen) = self._plausible(scan, frames.frame_shape), frames.mean()
            op = pr.Ptychography.from_frames(
                mean, scan, valid=seen, defocus=self.defocus, **self._options(frames.dtype)
            )
        scaled = all(getattr(self, name) is not None for name in _NOMINAL)
        stage = self._stage(op, frames, files)
        return Setup(op, frames, op.signal_pixel if scaled else None, stage)

    def binned(self, factor: int) -> "PtychographySettings":
        copy = self.model_copy()
        copy._binning = factor  # positions in pixels keep their meaning
        return copy

    def magnification(self) -> float:
        """That of a cone beam, which acts as a parallel one over a shorter distance."""
        if self.focus_distance is None or self.distance is None:
            return 1.0
        return (self.focus_distance + self.distance) / self.focus_distance

    def signal_pixel(self, shape: Shape) -> np.ndarray:
        """The pitch of the signal's rows and columns, for frames of `shape`."""
        lengths = self._lengths()
        if self.regime == "near":
            return np.full(2, lengths["pixel"])
        return lengths["wavelength"] * lengths["distance"] / np.multiply(lengths["pixel"], shape)

    def scan(self, shape: Shape, files: Files, chosen: Chosen) -> Tensor:
        """The positions in metres, from their least; in double precision, as stages travel far."""
        metres = self.positions.metres(files, _SETTING, self._unit_pixel(shape))
        if len(lost := np.arange(len(metres))[chosen][~np.isfinite(metres[chosen]).all(axis=1)]):
            raise ValueError(
                f"instrument.positions has no value for {listed(np.sort(lost))}. Correct it, or "
                "leave them out with frames.skip."
            )
        return torch.from_numpy(metres[chosen] - metres[chosen].min(axis=0))

    def _unit_pixel(self, shape: Shape) -> np.ndarray:
        """What `unit: pixel` means: the signal's pitch, as it is without binning."""
        return self.signal_pixel(shape) / (self._binning if self.regime == "near" else 1)

    def _plausible(self, scan: Tensor, shape: Shape) -> Tensor:
        """Refuse a scan in the wrong unit, before a canvas is made for it."""
        pixel, metres = self.signal_pixel(shape), scan.numpy()
        if not self.positions.check_unit or not metres.any() or not pixel.all():
            return scan
        step, width = typical_step(metres), (pixel * shape).max()
        if step > _WIDEST_STEP * width:
            apart, seen = format_length(step, 3), format_length(width, 3)
            fault = f"are {apart} apart, but a frame sees {seen}"
        elif (metres / pixel).max() < _LEAST_SPAN:
            span, pitch = format_length(metres.max(), 3), format_length(pixel.min(), 3)
            fault = f"span {span} in all, but one pixel is {pitch}"
        else:
            return scan
        cone = ", or give a cone beam's `focus_distance`" * (self.regime == "near")
        raise ImplausibleScan(
            f"{_SETTING} {fault} of the sample. Check {_SETTING}.unit, then `wavelength`, "
            f"`distance` and `pixel`{cone}. If all are right, set {_SETTING}.check_unit to false."
        )

    def _stage(self, op: pr.Ptychography, frames: FrameStack, files: Files) -> Stage:
        pixel = self._unit_pixel(frames.frame_shape)
        origin = self.positions.metres(files, _SETTING, pixel)[frames.entries].min(axis=0)

        def positions() -> Table:
            metres = origin + op.positions().detach().cpu().numpy()
            return self.positions.as_given(metres, files, _SETTING, pixel)

        return Stage(origin, positions)

    def _lengths(self) -> dict[str, Any]:
        """As the operator takes them: those of the equivalent parallel beam."""
        lengths = _NOMINAL | self.model_dump(include=set(_NOMINAL), exclude_none=True)
        pixel = np.multiply(lengths["pixel"], self._binning / self.magnification()).tolist()
        return lengths | {"pixel": pixel, "distance": lengths["distance"] / self.magnification()}

    def _options(self, dtype: torch.dtype) -> dict[str, Any]:
        options = self._lengths() | {"regime": self.regime, "centered": bool(self.centered)}
        return options | {"modes": self.modes, "learn": self.refine, "dtype": dtype}
