"""The positions of a scan that has no table: a raster, given by its step."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field, model_validator

from torchpr.experiment.instruments.positions import Positions
from torchpr.experiment.instruments.values import Files, Pitch
from torchpr.io.formats.sizes import MAX_FRAMES
from torchpr.io.formats.stored import Header

Count = Annotated[int, Field(ge=1)]


class ScanPositions(Positions):
    """A table, or a raster. That acts as a table of two columns: the slow axis and the fast."""

    step: Pitch | None = None
    shape: tuple[Count, Count] | None = None

    @model_validator(mode="after")
    def _table_or_raster(self) -> "ScanPositions":
        if self.step is None:
            if self.shape:
                raise ValueError("required, but not given: step, the raster's step, such as 0.5 Å")
        elif self.file or self.key:
            raise ValueError("give a raster's `step`, or a table's `file` or `key`, but not both")
        elif self.unit:
            raise ValueError("`unit` is for a table; write it after the number, as in `step: 5 Å`")
        elif self.shape and math.prod(self.shape) > MAX_FRAMES:
            raise ValueError(f"`shape` is past the limit of {MAX_FRAMES:,} frames")
        return self

    def _table(
        self, files: Files, setting: str
    ) -> tuple[np.ndarray, Header | None, list[str | None]]:
        if self.step is None:
            return super()._table(files, setting)
        if self.shape is None:
            raise ValueError(
                f"{setting}.shape is required, as the frames are not a 4-D stack: give the "
                "raster's [lines, positions in a line]"
            )
        table = np.indices(self.shape).reshape(2, -1).T * np.asarray(self.step)
        return table, Header(("slow", "fast"), (True, True)), ["m", "m"]
