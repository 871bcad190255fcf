"""`kind: electron_ptychography`: a 4D-STEM scan, in a microscopist's terms."""

import warnings
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from pydantic import Field, model_validator
from torch import Tensor

import torchpr as pr
from torchpr.experiment.instruments import electron_optics
from torchpr.experiment.instruments.base import Shape
from torchpr.experiment.instruments.electron_values import (
    Aberrations,
    Convergence,
    DetectorPixel,
    Voltage,
    pixel_angle,
)
from torchpr.experiment.instruments.positions import typical_step
from torchpr.experiment.instruments.scanning import ScanSettings
from torchpr.experiment.instruments.values import Files
from torchpr.io.frames import FrameStack
from torchpr.io.geometry.wavelength import electron_wavelength
from torchpr.io.units import format_length

WRONG_DISC = 1.4  # between the radii given and seen: half way to a full angle for the semi-angle

_SAMPLE = 256  # frames in the mean that shows the disc
_LEAST_RADIUS = 1.0  # pixels of the disc
_WIDEST_PROBE = 1.5  # windows. One over 1 wraps around, but its middle is still of use

Unknown = Literal["probe", "positions", "gains", "background", "depths", "spacing"]


class ElectronSettings(ScanSettings):
    usual_faults = (
        "the scan is turned or mirrored against the detector: try `rotation: auto` and "
        "`axes: auto` in `positions`",
        "`defocus` is wrong, or has the wrong sign: underfocus is positive. It may be `auto`",
        "the beam is partly coherent, or the detector blurs: try `modes: 4`",
        "the sample is thicker than a nanometre or two, and needs `depths`",
        "the scan drifts or is distorted: add `positions` to `refine`",
    )
    defocus_sign = -1
    regime: ClassVar[str] = "far"

    kind: Literal["electron_ptychography"]
    voltage: Voltage
    convergence: Convergence | None = None
    aberrations: Aberrations = Field(default_factory=dict)
    pixel: DetectorPixel | None = None
    centered: bool = True
    refine: list[Unknown] = Field(default_factory=lambda: list[Unknown](["probe"]))

    @model_validator(mode="after")
    def _calibrated(self) -> "ElectronSettings":
        if self.convergence is None and self.pixel is None:
            raise ValueError(
                "required, but not given: convergence, the semi-angle, or pixel, such as 0.8 mrad. "
                "The bright-field disc gives either from the other"
            )
        if self.probe is not None and (self.defocus or self.aberrations):
            raise ValueError("`defocus` and `aberrations` make a probe: leave them or `probe` out")
        return self

    @property
    def wavelength(self) -> float:
        return electron_wavelength(self.voltage)

    def pixel_angles(self) -> np.ndarray:
        """The radians that a pixel spans along the rows and the columns, after binning."""
        if self.pixel is None:
            raise ValueError("instrument.pixel is required where no measured frames show it")
        pair = self.pixel if isinstance(self.pixel, tuple) else (self.pixel,) * 2
        return self._binning * np.array([pixel_angle(each, self.wavelength) for each in pair])

    def optics(self) -> dict[str, Any]:
        """A camera length of a metre makes a pixel's pitch its angle."""
        lengths = {"wavelength": self.wavelength, "distance": 1.0}
        pixel = self.pixel_angles().tolist()
        return lengths | {"pixel": pixel, "regime": "far", "centered": self.centered}

    def disc(self, frames: FrameStack) -> electron_optics.Disc:
        """That of the mean frame, with the zero frequency of the frames in the middle."""
        mean, valid = (part[0].numpy() for part in frames.sample(_SAMPLE).mean())
        if not self.centered:
            mean, valid = np.fft.fftshift(mean), np.fft.fftshift(valid)
        return electron_optics.bright_disc(mean, valid)

    def check_aperture(self, shape: Shape) -> None:
        """Refuse an aperture that frames of this shape cannot hold, or cannot resolve."""
        angle, pixel = self._convergence(), self.pixel_angles()
        given = f"instrument.convergence is {1e3 * angle:.4g} mrad"
        pixels = f"pixels of {1e3 * pixel.max():.3g} mrad"
        if angle > (reach := (pixel * shape).min() / 2):
            raise ValueError(
                f"{given}, which is beyond the detector: {shape[0]}×{shape[1]} {pixels} reach "
                f"{1e3 * reach:.3g} mrad from the beam. Check that it is the semi-angle, then the "
                "unit of `pixel`, `voltage` and frames.region."
            )
        if angle < _LEAST_RADIUS * pixel.max():
            raise ValueError(
                f"{given}, which is less than one of the detector's {pixels}. Check the units of "
                "`convergence` and `pixel`, and frames.binning."
            )

    def check_probe(self, scan: np.ndarray) -> None:
        """Refuse a probe that the detector cannot sample, and warn of one that does not overlap."""
        width = electron_optics.probe_width(self._convergence(), self.wavelength, self._terms())
        window = self.wavelength / self.pixel_angles().max()
        probe = f"`defocus` and `aberrations` make a probe of {format_length(width, 3)} across"
        wraps = (
            f"The {probe}, but the detector's pixels sample a window of only "
            f"{format_length(window, 3)}. Check their units, then `pixel` and frames.binning."
        )
        if width > _WIDEST_PROBE * window:
            raise ValueError(wraps)
        if width > window:
            warnings.warn(wraps, stacklevel=1)
        elif scan.any() and (step := typical_step(scan)) > width:
            warnings.warn(
                f"The {probe}, and its positions are {format_length(step, 3)} apart, so they do "
                "not overlap. Check `defocus`, which may be `auto`, and the scan's step.",
                stacklevel=1,
            )

    def _probe(self, shape: Shape, files: Files) -> Tensor:
        """A simulated one has the light of a plane wave of amplitude 1."""
        if self.probe is not None:
            return super()._probe(shape, files)
        self.check_aperture(shape)
        self.check_probe(np.zeros(0))
        return self._wave(shape, self._convergence(), np.zeros(2)) * np.prod(shape) ** 0.5

    def _from_frames(self, frames: FrameStack, scan: Tensor) -> pr.Ptychography:
        """The probe takes its light from the frames, and its aperture from their disc."""
        disc, angle, offset = self.disc(frames), self._convergence(), np.zeros(2)
        seen = disc.radius * self.pixel_angles().prod() ** 0.5
        if disc.whole and 1 / WRONG_DISC < seen / angle < WRONG_DISC:
            angle, offset = seen, disc.centre - np.array(frames.frame_shape) // 2
        probe = self._wave(frames.frame_shape, angle, offset)
        mean, valid = frames.sample(_SAMPLE).mean()
        spectrum = torch.fft.fft2(probe, norm="ortho")
        spectrum = torch.fft.fftshift(spectrum) if self.centered else spectrum
        light = mean.sum() / (spectrum.abs().square() * valid).sum()
        return pr.Ptychography(probe * light.sqrt(), scan, **self._options(frames.dtype))

    def _wave(self, shape: Shape, convergence: float, offset: np.ndarray) -> Tensor:
        optics = self.pixel_angles(), convergence, self.wavelength, self._terms()
        return torch.from_numpy(electron_optics.probe(shape, *optics, offset))

    def _terms(self) -> dict[str, float]:
        return self.aberrations | {"C10": -self.defocus}

    def _convergence(self) -> float:
        if self.convergence is None:
            raise ValueError("instrument.convergence is required where no measured frames show it")
        return self.convergence

    def _scale_settings(self) -> str:
        return "`voltage` and `pixel`"
