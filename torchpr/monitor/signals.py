"""A step's estimate, truth and measurements as pictures in TensorBoard."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpr.metrics import align
from torchpr.monitor.pictures import log_picture, magnitude_picture, phase_picture, tile
from torchpr.solvers.results import Step
from torchpr.tensors import as_tensor, sent

_MAX_ITEMS = 4  # batch items in a picture
_MAX_FRAMES = 8  # frames in the picture of the measurements
_MAX_SIDE = 512  # larger pictures are thinned
_DARK = 1e-4  # of the peak; below it a phase is mostly rounding, and is drawn as 0


class Album(NamedTuple):
    """Where pictures go: the writer, the name in their tags, and the writer's step."""

    writer: Any
    name: str
    at: int
    rgb: bool = False

    def add_estimate(self, step: Step, truth: Tensor | None) -> None:
        """x, turned to the phase of the truth, or else to a positive sum."""
        reference = torch.ones_like(step.x) if truth is None else truth
        self._add_signal("", align(step.x, reference, dim=signal_axes(step)), step)

    def add_truth(self, step: Step, truth: Tensor | None) -> None:
        if truth is not None:
            self._add_signal("truth_", truth.expand(step.x.shape), step)

    def add_measurements(self, step: Step) -> None:
        self._add("measurements", _measurements(step))

    def _add_signal(self, prefix: str, x: Tensor, step: Step) -> None:
        items = x.reshape(-1, *x.shape[step.residual.ndim :])
        planes = _planes(items[: _MAX_ITEMS * (3 if self.rgb else 1)])
        if self.rgb:
            colours = planes.abs().nan_to_num(posinf=0.0).unflatten(0, (-1, 3))
            magnitude = (colours / colours.amax((1, 2, 3), keepdim=True)).nan_to_num().float()
        else:
            magnitude = magnitude_picture(planes)
        self._add(f"{prefix}magnitude", magnitude)
        planes = planes[:_MAX_ITEMS]
        dark = planes.abs() <= _DARK * planes.abs().amax((1, 2), keepdim=True)
        self._add(f"{prefix}phase", phase_picture(planes.masked_fill(dark, 1)))

    def _add(self, label: str, pictures: Tensor) -> None:
        # TensorBoard smooths what it enlarges, so small pictures get their large pixels here.
        zoom = max(1, 128 // max(pictures.shape[-2:]))
        sheet = tile(functional.interpolate(pictures, scale_factor=zoom), columns=2)
        self.writer.add_image(f"pictures/{self.name}/{label}", sheet, self.at)


def checked_truth(truth: Tensor | None, step: Step) -> Tensor | None:
    """The truth on the device of x, if it has the shape of x or of its last axes."""
    if truth is None:
        return None
    if truth.ndim < len(signal_axes(step)) or truth.shape != step.x.shape[-truth.ndim :]:
        raise ValueError(
            f"truth has shape {tuple(truth.shape)}, but the estimate has {tuple(step.x.shape)}"
        )
    return sent(truth, step.x.device)


def signal_axes(step: Step) -> tuple[int, ...]:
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
    frame_rank = min(rank, len(op.signal_shape) - op._sliced)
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
