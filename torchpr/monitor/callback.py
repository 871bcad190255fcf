"""The callback that shows a solve in TensorBoard."""

import math
from os import PathLike
from typing import Any

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from torchpr.metrics import relative_error
from torchpr.monitor.events import Destination
from torchpr.monitor.pictures import verbatim
from torchpr.monitor.signals import Album, checked_truth, signal_axes
from torchpr.monitor.sounds import Playlist
from torchpr.operators.spectrogram import Spectrogram
from torchpr.solvers.results import Step
from torchpr.tensors import as_count, as_tensor

_SAMPLE_RATE = 22050  # librosa's default


class TensorBoard:
    """A solver callback that logs curves, pictures and settings, and the audio of a spectrogram.

    Args:
        to: A folder, or a `SummaryWriter`, which is flushed and left open. Later solves go to
            `solve-2`, `solve-3`, ... inside a folder, and continue the step count of a writer.
        truth: The true signal, if known. It adds the error, and sets the pictures' phase.
        rgb: Show a batch of three pictures as the channels of one colour picture.
        every: Steps between pictures. By default they are at 0, 1, 2, 4, 8, ... and the end.
        name: Part of every tag, to tell several solvers apart in one writer.
        sample_rate: In Hz, at which to play x. For a `Spectrogram` it is 22,050 by default. Give
            it to hear x behind any other operator from samples to (frequencies, frames).

    Example:
        >>> op, x = pr.CodedDiffraction.random((16, 16)), torch.rand(16, 16)
        >>> folder = getfixture("tmp_path")
        >>> result = pr.AlternatingGradient(op).solve(op(x), callback=TensorBoard(folder, truth=x))
        >>> len(list(folder.glob("events.*")))
        1
    """

    def __init__(
        self,
        to: str | PathLike[str] | SummaryWriter,
        *,
        truth: Tensor | None = None,
        rgb: bool = False,
        every: int | None = None,
        name: str = "solve",
        sample_rate: int | None = None,
    ) -> None:
        self._to = Destination(to, "solve")
        self.against(truth)
        self._rgb = rgb
        self._every = None if every is None else as_count(every, "every")
        self._name = name
        self._rate = None if sample_rate is None else as_count(sample_rate, "sample_rate")
        self._offset = 0  # the writer's step at which this solve began
        self._next = 0  # the first step that no solve has used
        self._pictured: int | None = None
        self._begun = False

    def against(self, truth: Tensor | None) -> "TensorBoard":
        """This callback, with another truth from now on: `layer(b, callback=board.against(x))`."""
        self._truth = None if truth is None else as_tensor(truth, "truth").detach()
        return self

    @torch.no_grad()
    def __call__(self, step: Step) -> None:
        if step.index == 0 or not self._begun:  # a resumed solve begins later
            self._begin(step)
        self._next = self._offset + step.index + 1
        self._log_curves(step)
        is_power_of_two = step.index & (step.index - 1) == 0
        if is_power_of_two if self._every is None else step.index % self._every == 0:
            self._log_estimate(step)

    @torch.no_grad()
    def finish(self, step: Step) -> None:
        """Log the last picture and write everything out. The solver calls this."""
        if self._begun and self._pictured != step.index:  # not begun: the truth was refused
            self._log_estimate(step)
        self._begun = False
        self._to.close()

    def _begin(self, step: Step) -> None:
        if self._rgb and (step.x.ndim < 3 or step.residual.shape[-1:] != (3,)):
            raise ValueError(f"rgb=True needs x of shape (..., 3, H, W), not {tuple(step.x.shape)}")
        op: Any = step.solver.op
        if self._rate and (len(op.signal_shape), len(op.measurement_shape)) != (1, 2):
            raise ValueError(
                "sample_rate needs an operator from samples to (frequencies, frames), not from "
                f"{tuple(op.signal_shape)} to {tuple(op.measurement_shape)}"
            )
        self._truth = checked_truth(self._truth, step)
        self._to.close()  # left open if the last solve was interrupted
        self._offset = self._next if self._to.folder is None else 0
        settings = f"{step.solver!r}\n\nx: {tuple(step.x.shape)}, {step.x.dtype}, {step.x.device}"
        self._to.writer().add_text(f"{self._name}/settings", verbatim(settings), self._offset)
        self._begun = True
        self._album(step).add_measurements(step)
        self._album(step).add_truth(step, self._truth)

    def _log_curves(self, step: Step) -> None:
        curves = {"residual": step.residual, "step_length": step.length, "gap": step.gap}
        if self._truth is not None:
            curves["error"] = relative_error(step.x, self._truth, dim=signal_axes(step))
        writer, at = self._to.writer(), self._offset + step.index
        for label, values in curves.items():
            mean = values.mean().item()
            writer.add_scalar(f"{self._name}/{label}", mean, at)
            if label not in ("residual", "error"):
                continue
            # These fall by many powers of ten, which TensorBoard's linear axis hides.
            if mean > 0:
                writer.add_scalar(f"{self._name}/log10_{label}", math.log10(mean), at)
            if values.numel() > 1:
                writer.add_scalar(f"{self._name}/worst_{label}", values.max().item(), at)

    def _log_estimate(self, step: Step) -> None:
        self._pictured = step.index
        self._album(step).add_estimate(step, self._truth)
        self._to.writer().flush()

    def _album(self, step: Step) -> Album | Playlist:
        place = self._to.writer(), self._name, self._offset + step.index
        if self._rate or isinstance(step.solver.op, Spectrogram):
            return Playlist(*place, self._rate or _SAMPLE_RATE)
        return Album(*place, self._rgb)
