"""What several starts agree on."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.metrics.errors import relative_error
from torchpr.metrics.twin import twin_align
from torchpr.solvers.results import Result

_WORSE = 1.25  # times the best residual, above which a start is in a local minimum


@dataclass(frozen=True, kw_only=True)
class Consensus(Result):
    """The `Result` of `Shrinkwrap.solve`, with the starts that it was made from.

    Attributes:
        support: True where the object is, in the shape of x.
        starts: The better half of the starts, aligned with x and the best first:
            (starts, *batch, *signal_shape). `phase_retrieval_transfer` takes them.
        disagreement: The median of their relative errors from the best one, for each item. Above
            0.3 the status is "stalled". NaN if there was only one start.
    """

    support: Tensor
    starts: Tensor
    disagreement: Tensor


class Average(NamedTuple):
    x: Tensor
    starts: Tensor  # aligned
    disagreement: Tensor


def averaged(starts: Tensor, residual: Tensor) -> Average:
    """The mean of the starts that fit about as well as the first, after aligning them with it."""
    axes = tuple(range(1 - starts.ndim, 0))
    if len(starts) == 1:
        return Average(starts[0], starts, residual[0] * torch.nan)
    others = twin_align(starts[1:], starts[0], dim=axes, subpixel=True)
    errors = relative_error(others, starts[0], dim=axes)
    starts = torch.cat([starts[:1], others])
    return Average(starts[~(residual > _WORSE * residual[0])].mean(0), starts, errors.quantile(0.5))
