"""Total variation denoising, for real and complex signals of any rank."""

import math

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.tensors import Module, as_count, differences, divergence


class TotalVariation(Module):
    """The z that minimises ½‖z − x‖² + weight · rms(x) · Σ|∇z|, which favours flat regions.

    The weight is relative to each item's root mean square, so it has no units. The minimum is
    found by Beck and Teboulle's fast projected gradient on the dual problem.

    Args:
        weight: Strength; 0.01 to 0.1 is usual.
        ndim: How many trailing axes make one signal.
        iterations: Of the dual solver.

    Example:
        >>> x = torch.tensor([0.0, 0.0, 2.0, 2.0])
        >>> pr.priors.TotalVariation(0.5**0.5, ndim=1, iterations=200)(x)
        tensor([0.5000, 0.5000, 1.5000, 1.5000])
    """

    def __init__(self, weight: float, *, ndim: int = 2, iterations: int = 10) -> None:
        super().__init__()
        if not 0 <= weight < math.inf:
            raise ValueError(f"weight must be 0 or more, not {weight}")
        self.weight = weight
        self.ndim = as_count(ndim, "ndim")
        self.iterations = as_count(iterations, "iterations")

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim < self.ndim:
            raise ValueError(f"x has {x.ndim} axes, too few for ndim={self.ndim}. Lower ndim.")
        if not self.weight:
            return x
        axes = tuple(range(-self.ndim, 0))
        peak = x.detach().abs().amax(axes, keepdim=True)
        peak = torch.where(peak > torch.finfo(peak.dtype).tiny, peak, 1)
        radius = self.weight * peak * sqrt(abs2(x / peak).mean(axes, keepdim=True))
        parts = torch.stack([x.real, x.imag]) if x.is_complex() else x[None]  # reals are faster
        scaled = parts / torch.where(radius > 0, radius, 1)

        dual = ahead = parts.new_zeros(self.ndim, *parts.shape)  # of length ≤ 1 for each pixel
        for k in range(self.iterations):
            slope = differences(scaled + divergence(ahead, axes), axes)
            moved = ahead.add(slope, alpha=1 / (4 * self.ndim))
            dual, previous = moved * (moved * moved).sum((0, 1)).clamp_min(1).rsqrt(), dual
            ahead = dual.lerp(previous, -k / (k + 3))
        change = radius * divergence(dual, axes)
        return x + (torch.complex(*change) if x.is_complex() else change[0])

    def extra_repr(self) -> str:
        return f"weight={self.weight}, ndim={self.ndim}, iterations={self.iterations}"
