"""`kind: python`: an operator that the user has written."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from pydantic import Field, field_serializer
from pydantic_core import to_jsonable_python

import torchpr as pr
from torchpr.experiment.instruments.base import ALL, Chosen, InstrumentSettings, Setup, Shape
from torchpr.experiment.instruments.values import Files
from torchpr.io.frames import Frames, FrameStack
from torchpr.running.imports import call, located
from torchpr.running.seeds import seeded_with


class OwnInstrument(InstrumentSettings):
    """The operator that `factory(**options)` returns.

    A config names the factory by its import path. A script may also give the function itself, or
    a ready operator.
    """

    usual_faults = (
        "the operator does not describe the instrument: compare `op(result.x)` with the frames",
        "an unknown of the operator is not learnable, or starts too far from its value",
        "the frames are in another order than the operator makes them",
    )

    kind: Literal["python"]
    factory: str | Callable[..., Any]
    options: dict[str, Any] = Field(default_factory=dict)

    @field_serializer("factory")
    def _by_name(self, factory: Any) -> str:
        if isinstance(factory, str):
            return factory
        named = factory if hasattr(factory, "__qualname__") else type(factory)
        return f"<{named.__qualname__}, given by a script>"

    @field_serializer("options", when_used="json")
    def _as_text(self, options: dict[str, Any]) -> Any:
        return to_jsonable_python(options, fallback=repr)

    def count(self, files: Files) -> int:
        return self._build(files).measurement_shape[:-2].numel()

    def operator(
        self, shape: Shape, files: Files, dtype: torch.dtype, chosen: Chosen = ALL
    ) -> pr.Operator:
        return self._build(files).to(dtype)

    def setup(self, frames: FrameStack, files: Files) -> Setup:
        op = self.operator(frames.frame_shape, files, frames.dtype)
        made, held = tuple(op.measurement_shape[-2:]), frames.frame_shape
        if held not in ([made] if len(made) == 2 else [(1, *made), (*made, 1)]):
            raise ValueError(
                f"{files.frames} has frames of {held}, and the operator makes "
                f"{tuple(op.measurement_shape)}. It must describe the frames as they are read, "
                "after any frames.region and frames.binning."
            )
        return _OwnSetup(op, frames, getattr(op, "signal_pixel", None))

    def _build(self, files: Files) -> pr.Operator:
        op: Any = self.factory
        if not isinstance(op, pr.Operator):
            with seeded_with(0):  # the same operator in each process and run
                named = isinstance(op, str)
                op = (
                    call(located(op, files.folder), **self.options) if named else op(**self.options)
                )
        elif self.options:
            raise ValueError("instrument.options are for a factory, and this is a ready operator")
        name = self._by_name(self.factory)
        if not isinstance(op, pr.Operator):
            raise ValueError(f"{name} returned {type(op).__name__}, not a pr.Operator")
        if op.batch_shape:
            raise ValueError(
                f"{name} has the batch shape {tuple(op.batch_shape)}, but the instrument must "
                "measure one signal"
            )
        return op


class _OwnSetup(Setup):
    """The operator makes every frame of the file, so those that were left out are not valid."""

    def read(self, device: torch.device | str = "cpu") -> Frames:
        shape, places = self.op.measurement_shape, torch.from_numpy(self.frames.entries.copy())
        whole = (
            t.new_zeros(shape[:-2].numel(), *t.shape[1:]).index_copy_(0, places, t)
            for t in self.frames.read()
        )
        return Frames(*(t.view(shape).to(device) for t in whole))
