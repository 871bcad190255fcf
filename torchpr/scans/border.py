"""Mending the dim border of a scan, where few frames overlap and a wrong phase can take root."""

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.operators.ptychography import Ptychography
from torchpr.problem.problem import Problem
from torchpr.scans.batches import illumination
from torchpr.scans.problem import ScanProblem

_FEW, _MOST = 0.1, 0.5  # noise is shared by all the frames, but then so few hold so much misfit
_NEGLIGIBLE = 2e-3  # a residual that is the border still settling; a wrong phase left 1e-2
_DIM = 0.1  # of the brightest light; wrong phases were seen at up to a fiftieth


def mended(problem: Problem, x: Tensor) -> Tensor | None:
    """x with its dim parts set to its mean, if a few frames hold most of the misfit."""
    op = problem.op
    if not isinstance(op, Ptychography):
        return None
    if isinstance(problem, ScanProblem):
        misfits = problem.misfits(x).sums[problem.used, 0]
    else:
        misfit = problem.masked(problem.predict(x).sqrt() - sqrt(problem.b)).square()
        misfits = misfit.sum((-2, -1)).reshape(len(x), -1).sum(0)
    worst = misfits.topk(max(round(_FEW * len(misfits)), 1)).values.sum()
    if worst <= _MOST * misfits.sum() or misfits.sum() <= _NEGLIGIBLE**2 * problem.count.sum():
        return None
    light = illumination(op.scan(), op.signal_shape)
    mean = (light * x).sum((1, 2), keepdim=True) / light.sum()
    return torch.where(light < _DIM * light.max(), mean, x)
