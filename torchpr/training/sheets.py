"""The pictures of a run's validation."""

import torch
from torch import Tensor

from torchpr.monitor.pictures import colorize, phase_picture, tile

_SHOWN = 4  # objects
_BRIGHTEST_ERROR = 0.2


def object_sheet(objects: list[Tensor]) -> Tensor:
    """A row of real images, or a row of magnitudes above a row of phases."""
    x = _stack(objects)
    if not x.is_complex():
        return tile(colorize(x))
    return tile(torch.cat([colorize(x.abs()), phase_picture(x)]), columns=len(x))


def error_sheet(estimates: list[Tensor], truths: list[Tensor]) -> Tensor:
    return tile(colorize((_stack(estimates) - _stack(truths)).abs() / _BRIGHTEST_ERROR, "magma"))


def _stack(objects: list[Tensor]) -> Tensor:
    rows, columns = (min(x.shape[axis] for x in objects[:_SHOWN]) for axis in (0, 1))
    return torch.stack([x[:rows, :columns] for x in objects[:_SHOWN]])
