"""What an electron scan's bright-field disc shows: the beam's place and the detector's scale."""

import warnings
from typing import Any

import numpy as np

from torchpr.experiment.instruments.electron_optics import Disc
from torchpr.experiment.instruments.electrons import WRONG_DISC, ElectronSettings
from torchpr.experiment.settings import ReconstructConfig
from torchpr.experiment.trials.search import report
from torchpr.io.frames import FrameStack

_ODD_DISC = 1.1  # between the radii given and seen: apertures are known to a few percent
_OFF_CENTRE = 1.0  # pixels; less is left to the probe
_NO_DISC = (
    "the mean frame shows no whole, round bright-field disc. Check `centered`, frames.region and "
    "frames.frame_axis."
)


def find_disc(config: ReconstructConfig, frames: FrameStack) -> ReconstructConfig:
    """The config with `pixel`, `convergence` and the frames' centre, checked against the disc."""
    instrument: Any = config.instrument
    disc, settings = instrument.disc(frames), config.frames
    if instrument.pixel is None or (instrument.convergence is None and instrument.probe is None):
        instrument = _calibrated(instrument, disc, frames.binning)
    if instrument.convergence is not None:
        binned = instrument.binned(frames.binning)
        binned.check_aperture(frames.frame_shape)
        _compare(binned, disc)
    moved = np.abs(disc.centre - np.array(frames.frame_shape) // 2).max() >= _OFF_CENTRE
    if moved and disc.whole and instrument.centered and settings.center is None:
        row, column = (round(each, 2) for each in settings.on_detector(disc.centre))
        report(
            "center", f"[{row:g}, {column:g}]", "the disc is off centre, so the frames are moved"
        )
        settings = settings.model_copy(update={"center": (row, column)})
    return config.model_copy(update={"instrument": instrument, "frames": settings})


def _calibrated(instrument: ElectronSettings, disc: Disc, binning: int) -> ElectronSettings:
    name = "pixel" if instrument.pixel is None else "convergence"
    if not disc.whole:
        raise ValueError(f"instrument.{name} is required, as {_NO_DISC}")
    reason = f"the bright-field disc has a radius of {disc.radius:.1f} pixels"
    value: float | str
    if instrument.pixel is None:
        assert instrument.convergence is not None
        value = words = f"{1e3 * instrument.convergence / disc.radius / binning:.4g} mrad"
    else:
        value = float(f"{_angle(instrument.binned(binning), disc):.4g}")
        words = f"{1e3 * value:g} mrad"
    report(name, words, reason)
    return instrument.model_copy(update={name: value})


def _compare(instrument: Any, disc: Disc) -> None:
    if not disc.whole:
        warnings.warn(f"The calibration is not checked, as {_NO_DISC}", stacklevel=1)
        return
    given, seen = instrument.convergence, _angle(instrument, disc)
    message = (
        f"instrument.convergence is {1e3 * given:.4g} mrad, but the bright-field disc has a radius "
        f"of {disc.radius:.1f} pixels, or {1e3 * seen:.3g} mrad. Check that it is the semi-angle, "
        "then `pixel` and `voltage`. Set `pixel` or `convergence` to null to take it from the disc."
    )
    if (ratio := max(given / seen, seen / given)) > WRONG_DISC:
        raise ValueError(message)
    if ratio > _ODD_DISC:
        warnings.warn(message, stacklevel=1)


def _angle(instrument: Any, disc: Disc) -> float:
    return disc.radius * instrument.pixel_angles().prod() ** 0.5
