"""A start from a few reflections, for a method that needs to be near the solution."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.problem.problem import Problem
from torchpr.solvers.results import State

_BETA = 0.9  # RAAR's; 0.8 and 1 capture a little less
_FLOOR = 1e-6  # of the mean intensity, so that dark pixels have a gradient


def reflect(problem: Problem, x: Tensor, steps: int) -> Iterator[State]:
    """z ← m + β(AP(2m − z) − (2m − z)) from z = Ax, where m is z with the measured magnitudes.

    This is RAAR, with P = (AᴴA)⁻¹Aᴴ applied afresh at each step. Where the operator only bounds
    AᴴA, what the detector does not see is thereby dropped, which keeps x smooth.
    """
    light = problem.b - problem.dark_frames()
    magnitude, z = sqrt(light.clamp_min(0)), problem.field(x)
    for left in reversed(range(steps)):
        ratio = magnitude * (abs2(z).sum_to_size(light.shape) + _FLOOR).rsqrt()
        ratio = ratio if problem.valid is None else torch.where(problem.valid > 0, ratio, 1)
        # 2m − z and m − β(2m − z) are real multiples of z. The last step projects m itself.
        x, y = problem.precondition(problem.adjoint((2 * ratio - 1 if left else ratio) * z)), x
        yield State(x, y)
        if left:
            z = torch.add(((1 - 2 * _BETA) * ratio + _BETA) * z, problem.field(x), alpha=_BETA)
