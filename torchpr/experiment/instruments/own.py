"""`kind: python`: an operator that the user has written."""

from typing import Any, Literal

import torch
from pydantic import Field

import torchpr as pr
from torchpr.experiment.instruments.base import ALL, Chosen, InstrumentSettings, Shape
from torchpr.experiment.instruments.values import Files
from torchpr.running.imports import call


class OwnInstrument(InstrumentSettings):
    """`kind: python`: the operator that `factory(**options)` returns."""

    usual_faults = ()

    kind: Literal["python"]
    factory: str
    options: dict[str, Any] = Field(default_factory=dict)

    def count(self, files: Files) -> int:
        return self._build().measurement_shape[:-2].numel()

    def operator(
        self, shape: Shape, files: Files, dtype: torch.dtype, chosen: Chosen = ALL
    ) -> pr.Operator:
        return self._build().to(dtype)

    def _build(self) -> pr.Operator:
        with torch.random.fork_rng(devices=[]):  # the same operator in each process and each run
            torch.default_generator.manual_seed(0)
            op = call(self.factory, **self.options)
        if not isinstance(op, pr.Operator):
            raise ValueError(f"{self.factory} returned {type(op).__name__}, not a pr.Operator")
        return op
