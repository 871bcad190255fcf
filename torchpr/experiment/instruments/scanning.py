"""What the settings of ptychography share, with light or with electrons: a scanned probe."""

from abc import abstractmethod
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

import torchpr as pr
from torchpr.experiment.instruments.base import ALL, Chosen, Setup, Shape, Stage
from torchpr.experiment.instruments.depths import SlicedSettings
from torchpr.experiment.instruments.positions import Table, typical_step
from torchpr.experiment.instruments.raster import ScanPositions
from torchpr.experiment.instruments.values import Files, Length, Source
from torchpr.experiment.spoilt_frames import without_spoilt
from torchpr.io.counts import listed
from torchpr.io.frames import FrameStack
from torchpr.io.units import format_length
from torchpr.operators.probes import MOST_MODES

_SETTING = "instrument.positions"
_WIDEST_STEP = 8  # frames. A scan steps by a fraction of one, and a wrong unit is 1000 times off
_LEAST_SPAN = 0.5  # pixels

Kind = TypeVar("Kind", bound="ScanSettings")


class ImplausibleScan(ValueError):
    """The positions and the optics cannot both be right."""


class ScanSettings(SlicedSettings):
    """A subclass gives the optics, and the start of a probe that is unknown.

    Attributes:
        defocus_sign: 1 if a positive `defocus` has the focus before the sample, and else -1.
    """

    defocus_sign: ClassVar[int] = 1

    kind: str
    positions: ScanPositions
    probe: Source | None = None
    defocus: Length = 0.0
    modes: int | None = Field(default=None, ge=1, le=MOST_MODES)
    _binning: int = 1

    @abstractmethod
    def optics(self) -> dict[str, Any]:
        """The arguments of `Ptychography` that describe the way to the detector."""

    @abstractmethod
    def _from_frames(self, frames: FrameStack, scan: Tensor) -> pr.Ptychography:
        """The operator, if no `probe` is given."""

    @abstractmethod
    def _scale_settings(self) -> str:
        """Those that set the size of the signal's pixel, in words."""

    def count(self, files: Files) -> int:
        return self.positions.count(files, _SETTING)

    def operator(
        self, shape: Shape, files: Files, dtype: torch.dtype, chosen: Chosen = ALL
    ) -> pr.Ptychography:
        probe, scan = self._probe(shape, files), self.plausible_scan(shape, files, chosen)
        return pr.Ptychography(probe, scan, **self._options(dtype))

    def sound(self, frames: FrameStack, files: Files) -> FrameStack:
        positions = self.positions
        if "axes" not in positions.model_fields_set:  # any orientation has the same neighbours
            axes = positions.starting_axes(files, _SETTING)
            positions = positions.model_copy(update={"axes": axes})
        return without_spoilt(frames, positions.metres(files, _SETTING, np.ones(2))[frames.entries])

    def setup(self, frames: FrameStack, files: Files) -> Setup:
        if self.probe is not None:
            op = self.operator(frames.frame_shape, files, frames.dtype, frames.entries)
        else:
            scan = self.plausible_scan(frames.frame_shape, files, frames.entries)
            op = self._from_frames(frames, scan)
        return Setup(op, frames, op.signal_pixel, self._stage(op, frames, files))

    def binned(self: Kind, factor: int) -> Kind:
        copy = self.model_copy()
        copy._binning = factor  # positions in pixels keep their meaning
        return copy

    def signal_pixel(self, shape: Shape) -> np.ndarray:
        """The pitch of the signal's rows and columns, for frames of `shape`."""
        optics = self.optics()
        if optics["regime"] == "near":
            return np.full(2, optics["pixel"])
        return optics["wavelength"] * optics["distance"] / np.multiply(optics["pixel"], shape)

    def scan(self, shape: Shape, files: Files, chosen: Chosen) -> Tensor:
        """The positions in metres, from their least; in double precision, as stages travel far."""
        metres = self.positions.metres(files, _SETTING, self._unit_pixel(shape))
        if len(lost := np.arange(len(metres))[chosen][~np.isfinite(metres[chosen]).all(axis=1)]):
            raise ValueError(
                f"instrument.positions has no value for {listed(np.sort(lost))}. Correct it, or "
                "leave them out with frames.skip."
            )
        return torch.from_numpy(metres[chosen] - metres[chosen].min(axis=0))

    def _probe(self, shape: Shape, files: Files) -> Tensor:
        if self.probe is None:
            raise ValueError("instrument.probe is required where no measured frames show it")
        return self.probe.read_frame(files, "instrument.probe", shape, stack=True)

    def _unit_pixel(self, shape: Shape) -> np.ndarray:
        """What `unit: pixel` means: the signal's pitch, as it is without binning."""
        near = self.optics()["regime"] == "near"
        return self.signal_pixel(shape) / (self._binning if near else 1)

    def plausible_scan(self, shape: Shape, files: Files, chosen: Chosen) -> Tensor:
        """Refuse a scan in the wrong unit, before a canvas is made for it."""
        scan = self.scan(shape, files, chosen)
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
        unit = f"the unit of {_SETTING}.step" if self.positions.step else f"{_SETTING}.unit"
        raise ImplausibleScan(
            f"{_SETTING} {fault} of the sample. Check {unit}, then {self._scale_settings()}. "
            f"If all are right, set {_SETTING}.check_unit to false."
        )

    def _stage(self, op: pr.Ptychography, frames: FrameStack, files: Files) -> Stage:
        pixel = self._unit_pixel(frames.frame_shape)
        origin = self.positions.metres(files, _SETTING, pixel)[frames.entries].min(axis=0)

        def positions() -> Table:
            metres = origin + op.positions().detach().cpu().numpy()
            return self.positions.as_given(metres, files, _SETTING, pixel)

        return Stage(origin, positions)

    def _options(self, dtype: torch.dtype) -> dict[str, Any]:
        own = {"modes": self.modes, "learn": dict(self)["refine"], "dtype": dtype}
        return self.optics() | self.slice_options() | own
