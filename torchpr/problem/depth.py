"""The regularisation along depth that a multislice problem has by default.

Frames say much about the product of the slices, and little about how they differ. So Σ(√a − √b)²
gets the penalty λ·Σ|tₛ − t̄|², where t̄ is the mean over depth. λ is the variance of the misfit over
that of tₛ − t̄ near each pixel, as a Gaussian prior would have it. So faint differences between the
slices fade, and a clear feature keeps its depth. λ needs no units, and it vanishes where b is
fitted exactly.
"""

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.tensors import blur

_WEIGHT = 1.0
_STRONGEST = 0.02  # of the misfit's curvature: slices that start alike must be able to part


def depth_penalty(
    x: Tensor, variance: Tensor | float, curvature: Tensor, strength: float
) -> tuple[Tensor, Tensor]:
    """λ and tₛ − t̄, whose product is half the penalty's gradient.

    x is (…, slices, rows, columns). `variance` is the mean of (√a − √b)², and `curvature` is the
    typical one of their sum.
    """
    contrast = x - x.mean(-3, keepdim=True)
    spread = blur(abs2(contrast))
    noise, most = strength * _WEIGHT * variance, _STRONGEST * curvature
    return most * noise / (most * spread + noise + torch.finfo(x.dtype).tiny ** 0.5), contrast
