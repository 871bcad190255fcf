"""A camera: shot noise, read noise, background, gain and saturation."""

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.noise.camera_fit import FULL, Levels, fit
from torchpr.noise.data import Data
from torchpr.noise.derived import typical_curvature
from torchpr.noise.layers import Level, NoiseLayer, intensity_of, poisson_nll
from torchpr.noise.model import EPSILON
from torchpr.tensors import divide


class Camera(NoiseLayer):
    """b = (Poisson(photons · I + background) + read · N(0, 1))/photons, in the units of I.

    Called on intensities I, it simulates: the mean of b is I + background/photons, and read noise
    can make b negative. As a solver's `noise=` it is the likelihood of such frames. A value that
    is left out is absent from a simulation, and is fitted to each item by a solver.

    Each value is a number, or a tensor that broadcasts against b.

    Args:
        photons: Photoelectrons for an intensity of 1. By default 1/gain: b is in counts.
        read: Standard deviation of the read noise, in electrons.
        background: Stray light and dark current, in electrons a pixel.
        gain: Counts for each electron. By default 1, if `photons` is given.
        saturation: The most counts that a pixel records. A solver takes such a pixel to say only
            that the light was at least this. It is never fitted.
        generator: Source of the noise.

    Example:
        >>> camera = pr.noise.Camera(photons=100, read=2.0, background=3.0)
        >>> camera(torch.ones(100_000)).mean().round(decimals=2)
        tensor(1.0300)
    """

    photons: Level | None
    read: Level | None
    background: Level | None
    gain: Level | None
    saturation: Level | None

    robust, centered = False, True

    def __init__(
        self,
        photons: Level | None = None,
        read: Level | None = None,
        background: Level | None = None,
        *,
        gain: Level | None = None,
        saturation: Level | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(generator)
        for name, level in {"photons": photons, "gain": gain, "saturation": saturation}.items():
            self._keep(name, level, positive=True)
        for name, level in {"read": read, "background": background}.items():
            self._keep(name, level)
            none = level is None or (isinstance(level, int | float) and level == 0)
            if photons is None and gain is None and not none:
                raise ValueError(
                    f"{name} is in electrons, so give photons too, or gain if b is in counts. "
                    f"Or leave {name} out, to have it fitted."
                )

    def forward(self, b: Tensor) -> Tensor:
        b, photons = self._intensities(b), self._photons()
        if photons is None:
            raise ValueError("To simulate, a Camera needs photons, or gain for frames in counts.")
        light = photons * b.clamp_min(0)
        electrons = self._poisson(light if self.background is None else light + self.background)
        if self.read is not None:
            electrons = electrons + self.read * self._normal(electrons)
        b, limit = electrons / photons, self._limit()
        return b if limit is None else b.clamp_max(limit)

    def nll(self, predicted: Tensor, measured: Tensor) -> Tensor:
        """That of a Poisson variable shifted by read², which has the camera's mean and variance.

        A saturated pixel has that of a normal variable that passed the limit. Values that were
        left out are not fitted here: b then counts electrons, with no read noise or background.
        """
        photons, limit = self._photons(), self._limit()
        photons = 1.0 if photons is None else photons
        shift = 0.0 if self.read is None else self.read**2
        mean = photons * (predicted + self.offset()) + shift
        value = poisson_nll(mean, photons * measured + shift)
        if limit is None:
            return value
        z = (mean - shift - photons * limit) / (sqrt(mean) + 1e-6)
        return torch.where(self.saturated(measured), -torch.special.log_ndtr(z), value)

    def constants(self, data: Data) -> Levels:
        photons = self._photons()
        electron = 1.0 if photons is None else 1 / photons
        levels = {
            "photons": None if photons is None else electron,
            "read": None if self.read is None else self.read * electron,
            "background": None if self.background is None else self.background * electron,
            "saturation": self._limit(),
        }
        return Levels(
            *(
                None if level is None else intensity_of(level, f"The camera's {name}", data)
                for name, level in levels.items()
            )
        )

    def likelihood(self, problem: Data) -> Levels:
        """This camera's values, for the items of a problem and in their units: its `constants`."""
        return self.constants(problem)

    def slope(self, a: Tensor, data: Data, eps: Tensor | float) -> Tensor:
        (mean, b, pedestal), background = fit(a, data), data.constants.background
        # Unlike shot noise's, the curvature falls short of 1 in dim pixels. Make up for that.
        glow = (mean - a + (0 if background is None else background)).expand_as(b)
        unlit = data.like_b(data.mean(glow + pedestal))
        boost = 1 + unlit / (typical_curvature((b - glow).clamp_min(0), data) + EPSILON)
        return (boost * (mean - b) / (mean + pedestal + 10 * eps)).clamp(-3, 2)

    def target(self, a: Tensor, data: Data) -> Tensor:
        mean, b, pedestal = fit(a, data)
        return data.masked(a * divide((b + pedestal).clamp_min(0), mean + pedestal))

    def stray_light(self, data: Data) -> Tensor | None:
        return data.constants.background

    def expected(self, a: Tensor, data: Data) -> Tensor:
        mean, limit = fit(a, data)[0], data.constants.limit
        return mean if limit is None else torch.minimum(mean, limit)

    def variance(self, a: Tensor, data: Data) -> Tensor | None:
        return data.constants.variance(a)

    def offset(self) -> Level:
        """The given background in the units of b, or 0."""
        photons = self._photons()
        return 0.0 if self.background is None or photons is None else self.background / photons

    def saturated(self, b: Tensor) -> Tensor:
        """True where b has reached the saturation."""
        limit = self._limit()
        return torch.zeros_like(b, dtype=torch.bool) if limit is None else b >= FULL * limit

    def extra_repr(self) -> str:
        names = ("photons", "read", "background", "gain", "saturation")
        given = {name: level for name in names if (level := getattr(self, name)) is not None}
        return ", ".join(
            f"{name}={f'<{tuple(level.shape)}>' if isinstance(level, Tensor) else level}"
            for name, level in given.items()
        )

    def _photons(self) -> Level | None:
        """Electrons for each unit of b."""
        return 1 / self.gain if self.photons is None and self.gain is not None else self.photons

    def _limit(self) -> Level | None:
        """The saturation, in the units of b."""
        if self.saturation is None or self.photons is None:
            return self.saturation
        return self.saturation / (self.photons * (1 if self.gain is None else self.gain))
