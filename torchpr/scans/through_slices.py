"""The steps of `MinibatchPIE` in a stack of slices.

The curvature of a stack is that of all its slices moving together. Frames tell the slices apart far
more weakly, so plain steps would take many passes to move detail to its depth. Nesterov's momentum
from batch to batch lengthens just those steps.
"""

import torch
from torch import Tensor

from torchpr.parts.slices import transmission
from torchpr.problem.depth import depth_penalty
from torchpr.scans.steps import Plan, share
from torchpr.tensors import divide

_MOMENTUM = 0.75  # beyond it the noise of the batches piles up


class SliceSteps:
    """Moves x, (…, slices, rows, columns), in place during one pass. x·unit is the transmission.

    With `wait` there is no momentum, as when x would absorb the error of a slower unknown.
    """

    def __init__(
        self, x: Tensor, plan: Plan, unit: Tensor | float = 1.0, *, wait: bool = False
    ) -> None:
        self.x, self.plan, self.speed = x, plan, torch.zeros_like(x)
        self.momentum = 0.0 if wait else _MOMENTUM
        stable = (1 + self.momentum) / (1 + 2 * self.momentum)  # momentum lowers the longest step
        self.share = stable * share(spectral=False)
        self.passed = transmission(x * unit)

    def take(self, slope: Tensor, light: Tensor) -> None:
        """The step for one batch, whose damped curvature at an empty sample is `light`."""
        step = slope.mul_(divide(self.share, self.passed * light))
        self.x.sub_(step)
        if self.momentum:
            self.x.sub_(self.speed.add_(step).mul_(self.momentum))

    def regularize(self, light: Tensor, damping: Tensor, strength: float) -> None:
        """A whole pass's step in the penalty along depth. `light` is that of the mean batch."""
        whole = len(self.plan.batches) * (self.passed * light).mean()
        weight, contrast = depth_penalty(self.x, self.plan.residual**2, whole, strength)
        curvature = self.passed * (light + damping) / self.share
        self.x.sub_(contrast * divide(weight, curvature + weight))
