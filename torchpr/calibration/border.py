"""A second start for the dim border of a scan, where a wrong phase can take root."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.operators.ptychography import Ptychography
from torchpr.operators.scanning import illumination
from torchpr.problem.problem import Problem

_FEW, _MOST = 0.1, 0.5  # noise is shared by all the frames, but then so few hold so much misfit
_NEGLIGIBLE = 2e-3  # a residual that is the border still settling; a wrong phase left 1e-2
_DIM = 0.1  # of the brightest light; wrong phases were seen at up to a fiftieth


def with_border_reset(
    problem: Problem, x: Tensor, frame_misfits: Callable[[], Tensor] | None = None
) -> Tensor | None:
    """x with its dim parts set to its mean, if a few frames hold most of the misfit.

    `frame_misfits` gives Σ(√a − √b)² of each frame, where the problem does not hold the frames.
    """
    op = problem.op
    if not isinstance(op, Ptychography) or op.batch_shape:
        return None
    if frame_misfits is None:
        misfit = problem.masked(problem.predict(x).sqrt() - sqrt(problem.b)).square()
        misfits = misfit.sum((-2, -1)).reshape(len(x), -1).sum(0)
    else:
        misfits = frame_misfits()
    worst = misfits.topk(max(round(_FEW * len(misfits)), 1)).values.sum()
    if worst <= _MOST * misfits.sum() or misfits.sum() <= _NEGLIGIBLE**2 * problem.count.sum():
        return None
    light = illumination(op.scan(), op.signal_shape)
    mean = (light * x).sum((-2, -1), keepdim=True) / light.sum()
    return torch.where(light < _DIM * light.max(), mean, x)
