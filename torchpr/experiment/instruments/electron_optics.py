"""An electron microscope's probe: its aperture and aberrations, and its disc on the detector.

Angles are pairs along the frame's rows and columns, in radians. With Krivanek's coefficients, a ray
at the angle α and the azimuth φ has the wave exp(−2πi·W/λ), where

    W = Σ Cₙₘ αⁿ⁺¹ cos(m(φ − φₙₘ)) / (n + 1),    C₁₀ = −defocus.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.ndimage

ORDERS = [(n, m) for n in range(1, 6) for m in range((n + 1) % 2, n + 2, 2)]

_ROUNDS = 3  # of finding the disc and its level from each other
_ROUND_ENOUGH = 0.85  # share of the bright pixels that lie within a circle of their area


class Disc(NamedTuple):
    """The bright-field disc, in pixels. `whole` says that it is round, and clear of the edges."""

    centre: np.ndarray
    radius: float
    whole: bool


def bright_disc(mean: np.ndarray, valid: np.ndarray) -> Disc:
    """The region of the mean frame that has over half the level of its bright part."""
    nearest = scipy.ndimage.distance_transform_edt(~valid, None, False, True)
    filled = mean[tuple(nearest)].astype(float)
    smooth = scipy.ndimage.median_filter(filled, 3)  # which has no hot pixels
    level = smooth.max()
    for _ in range(_ROUNDS):
        level = np.median(smooth[smooth >= level / 2])
    regions = scipy.ndimage.label(scipy.ndimage.binary_fill_holes(smooth >= level / 2))[0]
    bright = regions == 1 + np.bincount(regions.ravel())[1:].argmax()
    rim = scipy.ndimage.binary_dilation(bright) & ~scipy.ndimage.binary_erosion(bright)
    share = np.where(rim, (filled / (level or 1)).clip(0, 1), bright)
    share = share if share.any() else bright
    centre, radius = np.array(scipy.ndimage.center_of_mass(share)), (share.sum() / math.pi) ** 0.5
    is_round = (np.hypot(*(np.argwhere(bright) - centre).T) <= radius + 0.5).mean() > _ROUND_ENOUGH
    return Disc(centre, radius, bool(is_round and bright[1:-1, 1:-1].sum() == bright.sum()))


def aberration(rows: np.ndarray, columns: np.ndarray, terms: Mapping[str, float]) -> np.ndarray:
    """W in metres, from terms such as C12 in metres and phi12 in degrees."""
    angle, azimuth = np.hypot(rows, columns), np.arctan2(columns, rows)
    total = np.zeros_like(angle)
    for n, m in ORDERS:
        if size := terms.get(f"C{n}{m}"):
            turn = math.radians(terms.get(f"phi{n}{m}", 0))
            total += size * angle ** (n + 1) * np.cos(m * (azimuth - turn)) / (n + 1)
    return total


def probe(
    shape: tuple[int, int],
    pixel: np.ndarray,
    convergence: float,
    wavelength: float,
    terms: Mapping[str, float],
    offset: np.ndarray,
) -> np.ndarray:
    """The wave at the sample, mid-window and of norm 1. Its disc is `offset` pixels off centre."""
    axes = ((np.arange(n) - n // 2 - o) * p for n, o, p in zip(shape, offset, pixel, strict=True))
    rows, columns = np.meshgrid(*axes, indexing="ij")
    lit = ((convergence - np.hypot(rows, columns)) / pixel.mean() + 0.5).clip(0, 1)
    pupil = np.sqrt(lit) * np.exp(-2j * np.pi * aberration(rows, columns, terms) / wavelength)
    wave = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(pupil)))
    return wave / np.linalg.norm(wave)


def probe_width(convergence: float, wavelength: float, terms: Mapping[str, float]) -> float:
    """The diameter of the patch that the rays reach, and of the Airy disc, in quadrature."""
    line = np.linspace(-convergence, convergence, 65)
    rows, columns = np.meshgrid(line, line, indexing="ij")
    reach = np.hypot(*np.gradient(aberration(rows, columns, terms), line, line, edge_order=2))
    rays = 2 * reach[np.hypot(rows, columns) <= convergence].max()
    return math.hypot(rays, 1.22 * wavelength / convergence)
