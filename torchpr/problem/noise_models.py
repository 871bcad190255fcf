"""Noise models. Each is a weight w on the misfit of a pixel, and returns w·(a − b).

Here a = |v|² is the predicted intensity, b has mean 1, and ε keeps dark pixels finite. The
weights are scaled so that the curvature w·a is about 1.
"""

from typing import Literal

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.problem.problem import Problem
from torchpr.tensors import divide

Noise = Literal["general", "shot", "gaussian", "robust"]


def general(a: Tensor, b: Tensor, eps: Tensor | float) -> Tensor:
    """w = 2/(a + b + ε): bounded, and the surest way to a solution from far off."""
    return (a - b) / torch.lerp(a + eps, b, 0.5)


def general_in_place(a: Tensor, b: Tensor, eps: Tensor | float) -> Tensor:
    """`general`, written over a: the default path when there is no graph."""
    halfway = torch.lerp(a, b, 0.5).add_(eps / 2)
    return a.sub_(b).div_(halfway)


def shot(a: Tensor, b: Tensor, eps: Tensor | float) -> Tensor:
    """w = 1/(a + 10ε), the Poisson likelihood; capped where a is far below b."""
    return ((a - b) / (a + 10 * eps)).clamp_min(-3)


def gaussian(a: Tensor, b: Tensor, eps: Tensor | float, problem: Problem) -> Tensor:
    """w is constant: one over a bound on the curvature. The cap acts only far from a solution."""
    axes = tuple(range(1, b.ndim))
    leverage = min(1, problem.unknowns / (2 * b[0].numel()))
    typical = divide(b.square().sum(axes, keepdim=True), b.abs().sum(axes, keepdim=True))
    curvature = typical + leverage * b.amax(axes, keepdim=True)
    return ((a - b) / (curvature + eps)).clamp(-2, 1)


def robust(a: Tensor, b: Tensor, eps: Tensor | float, problem: Problem) -> Tensor:
    """The general weight, times a Cauchy factor that shuts out misfits far above the usual."""
    misfit = general(a, b, eps)
    usual = problem.mean(sqrt(misfit.abs())).square().view(-1, *[1] * (b.ndim - 1))
    return misfit / (1 + (misfit / (5 * usual + 1e-4)).square())
