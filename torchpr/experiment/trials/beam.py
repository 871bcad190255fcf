"""What the mean frame shows: the regime, and where the direct beam falls."""

import warnings
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.signal

from torchpr.experiment.frame_settings import FrameSettings
from torchpr.experiment.instruments import Files
from torchpr.experiment.settings import ReconstructConfig
from torchpr.experiment.trials.regime import find_regime
from torchpr.experiment.trials.search import report, undecided
from torchpr.io.frames import FrameStack

_SAMPLE = 64  # frames in the mean
_PEAKED = 2.0  # a far-field pattern is at least this much brighter near the beam than overall
_LEAST_OVERLAP = 0.3  # of the pattern's energy, which must meet valid pixels of its mirror image
_WORST_MISMATCH = 0.25  # of a pattern with its mirror image; unrelated ones give 0.5 or more
_HOT = 30.0  # times its neighbours: speckle and fringes are several pixels wide
_OFF_CENTRE = 1.0  # pixels; less is left to the probe or to the object's phase


def find_beam(
    config: ReconstructConfig, frames: FrameStack, files: Files, unknowns: set[str]
) -> ReconstructConfig:
    mean, valid = (part[0].numpy() for part in frames.sample(_SAMPLE).mean())
    mean = mean.astype(float).clip(min=0)
    hot = _hot_pixels(mean, valid)
    if hot.any():
        first = "[{:g}, {:g}]".format(*config.frames.on_detector(np.argwhere(hot)[0]))
        advice = "Mark them with frames.bad_pixels or frames.saturation."
        warnings.warn(f"{hot.sum()} pixel(s) seem to be hot, as at {first}. {advice}", stacklevel=1)
        mean, valid = mean * ~hot, valid & ~hot
    middle, corners = _brightness(mean, valid), _brightness(*map(np.fft.fftshift, (mean, valid)))
    instrument: Any = config.instrument
    in_corners = corners > _PEAKED and not (config.frames.region or config.frames.center)
    if "centered" in unknowns:
        instrument = instrument.model_copy(update={"centered": not in_corners})
    if "regime" in unknowns and "focus_distance" not in unknowns:
        peaked = max(middle, corners) > _PEAKED
        instrument = find_regime(
            instrument, frames, files, any_axes="axes" in unknowns, peaked=peaked
        )
    if getattr(instrument, "regime", "far") == "near":
        instrument = instrument.model_copy(update={"centered": None})
        return config.model_copy(update={"instrument": instrument})

    if "centered" in unknowns:
        if in_corners:
            report("centered", "false", "the light is in the corners")
        elif middle > _PEAKED * corners:
            report("centered", "true", "the light is in the middle")
        else:
            undecided("centered", "true", "the middle and the corners are about as bright")
    settings = config.frames
    if "center" in unknowns and instrument.centered:
        settings = _with_centre(
            settings, mean, valid, _probe_spectrum(instrument, files, mean.shape)
        )
    return config.model_copy(update={"instrument": instrument, "frames": settings})


def beam_centre(
    mean: np.ndarray, valid: np.ndarray, spectrum: np.ndarray | None = None
) -> np.ndarray | None:
    """The row and column about which a pattern is most symmetric, gaps and beamstop aside.

    Given the centred `spectrum` of a known probe, it is where that fits the pattern best.
    """
    weights = valid.astype(float)
    pattern = weights * _above_floor(mean, valid)
    if spectrum is None:
        other, other_weights = pattern, weights
    else:  # reversed, so that the convolutions below correlate
        other_weights = np.ones_like(weights)
        other = _above_floor(spectrum, other_weights > 0)[::-1, ::-1]
    overlap = scipy.signal.fftconvolve(pattern, other)
    own = scipy.signal.fftconvolve(pattern**2, other_weights)
    theirs = scipy.signal.fftconvolve(weights, other**2)
    least = _LEAST_OVERLAP if spectrum is None else 1e-6  # a beamstop may hide most of a probe's
    enough = (own > _LEAST_OVERLAP * own.max()) & (theirs > least * theirs.max())
    if not (pattern.any() and other.any() and enough.any()):
        return None
    mismatch = np.where(enough, 1 - overlap / np.sqrt(np.where(enough, own * theirs, 1)), np.inf)
    if mismatch.min() > _WORST_MISMATCH:
        return None
    best, shape = (
        np.array(np.unravel_index(mismatch.argmin(), mismatch.shape), float),
        np.array(mean.shape),
    )
    return best / 2 if spectrum is None else best - (shape - 1) + shape // 2


def _with_centre(
    settings: FrameSettings, mean: np.ndarray, valid: np.ndarray, spectrum: np.ndarray | None
) -> FrameSettings:
    beam = beam_centre(mean, valid, spectrum)
    if beam is None:
        undecided("center", settings.center or "mid-frame", "the mean frame has no clear centre")
        return settings
    centre = settings.on_detector(beam)
    moved = np.abs(beam - np.array(mean.shape) // 2).max() >= _OFF_CENTRE
    words = "the beam is off centre, so the frames are moved" if moved else "the beam is mid-frame"
    report("center", f"[{centre[0]:g}, {centre[1]:g}]", words)
    return settings.model_copy(update={"center": centre if moved else None})


def _probe_spectrum(instrument: Any, files: Files, shape: tuple[int, ...]) -> np.ndarray | None:
    if getattr(instrument, "probe", None) is None:
        return None
    probe = instrument.probe.read_frame(files, "instrument.probe", shape, stack=True).numpy()
    return np.fft.fftshift((np.abs(np.fft.fft2(probe)) ** 2).reshape(-1, *shape).sum(0))


def _hot_pixels(mean: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Lone pixels that outshine their neighbours and the frame, where no direct beam would be."""
    around = np.pad([[0]], 1, constant_values=1)
    neighbours = scipy.ndimage.maximum_filter(
        np.where(valid, mean, np.inf), footprint=around, mode="wrap"
    )
    hot = valid & (mean > _HOT * neighbours) & (mean > _HOT * mean[valid].mean())
    hot[0, 0] = hot[len(mean) // 2, mean.shape[1] // 2] = False
    return hot


def _above_floor(intensity: np.ndarray, valid: np.ndarray) -> np.ndarray:
    amplitude = np.sqrt(intensity)
    return (amplitude - np.median(amplitude[valid])).clip(min=0)


def _brightness(mean: np.ndarray, valid: np.ndarray) -> float:
    """That of the middle quarter of the frame, relative to the whole."""
    middle = tuple(slice(n // 4, n - n // 4) for n in mean.shape)
    return float(mean[middle].sum() / max(valid[middle].sum(), 1) / mean[valid].mean())
