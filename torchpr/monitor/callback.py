"""The callback that shows a solve in TensorBoard."""

import math
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.tensorboard import SummaryWriter

from torchpr.io.atomic import EVENT_FILES, new_folder
from torchpr.metrics import align, relative_error
from torchpr.monitor.pictures import log_picture, magnitude_picture, phase_picture, tile, verbatim
from torchpr.solvers.results import Step
from torchpr.tensors import as_count, as_tensor

_MAX_ITEMS = 4  # batch items in a picture
_MAX_FRAMES = 8  # frames in the picture of the measurements
_MAX_SIDE = 512  # larger pictures are thinned
_DARK = 1e-4  # of the peak; below it a phase is mostly rounding, and is drawn as 0


class TensorBoard:
    """A solver callback that logs curves, pictures and settings.

    Args:
        to: A folder, or a `SummaryWriter`, which is flushed and left open. Later solves go to
            `solve-2`, `solve-3`, ... inside a folder, and continue the step count of a writer.
        truth: The true signal, if known. It adds the error, and sets the pictures' phase.
        rgb: Show a batch of three pictures as the channels of one colour picture.
        every: Steps between pictures. By default they are at 0, 1, 2, 4, 8, ... and the end.
        name: Part of every tag, to tell several solvers apart in one writer.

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
    ) -> None:
        self._folder: Path | None = None
        self._writer: Any = None
        if isinstance(to, str | PathLike):
            self._folder = Path(to).expanduser()
        elif hasattr(to, "add_scalar"):
            self._writer = to
        else:
            raise TypeError(
                f"TensorBoard takes a folder or a SummaryWriter, not {type(to).__name__}"
            )
        self._truth = None if truth is None else as_tensor(truth, "truth").detach()
        self._rgb = rgb
        self._every = None if every is None else as_count(every, "every")
        self._name = name
        self._offset = 0  # the writer's step at which this solve began
        self._next = 0  # the first step that no solve has used
        self._pictured: int | None = None

    @torch.no_grad()
    def __call__(self, step: Step) -> None:
        if step.index == 0:
            self._begin(step)
        self._next = self._offset + step.index + 1
        self._log_curves(step)
        is_power_of_two = step.index & (step.index - 1) == 0
        if is_power_of_two if self._every is None else step.index % self._every == 0:
            self._log_estimate(step)

    @torch.no_grad()
    def finish(self, step: Step) -> None:
        """Log the last picture and write everything out. The solver calls this."""
        if self._pictured != step.index:
            self._log_estimate(step)
        if self._folder is None:
            self._writer.flush()
        else:
            self._writer.close()

    def _begin(self, step: Step) -> None:
        self._check(step)
        if self._folder is None:
            self._offset = self._next
        else:
            if self._writer is not None:
                self._writer.close()  # left open if the last solve was interrupted
            folder = self._folder
            if any(folder.glob(EVENT_FILES)):
                folder = new_folder(folder, "solve", first=2)
            self._writer = SummaryWriter(str(folder))
        settings = f"{step.solver!r}\n\nx: {tuple(step.x.shape)}, {step.x.dtype}, {step.x.device}"
        self._writer.add_text(f"{self._name}/settings", verbatim(settings), self._offset)
        if step.residual.numel():
            self._add_image("measurements", _measurements(step), 0)
            if self._truth is not None:
                self._log_signal("truth_", self._truth.expand(step.x.shape), step)

    def _check(self, step: Step) -> None:
        if self._rgb and (step.x.ndim < 3 or step.residual.shape[-1:] != (3,)):
            raise ValueError(f"rgb=True needs x of shape (..., 3, H, W), not {tuple(step.x.shape)}")
        if self._truth is not None:
            shape, rank = self._truth.shape, len(_signal_axes(step))
            if len(shape) < rank or shape != step.x.shape[-len(shape) :]:
                raise ValueError(
                    f"truth has shape {tuple(shape)}, but the estimate has {tuple(step.x.shape)}"
                )
            self._truth = self._truth.to(step.x.device)

    def _log_curves(self, step: Step) -> None:
        curves = {"residual": step.residual, "step_length": step.length, "gap": step.gap}
        if self._truth is not None:
            curves["error"] = relative_error(step.x, self._truth, dim=_signal_axes(step))
        at = self._offset + step.index
        for label, values in curves.items():
            if not values.numel():
                continue
            mean = values.mean().item()
            self._writer.add_scalar(f"{self._name}/{label}", mean, at)
            if label not in ("residual", "error"):
                continue
            # These fall by many powers of ten, which TensorBoard's linear axis hides.
            if mean > 0:
                self._writer.add_scalar(f"{self._name}/log10_{label}", math.log10(mean), at)
            if values.numel() > 1:
                self._writer.add_scalar(f"{self._name}/worst_{label}", values.max().item(), at)

    def _log_estimate(self, step: Step) -> None:
        self._pictured = step.index
        if step.residual.numel():
            reference = torch.ones_like(step.x) if self._truth is None else self._truth
            self._log_signal("", align(step.x, reference, dim=_signal_axes(step)), step)
        self._writer.flush()

    def _log_signal(self, prefix: str, x: Tensor, step: Step) -> None:
        items = x.reshape(-1, *x.shape[step.residual.ndim :])
        planes = _planes(items[: _MAX_ITEMS * (3 if self._rgb else 1)])
        if self._rgb:
            colours = planes.abs().nan_to_num(posinf=0.0).unflatten(0, (-1, 3))
            magnitude = (colours / colours.amax((1, 2, 3), keepdim=True)).nan_to_num().float()
        else:
            magnitude = magnitude_picture(planes)
        self._add_image(f"{prefix}magnitude", magnitude, step.index)
        planes = planes[:_MAX_ITEMS]
        dark = planes.abs() <= _DARK * planes.abs().amax((1, 2), keepdim=True)
        self._add_image(f"{prefix}phase", phase_picture(planes.masked_fill(dark, 1)), step.index)

    def _add_image(self, label: str, pictures: Tensor, index: int) -> None:
        # TensorBoard smooths what it enlarges, so small pictures get their large pixels here.
        zoom = max(1, 128 // max(pictures.shape[-2:]))
        sheet = tile(functional.interpolate(pictures, scale_factor=zoom), columns=2)
        self._writer.add_image(f"pictures/{self._name}/{label}", sheet, self._offset + index)


def _signal_axes(step: Step) -> tuple[int, ...]:
    return tuple(range(step.residual.ndim - step.x.ndim, 0))


def _planes(items: Tensor) -> Tensor:
    """One (H, W) plane an item: a volume's middle slice, or a 1-D signal drawn out to a band."""
    while items.ndim > 3:
        items = items[:, items.shape[1] // 2]
    if items.ndim == 2:
        items = items[:, None].expand(-1, max(1, items.shape[1] // 4), -1)
    stride = math.ceil(max(items.shape[1:]) / _MAX_SIDE)
    return items[:, ::stride, ::stride].cpu()


def _measurements(step: Step) -> Tensor:
    """The first item's first frames. Pixels outside `valid` are black."""
    op: Any = step.solver.op
    rank = len(op.measurement_shape)
    first = (0,) * step.residual.ndim
    frame_rank = min(rank, len(op.signal_shape))
    b = as_tensor(step.b, "b")
    shape = (*step.residual.shape, *b.shape[-rank:])

    def shown(t: Tensor) -> Tensor:
        return t.expand(shape)[first].reshape(-1, *shape[-frame_rank:])[:_MAX_FRAMES].cpu()

    frames = shown(b).double()
    if step.valid is not None:
        frames = frames.where(shown(as_tensor(step.valid, "valid")).bool(), 0)
    if getattr(op, "centered", None) is False:
        frames = torch.fft.fftshift(frames, tuple(range(-frame_rank, 0)))
    return log_picture(_planes(frames))
