"""`kind: wavefront`: a bead or a star through focus."""

from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field, model_validator

import torchpr as pr
from torchpr.experiment.instruments.apertures import Aperture, Circle
from torchpr.experiment.instruments.base import ALL, Chosen, InstrumentSettings, Setup, Shape
from torchpr.experiment.instruments.source_crop import around_the_source
from torchpr.experiment.instruments.values import Files, Length, Pitch, Size, Source
from torchpr.experiment.instruments.zernike_table import noll_coefficients
from torchpr.io.frames import FrameStack
from torchpr.zernike import MAX_ORDER

Refined = Literal["gains", "blur"]

_IN_FOCUS = 8  # the radius, in λ/(2 NA), that a crop keeps beyond the disc of defocused light
_FINEST_CUT = 128  # samples across an aperture that is cut out of its map, unless frames need more


class WavefrontSettings(InstrumentSettings):
    usual_faults = (
        "`na`, `medium_index`, `pixel` (at the sample) or the planes' spacing is wrong",
        "the pupil has finer detail than `order` and `amplitude_order` allow, or an `obscuration`",
        "a second source is near the first: set `frames.region` or `frames.bad_pixels`",
    )

    kind: Literal["wavefront"]
    wavelength: Size
    na: float = Field(gt=0)
    pixel: Pitch
    medium_index: float = Field(default=1.0, gt=0)
    defocus: list[Length] | None = Field(default=None, min_length=1)
    planes: int | None = Field(default=None, ge=2, le=100_000)
    step: Length | None = None
    diversity: Source | None = None
    obscuration: float = Field(default=0.0, ge=0, lt=1)
    aperture: Aperture | None = None
    crop: bool = True
    samples: int | None = Field(default=None, ge=2, le=100_000)
    order: int = Field(default=7, ge=2, le=MAX_ORDER)
    amplitude_order: int = Field(default=2, ge=0, le=MAX_ORDER)
    refine: list[Refined] = Field(default_factory=lambda: list[Refined](["gains", "blur"]))

    @model_validator(mode="after")
    def _has_diversity(self) -> "WavefrontSettings":
        if (self.planes is None) != (self.step is None) or (self.planes and self.defocus):
            raise ValueError("give either each frame's `defocus`, or `planes` and their `step`")
        if len(set(self._defocus())) < 2 and self.diversity is None:
            raise ValueError(
                "one plane cannot tell a wavefront from its twin: give `planes` and `step`, "
                "two or more values of `defocus`, or a `diversity`"
            )
        return self

    def count(self, files: Files) -> int:
        known = 1 if self.diversity is None else len(self._diversity(files))
        return max(len(self._defocus()), known)

    def operator(
        self, shape: Shape, files: Files, dtype: torch.dtype, chosen: Chosen = ALL
    ) -> pr.PointSpread:
        names = {"wavelength", "na", "pixel", "medium_index", "obscuration", "samples"}
        options: dict[str, Any] = self.model_dump(include=names)
        defocus, count = self._defocus(), self.count(files)
        if self.diversity is not None:
            known = self._diversity(files)
            if len(known) not in (1, count) or len(defocus) not in (1, count):
                raise ValueError(
                    f"instrument.diversity has {len(known)} frames, for {len(defocus)} planes"
                )
            options["diversity"] = np.broadcast_to(known, (count, *known.shape[1:]))[chosen].copy()
        if self.aperture is not None:
            options["aperture"] = self.aperture.read(files, "instrument.aperture")
            if self.aperture.crop:
                options |= self._cut_out(options, shape)
        options["defocus"] = np.broadcast_to(defocus, count)[chosen].tolist()
        blur = 0.0 if "blur" in self.refine else None
        return pr.PointSpread(shape, **options, background=0.0, blur=blur, dtype=dtype)

    def setup(self, frames: FrameStack, files: Files) -> Setup:
        """Large frames are cropped to the source."""
        if self.crop:
            pixel = np.min(self.pixel)
            defocus = np.broadcast_to(self._defocus(), self.count(files))[frames.entries]
            spread = defocus * self.na / self.medium_index / pixel
            least = _IN_FOCUS * self.wavelength / (2 * self.na * pixel)
            frames = around_the_source(frames, spread, max(least, _IN_FOCUS))
        return super().setup(frames, files)

    def _cut_out(self, options: dict[str, Any], shape: Shape) -> dict[str, Any]:
        """The aperture without its padding, and maps of diversity that have the same."""
        aperture, known = options["aperture"], options.get("diversity")
        circle, optics = Circle.around(aperture), {"wavelength", "na", "pixel", "medium_index"}
        needed = pr.PointSpread(shape, **self.model_dump(include={*optics, "samples"})).signal_shape
        samples = self.samples or max(needed[0], min(round(2 * circle.radius), _FINEST_CUT))
        cut = {"aperture": circle.cut(aperture, samples)}
        if known is not None and known.shape[1:] == aperture.shape:
            # A map is often 0 where the aperture is, which must not leak into its rim.
            light = np.abs(aperture)
            sums = np.stack([circle.cut(each * light, samples) for each in known])
            cut["diversity"] = sums / circle.cut(light, samples).clip(min=1e-30)
        return cut

    def _defocus(self) -> list[float]:
        if self.planes is None or self.step is None:
            return self.defocus or [0.0]
        return [self.step * (k - (self.planes - 1) / 2) for k in range(self.planes)]

    def _diversity(self, files: Files) -> np.ndarray:
        assert self.diversity is not None
        setting = "instrument.diversity"
        known = self.diversity.load(self.diversity.key, files, setting, complete=True)
        if not np.isfinite(known.values).all():
            raise ValueError(f"{setting} lacks some values. Write 0 for no aberration.")
        if known.values.ndim > 2:
            return known.values
        return noll_coefficients(known.values, known.header, self.wavelength, setting)
