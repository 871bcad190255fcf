"""What the settings of every instrument can do: build an operator, with or without frames."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchpr as pr
from torchpr.experiment.instruments.positions import Table
from torchpr.experiment.instruments.values import Files
from torchpr.io.frames import Frames, FrameStack
from torchpr.running.config import Settings

Shape = tuple[int, int]  # the rows and columns of a frame
Chosen = slice | np.ndarray  # among the frames that the instrument takes
ALL = slice(None)


class Stage(NamedTuple):
    """Where a scan lies in the coordinates of its table of positions.

    Attributes:
        origin: The row and column in metres that were taken off the operator's positions.
        positions: Gives the operator's present positions in the table's own columns and units.
    """

    origin: np.ndarray
    positions: Callable[[], Table]


class Setup(NamedTuple):
    """An operator with its frames, still unread, and the pitch of the signal if that is known."""

    op: pr.Operator
    frames: FrameStack
    pixel: Callable[[], Tensor] | None
    stage: Stage | None = None

    def read(self, device: torch.device | str = "cpu") -> Frames:
        """All of b and `valid`, in the operator's measurement shape."""
        return Frames(*(t.view(self.op.measurement_shape).to(device) for t in self.frames.read()))


class InstrumentSettings(Settings):
    """The settings of one kind of instrument."""

    usual_faults: ClassVar[tuple[str, ...]]

    @abstractmethod
    def count(self, files: Files) -> int:
        """The number of frames that the instrument takes."""

    @abstractmethod
    def operator(
        self, shape: Shape, files: Files, dtype: torch.dtype, chosen: Chosen = ALL
    ) -> pr.Operator:
        """The model of the `chosen` frames, from the settings alone."""

    def recorded(self, files: Files) -> int | None:
        """The number of frames that the file must hold, or None if any will do."""
        return self.count(files)

    def binned(self, factor: int) -> "InstrumentSettings":
        """The same instrument behind a camera whose pixels are `factor` times as wide."""
        pixel = getattr(self, "pixel", None)
        if pixel is None or factor == 1:
            return self
        wider = tuple(factor * p for p in pixel) if isinstance(pixel, tuple) else factor * pixel
        return self.model_copy(update={"pixel": wider})

    def sound(self, frames: FrameStack, files: Files) -> FrameStack:
        """The frames without those that are plainly spoilt, where this instrument can tell."""
        return frames

    def setup(self, frames: FrameStack, files: Files) -> Setup:
        """The model of measured frames. Override it to take from them what the settings omit."""
        op = self.operator(frames.frame_shape, files, frames.dtype, frames.entries)
        return Setup(op, frames, getattr(op, "signal_pixel", None))


def kind_in_any_case(values: Any) -> Any:
    named = isinstance(values, dict) and isinstance(values.get("kind"), str)
    return values | {"kind": values["kind"].lower()} if named else values
