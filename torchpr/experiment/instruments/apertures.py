"""A map of an aperture, which is often saved with the padding of the FFT that it was made for."""

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize

from torchpr.experiment.instruments.values import Source

_LIT = 0.02  # of the map's largest value
_FILLS = 0.97  # of the map's width, less a sample at each side


class Aperture(Source):
    """With `crop`, the pupil is the least circle around the light, and otherwise the whole map.

    If `crop` is not given and the two differ, a short fit of each decides.
    """

    crop: bool | None = None


class Circle(NamedTuple):
    """In the samples of a map."""

    centre: np.ndarray
    radius: float

    @classmethod
    def around(cls, aperture: np.ndarray) -> "Circle":
        """The least that holds all the light."""
        size = np.abs(aperture)
        if size.ndim != 2 or not np.isfinite(size).all() or not size.any():
            raise ValueError(
                "instrument.aperture must be one picture of finite numbers, not all 0. It has "
                f"shape {size.shape}."
            )
        lit = size > _LIT * size.max()
        rim = np.argwhere(lit & ~scipy.ndimage.binary_erosion(lit))
        middle = (rim.min(axis=0) + rim.max(axis=0)) / 2
        best = scipy.optimize.minimize(
            lambda centre: np.hypot(*(rim - centre).T).max(), middle, method="Nelder-Mead"
        )
        return cls(best.x, max(best.fun, 0.5))

    def fills(self, shape: tuple[int, ...]) -> bool:
        return shape[0] == shape[1] and 2 * self.radius + 2 >= _FILLS * shape[0]

    def cut(self, picture: np.ndarray, samples: int) -> np.ndarray:
        """The square around the circle. Each new sample is the mean over its area."""
        finer = math.ceil(2 * self.radius / samples) + 1
        steps = self.radius * ((np.arange(samples * finer) + 0.5) * 2 / (samples * finer) - 1)
        places = np.meshgrid(*(middle + steps for middle in self.centre), indexing="ij")
        values = scipy.ndimage.map_coordinates(picture, places, order=1, mode="nearest")
        return values.reshape(samples, finer, samples, finer).mean(axis=(1, 3))
