"""A scan as a problem whose frames are read a few at a time."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.kernels import Weighting
from torchpr.limits import require_memory
from torchpr.noise.probing import likeliest, without_gaps
from torchpr.operators.base import Operator
from torchpr.parts.coefficients import Stored
from torchpr.parts.slices import leading_slices
from torchpr.problem.inputs import kind_of_problem
from torchpr.problem.problem import Problem
from torchpr.problem.validation import Fit, HeldOut, leave_out
from torchpr.scans.sources import FrameSource
from torchpr.tensors import divide, sent

DARK = 1e-4  # of the mean intensity: below it, a pixel has next to no light
# 1 − √(b/a), eased where the field is so faint that its phase is only rounding
EASED_AMPLITUDE = Weighting(predicted=1.0, floor=DARK**0.5, roots=True)

_STRIDE = 7919  # a prime, by which the pixels left out move on from one frame to the next
_WORST = 16  # frames of a long scan that are looked at for faults, besides its sample
_ORDERS = 32  # passes whose orders go to a GPU in one copy, since the host waits for each copy
_COPIES = 8  # of the field, for a method that works on all the frames


class Misfits(NamedTuple):
    """A row for each frame of the scan, filled in as a pass comes to it."""

    sums: Tensor  # Σ(√a − √b)² and Σb over the fitted pixels, the same over those left out, and Σa
    slopes: Tensor  # by the position's row and column, and by the logarithm of the gain

    @classmethod
    def zeros(cls, problem: Problem) -> "Misfits":
        count = problem.op.measurement_shape[0]
        return cls(problem.b.new_zeros(count, 5), problem.b.new_zeros(count, 3))

    def fit(self) -> Fit:
        totals = self.sums.sum(0, keepdim=True)
        return Fit(*(divide(totals[:, k], totals[:, k + 1]).sqrt() for k in (0, 2)))

    def note(self, part: Problem, frames: Tensor, a: Tensor, misfit: Tensor | None = None) -> None:
        """Fill in the rows of some frames, from their prediction a and, if known, their misfit."""

        def total(t: Tensor) -> Tensor:
            return t.reshape(len(frames), -1).sum(1)

        noise, expected = part.noise, a.view_as(part.b)
        b = part.b.clamp_min(0) if noise.signed else part.b
        light = total(b)
        if not part.has_plain_residual:  # a residual of its own, shared out among the frames
            counts = total(part.valid)  # type: ignore[arg-type]
            misfit = counts * part.residual_of_intensity(expected).view(()) ** 2
            light, expected = counts if part.robust else light, noise.expected(expected, part)
        elif misfit is None:
            misfit = total(part.masked(expected.sqrt() - b.sqrt()).square())
        held_out = (0 * misfit,) * 2
        if part.held_out is not None:
            held_out = part.held_out.sums(expected, robust=bool(part.robust))
        rows = sent(frames, a.device)
        self.sums[rows] = torch.stack([misfit, light, *held_out, total(a)], dim=1)


@dataclass(kw_only=True)
class ScanProblem(Problem):
    """One scan, whose `b` holds no frames: `part` reads a few, and a residual takes a pass.

    The members of `Problem` that need all the frames at once read them, if they fit in memory.
    """

    source: FrameSource
    left_out: Tensor | None  # the first frame's pixels that are kept for validation
    used: Tensor  # the frames that have a valid pixel
    central: Tensor  # the few of those that `sample` takes
    mean_frame: Tensor
    last: tuple[Tensor, Misfits] | None = None  # the end of a solve asks for one x's three times
    sampled: Problem | None = None
    orders: tuple[int, Tensor] | None = None  # a pass's number, and the orders from that one on
    last_read: tuple[Tensor, float] | None = None

    @property
    def validates(self) -> bool:
        return self.left_out is not None

    @cached_property
    def length_scales(self) -> dict[Tensor, Tensor]:
        """For each learned length, a change in it that the frames clearly show."""
        lengths = (each for each in self.op.modules() if isinstance(each, Stored))
        return {
            each.values: sent(each.step_limit.scale.to(each.values.dtype), each.values.device)
            for each in lengths
            if each.step_limit is not None
        }

    @cached_property
    def depth_regularization(self) -> float | None:
        """Its strength, or None unless x is a stack of slices with plain optics behind it."""
        slices = leading_slices(self.sample().linear.maps) if self.op._sliced else None
        return None if slices is None else slices.regularization

    def shuffled(self, index: int) -> Tensor:
        """The frames in the order of this pass: the same in every process, and after a resume."""
        count = 1 if self.used.is_cpu else _ORDERS
        if self.orders is None or not 0 <= index - self.orders[0] < count:
            seeds = (torch.Generator().manual_seed(index + k) for k in range(count))
            orders = [torch.randperm(len(self.used), generator=g, device="cpu") for g in seeds]
            self.orders = index, torch.stack(orders).to(self.used.device)
        return self.used[self.orders[1][index - self.orders[0]]]

    def as_number(self, residual: Tensor) -> float:
        """A residual on the host, which waits for it only once though two passes need it."""
        if self.last_read is None or self.last_read[0] is not residual:
            self.last_read = residual, residual.item()
        return self.last_read[1]

    def data(self, frames: Tensor) -> Problem:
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
            pixels = self.left_out + _STRIDE * sent(frames, b.device)[:, None]
            held_out = leave_out(b, valid, pixels % b[0].numel())
        shape = (*self.b.shape[: -b.ndim], *b.shape)
        count = valid.sum().clamp_min(1).view_as(self.count)
        b, valid = b.view(shape), valid.view(shape)
        own = fields_of(self, b=b, valid=valid, count=count, held_out=held_out)
        part = kind_of_problem(self.op)(**own)
        if measured is not None:
            part.measured = measured
            part.constants = self.noise.constants(part)
        return part

    def part(self, frames: Tensor) -> Problem:
        """Some frames with their operator, which has a graph if one is being recorded.

        Its AᴴA is not theirs: `linear.gram()` gives that.
        """
        with torch.no_grad():
            part = self.data(frames)
        part.op = operator_of(self.op, frames)
        part.refresh()
        return part

    def sample(self) -> Problem:
        """The frames at the middle of the scan, with their operator, as an ordinary problem."""
        if self.sampled is None:
            part = self._ordinary(self.central)
            self.sampled = replace(part, held_out=None, parameters=self._unknowns_of(part))
        return self.sampled

    def sample_with_worst(self, x: Tensor) -> tuple[Problem, Tensor | None]:
        if len(self.central) == len(self.used):
            return self.sample(), self.central
        worst = self.misfits(x).sums[:, 0].topk(min(_WORST, len(self.central))).indices
        frames = torch.cat([self.central, worst.cpu()]).unique()
        return replace(self._ordinary(frames), parameters=self.sample().parameters), frames

    def whole(self) -> Problem:
        """All the frames, as an ordinary problem."""
        size = _COPIES * 2 * self.b.element_size() * self.op.field_shape.numel()
        require_memory(size, "The whole scan at once", "Use problem.sample().", self.b.device)
        return self._ordinary(torch.arange(self.op.measurement_shape[0], device="cpu"))

    @torch.no_grad()
    def misfits(self, x: Tensor) -> Misfits:
        """How far x is from every frame, which takes one pass through them."""
        if self.last is None or not torch.equal(self.last[0], x):
            misfits = Misfits.zeros(self)
            self._measure(x, misfits)
            self.source.add_up(*misfits)
            self.last = x, misfits
        return self.last[1]

    def residual(self, x: Tensor) -> Tensor:
        return self.misfits(x).fit().residual.view_as(self.scale)

    def validation_residual(self, x: Tensor) -> Tensor | None:
        return None if self.left_out is None else self.misfits(x).fit().validation

    def move(
        self, *terms: tuple[Any, Tensor], length: Any = None, gradient: Tensor | None = None
    ) -> Tensor:
        if gradient is None:  # then it needs no frames
            return super().move(*terms)
        return self.whole().move(*terms, length=length, gradient=gradient)

    def refresh(self) -> None:
        self.last = self.sampled = None

    def _measure(self, x: Tensor, misfits: Misfits) -> None:
        for frames in self.source.chunks(self.used):
            part = self.part(frames)
            misfits.note(part, frames, part.predict(x))

    @torch.no_grad()
    def _ordinary(self, frames: Tensor) -> Problem:
        part = self.part(frames)
        part.metric = part.linear.gram().prepare(self.dtype, self.ndim)
        return part

    def _unknowns_of(self, part: Problem) -> int:
        """The share of x that some frames determine: all of it, unless each lights its own part."""
        light, share = part.metric.diagonal, len(self.central) / len(self.used)
        if light is not None and light.numel() == 1:
            return self.unknowns
        return max(int(self.unknowns * share), 1)


def _on_all_frames(name: str) -> Callable[..., Any]:
    def method(self: ScanProblem, *arguments: Any, **options: Any) -> Any:
        return getattr(self.whole(), name)(*arguments, **options)

    return method


for _name in (
    "field", "adjoint", "intensity", "detect", "spread", "predict", "weighted", "precondition",
    "energy", "gain", "masked", "mean", "squared_residual", "residual_of",
    "residual_of_intensity", "shot_noise", "gradient", "back_project", "project", "target",
    "amplitude_target", "slope", "misfit", "linearize", "tangent",
):  # fmt: skip
    setattr(ScanProblem, _name, _on_all_frames(_name))


def operator_of(op: Operator, frames: Tensor) -> Operator:
    """The operator of these frames: `op` itself, if they are all of them, in order."""
    count = op.measurement_shape[0]
    everything = (
        frames.is_cpu and len(frames) == count and frames.equal(torch.arange(count, device="cpu"))
    )
    return op if everything else op.subset(frames)


def fields_of(problem: Problem, **changes: Any) -> dict[str, Any]:
    """Those that every problem has, by name."""
    return {field.name: getattr(problem, field.name) for field in fields(Problem)} | changes
