"""The settings of a thick sample, which the scanning instruments share."""

from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from torchpr.experiment.instruments.base import InstrumentSettings
from torchpr.experiment.instruments.values import Length
from torchpr.running.config import Settings

MOST_SLICES = 10_000
SETTINGS = {"depths", "medium_index", "depth_regularization"}

Kind = TypeVar("Kind", bound="SlicedSettings")


class EvenDepths(Settings):
    """So many `slices`, evenly spaced from the `first` depth to the `last`."""

    first: Length = 0.0
    last: Length
    slices: int = Field(ge=2, le=MOST_SLICES)


def _several(value: Any) -> Any:
    if isinstance(value, str | int | float):
        raise ValueError(
            "write a list of lengths, or a range like {first: 0, last: 4 nm, slices: 5}, "
            f"not {value!r}"
        )
    return value


Depths = Annotated[
    Annotated[list[Length], Field(min_length=1, max_length=MOST_SLICES), Tag("(list)")]
    | Annotated[EvenDepths, Tag("(range)")],
    Discriminator(lambda value: "(range)" if isinstance(value, dict | EvenDepths) else "(list)"),
    BeforeValidator(_several),
]


class SlicedSettings(InstrumentSettings):
    """An instrument whose sample may be a stack of slices."""

    depths: Depths | None = None
    medium_index: float | None = Field(default=None, gt=0)
    depth_regularization: float = Field(default=1.0, ge=0)

    @model_validator(mode="after")
    def _in_order(self: Kind) -> Kind:
        if self.depths is not None and not (np.diff(self.depth_list()) > 0).all():
            raise ValueError("`depths` must rise along the light's path, with each depth once")
        return self

    def depth_list(self) -> list[float]:
        """In metres; empty for a thin sample."""
        if isinstance(even := self.depths, EvenDepths):
            return np.linspace(even.first, even.last, even.slices).tolist()
        return even or []

    def slice_options(self) -> dict[str, Any]:
        """The arguments of the operator."""
        return self.model_dump(include=SETTINGS) | {"depths": self.depth_list() or None}

    def with_one_slice(self: Kind) -> Kind:
        """The same with only the middle of the sample, which is enough for a quick trial."""
        if not (depths := self.depth_list()):
            return self
        return self.model_copy(update={"depths": [(depths[0] + depths[-1]) / 2]})
