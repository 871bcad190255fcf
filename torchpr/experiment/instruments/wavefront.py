"""`kind: wavefront`: a bead or a star through focus."""

from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field, model_validator

import torchpr as pr
from torchpr.experiment.instruments.base import ALL, Chosen, InstrumentSettings, Shape
from torchpr.experiment.instruments.values import Files, Length, Size, Source
from torchpr.zernike import MAX_ORDER

Refined = Literal["gains", "blur"]


class WavefrontSettings(InstrumentSettings):
    usual_faults = (
        "`na`, `medium_index`, `pixel` (at the sample) or the planes' spacing is wrong",
        "the pupil has finer detail than `order` and `amplitude_order` allow, or an `obscuration`",
        "a second source is in the frames: set `frames.region`",
    )

    kind: Literal["wavefront"]
    wavelength: Size
    na: float = Field(gt=0)
    pixel: Size
    medium_index: float = Field(default=1.0, gt=0)
    defocus: list[Length] | None = Field(default=None, min_length=1)
    planes: int | None = Field(default=None, ge=2, le=100_000)
    step: Length | None = None
    diversity: Source | None = None
    obscuration: float = Field(default=0.0, ge=0, lt=1)
    aperture: Source | None = None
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
            if len(known) != count or len(defocus) not in (1, count):
                raise ValueError(
                    f"instrument.diversity has {len(known)} frames, for {len(defocus)} planes"
                )
            options["diversity"] = known[chosen]
        if self.aperture is not None:
            options["aperture"] = self.aperture.read(files, "instrument.aperture")
        options["defocus"] = np.broadcast_to(defocus, count)[chosen].tolist()
        blur = 0.0 if "blur" in self.refine else None
        return pr.PointSpread(shape, **options, background=0.0, blur=blur, dtype=dtype)

    def _defocus(self) -> list[float]:
        if self.planes is None or self.step is None:
            return self.defocus or [0.0]
        return [self.step * (k - (self.planes - 1) / 2) for k in range(self.planes)]

    def _diversity(self, files: Files) -> np.ndarray:
        assert self.diversity is not None
        return np.atleast_2d(self.diversity.read(files, "instrument.diversity"))
