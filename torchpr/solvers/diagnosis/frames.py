"""A fit laid out frame by frame, which is how the tests in this folder look at it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.problem.problem import Problem
from torchpr.tensors import divide


class Frames(NamedTuple):
    """Amplitudes as (items, frames, pixels), with 0 in the pixels that are not valid."""

    predicted: Tensor
    measured: Tensor
    valid: Tensor
    shape: torch.Size  # of one frame

    @classmethod
    def of(cls, problem: Problem, a: Tensor) -> "Frames":
        """For the expected intensities a."""
        shape, valid = frame_shape(problem), problem.valid
        valid = a.new_ones(()).expand_as(a) if valid is None else valid
        b = problem.b.clamp_min(0) if problem.noise.signed else problem.b
        roots = (problem.masked(a.sqrt()), b.sqrt(), valid)
        predicted, measured, valid = (t.reshape(len(a), -1, shape.numel()) for t in roots)
        return cls(predicted, measured, valid, shape)

    @property
    def misfit(self) -> Tensor:
        """√b − √a."""
        return self.measured - self.predicted

    def take(self, keep: Tensor | slice) -> "Frames":
        return Frames(self.predicted[keep], self.measured[keep], self.valid[keep], self.shape)

    def mean(self, t: Tensor) -> Tensor:
        """Over each frame's valid pixels, as (items, frames)."""
        return (t * self.valid).sum(2) / self.valid.sum(2).clamp_min(1)

    def centered(self, t: Tensor) -> Tensor:
        """t, less each frame's mean."""
        return (t - self.mean(t)[..., None]) * self.valid

    def zeros_over_shot_noise(self, axes: tuple[int, ...]) -> Tensor:
        """The zeros in b, over those that shot noise as strong as the misfit would leave."""
        count = self.valid.sum(axes, keepdim=True)
        variance = divide(self.misfit.square().sum(axes, keepdim=True), count)
        expected = (-divide(self.predicted.square(), 4 * variance)).exp()
        zeros = ((self.measured == 0) * self.valid).sum(axes)
        return zeros / ((expected * self.valid).sum(axes) + 1)

    def contrast(self, amplitudes: Tensor) -> Tensor:
        """Each frame's sum of squares of what a blank sample would not show.

        A blank sample gives every frame the same pattern, at a brightness of its own. With a single
        frame that pattern is taken to be flat.
        """
        count, level = amplitudes.shape[1], self.mean(amplitudes)[..., None] * self.valid
        if count > 1:
            level = level * divide(*((level * t).sum(1, True) for t in (amplitudes, level)))
        return (amplitudes - level).square().sum(2) * count / max(count - 1, 1)


def frame_shape(problem: Problem) -> torch.Size:
    """The last axes of b, which one exposure records."""
    shape = problem.measurement_shape
    axes = problem.ndim if len(shape) > problem.ndim else min(len(shape), 2)
    return shape[-axes:]


def fingerprints(frames: Tensor, size: int = 16) -> Tensor:
    """A few weighted sums of each of (items, frames, pixels), which tell it from other frames."""
    padded = torch.nn.functional.pad(frames, (0, -frames.shape[2] % size)).unflatten(2, (-1, size))
    return (padded * torch.linspace(1, 2, padded.shape[2], device=frames.device)[:, None]).sum(2)


def first_alike(prints: Tensor, tolerance: float) -> Tensor:
    """For each frame, the first one whose fingerprint is within this relative distance of it."""
    # In the order of one projection, frames that are alike follow each other.
    key = (prints * torch.linspace(1, 2, prints.shape[2], device=prints.device)).sum(2)
    order = key.argsort(dim=1, stable=True)
    ordered = prints.take_along_dim(order[..., None], 1)
    apart = ordered.diff(dim=1).norm(dim=2) > tolerance * ordered[:, 1:].norm(dim=2)
    groups = torch.nn.functional.pad(apart.cumsum(1), (1, 0))
    firsts = torch.zeros_like(order).scatter_reduce(1, groups, order, "amin", include_self=False)
    return torch.empty_like(order).scatter(1, order, firsts.gather(1, groups))
