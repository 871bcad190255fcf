"""A problem whose frames are never all in memory."""

from dataclasses import dataclass, fields
from typing import Any, cast

from torch import Tensor

from torchpr.noise.probing import likeliest, without_gaps
from torchpr.operators.scanning import Layout, Scanning
from torchpr.problem.problem import Problem
from torchpr.problem.validation import HeldOut, leave_out
from torchpr.scans.sources import FrameSource

_STRIDE = 7919  # a prime, by which the pixels left out move on from one frame to the next


@dataclass(kw_only=True)
class StreamedProblem(Problem):
    """One item, whose `b` holds no frames: `part` reads a few."""

    source: FrameSource
    layout: Layout
    left_out: Tensor | None  # the first frame's pixels that are kept for validation

    @property
    def scanner(self) -> Scanning:
        return cast(Scanning, self.op)

    @property
    def validates(self) -> bool:
        return self.left_out is not None

    def part(self, frames: Tensor) -> Problem:
        """The data of some frames, in this problem's units, for a noise model to weigh."""
        b, valid = self.source.read(frames)
        measured = None
        if self.noise.is_derived:
            measured, guess = without_gaps(b, valid > 0, signed=self.noise.signed)
            b = likeliest(self.noise, b, measured, guess, may_read=True).clone()
        b *= self.scale.view(()) ** -2
        if not self.noise.signed:
            b.clamp_(min=0)
        held_out: HeldOut | None = None
        if self.left_out is not None:
            pixels = self.left_out + _STRIDE * frames[:, None].to(b.device)
            held_out = leave_out(b, valid, pixels % b[0].numel())
        shape = (*self.b.shape[:-3], *b.shape)
        count = valid.sum().clamp_min(1).view_as(self.count)
        b, valid = b.view(shape), valid.view(shape)
        part = Problem(**fields_of(self, b=b, valid=valid, count=count, held_out=held_out))
        if measured is not None:
            part.measured = measured
            part.constants = self.noise.constants(part)
        return part


def fields_of(problem: Problem, **changes: Any) -> dict[str, Any]:
    """Those that every problem has, by name."""
    return {field.name: getattr(problem, field.name) for field in fields(Problem)} | changes
