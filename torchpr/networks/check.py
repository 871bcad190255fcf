"""The check that a learned result still explains its data."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchpr.problem.fitted_noise import FittedNoise
from torchpr.problem.problem import Problem
from torchpr.solvers.loop.noise_floor import noise_floor
from torchpr.solvers.loop.stopping import EXACT_FIT
from torchpr.tensors import readable

_SLACK = 1.4  # a residual this far above the floor has as much misfit in it as noise
_MOST_BACKGROUND = 0.5  # of b. A wrong model's way out is to call nearly all of it background.


class MisfitWarning(UserWarning):
    """A network's result does not explain b down to its noise, so it may be invented."""


@torch.no_grad()
def warn_of_misfit(problem: Problem, x: Tensor, noise: FittedNoise) -> None:
    """Warn if the residual of an item's x, over its fitted background, is more than noise."""
    if torch.compiler.is_compiling() or not readable(x):
        return
    problem = replace(problem, b=problem.masked(problem.b - noise.background))
    residual, floor = problem.residual(x).flatten(), noise_floor(problem, x).floor
    background = noise.background.flatten()
    misfit = (residual > _SLACK * floor.clamp_min(EXACT_FIT)) | (background > _MOST_BACKGROUND)
    items = misfit.nonzero().flatten().tolist()
    if not items:
        return
    k = items[0]
    cause = f"its residual is {residual[k]:.2g}, and noise accounts for {floor[k]:.2g}"
    if background[k] > _MOST_BACKGROUND:
        cause = f"it leaves {background[k]:.0%} of the light to a background"
    which = f" for {len(items)} of {len(x)} items; in item {k}" if len(x) > 1 else ":"
    warnings.warn(
        f"The result does not explain b down to its noise{which} {cause}. Either the operator is "
        "wrong, or the prior has overruled the data: compare with a solver that has no prior.",
        MisfitWarning,
        stacklevel=2,
    )
