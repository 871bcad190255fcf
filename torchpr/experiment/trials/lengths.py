"""The values to try for a length: around a rough one, or all that could give a useful scan."""

from typing import Any

import numpy as np

from torchpr.experiment.instruments.positions import typical_step
from torchpr.experiment.trials.fits import ShortFits
from torchpr.experiment.trials.search import series

_AROUND = np.geomspace(0.5, 2, 9)  # times a rough length
_FURTHER = np.geomspace(1 / 8, 8, 25)
_RATIO = 1.2  # between trial lengths: a scan drawn 10% too large or small still predicts something
_WIDTHS = np.linspace(0.1, 1, 10)  # of a defocused probe, as a share of the frame
_DEPTHS = np.array([1.0, 2, 3.5, 5.5, 8])  # of a microscope's defocus, in units of λ/(2·na²)
_DEEPER = np.arange(11.0, 33, 3)


def trial_lengths(instrument: Any, name: str, fits: ShortFits) -> list[float]:
    regime, start = getattr(instrument, "regime", None), getattr(instrument, name)
    if instrument.kind == "fourier_ptychography":
        values = start + instrument.wavelength / (2 * instrument.na**2) * _both_ways(_DEPTHS)
    elif any(getattr(instrument, each, 0) is None for each in ("wavelength", "pixel", "distance")):
        raise ValueError(f"{name} cannot be found without the wavelength, distance and pixel")
    elif (name, regime) in (("defocus", "near"), ("focus_distance", "far")):
        raise ValueError(f"{name} does not apply in the {regime} field")
    elif name == "defocus":
        if instrument.probe is not None:
            raise ValueError("defocus starts an unknown probe: set instrument.probe=null for it")
        values = _filling_defocus(instrument, fits) * _both_ways(_WIDTHS)
    elif start:
        values = np.sort(start * _AROUND)
    else:
        values = _possible(instrument, name, fits)
    return [float(f"{value:.4g}") for value in values]


def further_lengths(instrument: Any, name: str) -> list[float]:
    """Where a search around a rough length goes on, if it ends at its edge."""
    start = getattr(instrument, name)
    if instrument.kind == "fourier_ptychography":
        values = start + instrument.wavelength / (2 * instrument.na**2) * _both_ways(_DEEPER)
    else:  # a search with no start has covered every useful scan, and a probe cannot be wider
        values = start * _FURTHER if start and name != "defocus" else np.zeros(0)
    return [float(f"{value:.4g}") for value in values]


def _both_ways(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([-sizes[::-1], [0], sizes])


def _filling_defocus(instrument: Any, fits: ShortFits) -> float:
    """The defocus at which the probe's cone of light is as wide as a frame."""
    if not instrument.optics()["distance"]:
        raise ValueError("defocus cannot be found without a rough distance")
    shape, mean = fits.frames.frame_shape, fits.b.clamp(min=0).mean(0).numpy()
    mean = np.fft.ifftshift(mean) if instrument.centered else mean
    radius = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1])).ravel()
    light = np.cumsum(mean.ravel()[np.argsort(radius)])
    edge = 2**0.5 * np.sort(radius)[max(np.searchsorted(light, light[-1] / 2), 1)]  # as of a disc
    pixel = instrument.binned(fits.frames.binning).signal_pixel(shape).mean()
    return min(shape) * pixel**2 / (2 * edge * instrument.wavelength)


def _possible(instrument: Any, name: str, fits: ShortFits) -> np.ndarray:
    shape, size = fits.frames.frame_shape, min(fits.frames.frame_shape)
    pitch = np.mean(instrument.pixel) * fits.frames.binning
    if name == "distance" and instrument.regime == "near":
        if instrument.focus_distance:
            raise ValueError("give a rough `distance` for a cone beam, and `find: [distance]`")
        return pitch**2 / instrument.wavelength * series(0.5, 4 * size, _RATIO)
    if instrument.positions.unit == "pixel" or not (instrument.distance or name == "distance"):
        raise ValueError(f"finding {name} needs the other lengths, and positions that are lengths")
    scan = instrument.scan(shape, fits.files, fits.frames.entries).numpy()
    step = typical_step(scan)
    if not 0 < step < np.inf:
        raise ValueError(f"finding {name} needs a scan that moves")
    pixels = step / series(1, size / 2, _RATIO)[::-1]  # steps of half a frame down to one pixel
    if name == "distance":
        return pixels * size * pitch / instrument.wavelength
    magnifications = (pitch / pixels)[pitch / pixels > 1.1]
    if len(magnifications) < 3:
        raise ValueError("the scan's steps leave no room for a magnification: check their unit")
    return instrument.distance / (magnifications - 1)
