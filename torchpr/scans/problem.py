"""Posing a scan as a problem, in the terms in which a solver takes it a batch at a time."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.noise.model import Model
from torchpr.operators.base import LinearMap
from torchpr.operators.scanning import Scan, Scanning
from torchpr.parts.maps import adjoint_of_all, apply_all
from torchpr.problem.inputs import pose, read
from torchpr.problem.problem import Problem
from torchpr.problem.validation import choose_pixels
from torchpr.scans.batches import Batch, Misfits
from torchpr.scans.sources import FrameSource
from torchpr.scans.streamed import StreamedProblem, fields_of
from torchpr.tensors import all_finite, complex_dtype, divide

_SAMPLE = 2**20  # pixels of frames that stand for the scan where all of them cannot be held


@dataclass(kw_only=True)
class ScanProblem(StreamedProblem):
    """One scan, whose residual takes a pass through the frames."""

    used: Tensor  # the frames that have a valid pixel
    central: Tensor  # the few of those that `sample` takes
    mean_frame: Tensor
    unit: Tensor | float = 1.0  # moved from the probe to the canvas, which frees both of units
    last: tuple[Tensor, Misfits] | None = None  # the end of a solve asks for one x's three times

    def sample(self) -> Problem:
        """The frames at the middle of the scan, with their operator, as an ordinary problem."""
        op, whole = self.scanner.subset(self.central), self.part(self.central)
        linear = op.freeze()
        metric = linear.gram().prepare(self.dtype, self.ndim)
        background = self.scaled(op.detector_background())
        part = replace(whole, op=op, linear=linear, metric=metric, background=background)
        theirs = max(self.unknowns * len(self.central) // len(self.used), 1)  # share of x
        return replace(part, held_out=None, parameters=theirs)

    def canvas(self, x: Tensor) -> Tensor:
        """The picture over which the probe moves, as a new tensor."""
        z = apply_all(self.layout.canvas, x[0].to(complex_dtype(x.dtype)))
        return (z * self.unit).contiguous()

    def signal(self, canvas: Tensor) -> Tensor:
        """The x of a canvas."""
        x = adjoint_of_all(self.layout.canvas, canvas / self.unit)[None]
        return x.real if self.real else x

    def scan(self) -> Scan:
        """The operator's values, in this problem's units."""
        scan, scale = self.scanner.scan(), self.scale.view(())
        background = scan.background / scale / scale
        return scan._replace(probe=scan.probe / self.unit, background=background)

    def set_scan(self, scan: Scan) -> None:
        """Write them back."""
        background = scan.background * self.scale.view(()) ** 2
        self.scanner.set_scan(scan._replace(probe=scan.probe * self.unit, background=background))
        self.refresh()

    @torch.no_grad()
    def misfits(self, x: Tensor) -> Misfits:
        """How far x is from every frame, which takes one pass through them."""
        if self.last is not None and torch.equal(self.last[0], x):
            return self.last[1]
        misfits = Misfits.zeros(self)
        Batch(self, self.canvas(x), self.scan(), misfits).add(self.used)
        self.source.add_up(*misfits)
        self.last = x, misfits
        return misfits

    def residual(self, x: Tensor) -> Tensor:
        return self.misfits(x).fit().residual.view_as(self.scale)

    def validation_residual(self, x: Tensor) -> Tensor | None:
        return None if self.left_out is None else self.misfits(x).fit().validation

    def refresh(self) -> None:
        self.last = None


class _Totals(NamedTuple):
    frame: Tensor  # the mean of the frames, whose sum could overflow
    seen: Tensor  # and of their flags
    counts: Tensor  # of each frame's valid pixels


def pose_scan(
    op: Scanning,
    source: FrameSource,
    x0: Tensor | None,
    noise: Model,
    *,
    validation: float,
    **options: Any,
) -> tuple[ScanProblem, Tensor | None]:
    """Check every frame and find their scale. Return the problem, and x0 in its units."""
    totals = _add_up(source)
    used = totals.counts.nonzero().flatten().cpu()
    if not len(used) or not totals.frame.sum() > 0:
        raise ValueError("b is dark wherever it is valid, so there is nothing to recover.")
    positions, size = op.scan().positions.cpu()[used], totals.frame.numel()
    nearest = (positions - positions.median(0).values).norm(dim=1).argsort(stable=True)
    central = used[nearest[: max(_SAMPLE // size, 4)]].sort().values

    few = op.subset(central)
    b, valid = source.read(central)
    _require_one_model(noise, b[:1])
    data = read(few, b, x0, valid > 0, noise=noise, check=True)
    if data.batch:
        raise ValueError(f"x0 must be one signal of {tuple(op.signal_shape)}, not a batch.")
    if not data.robust:  # whose scale is a median, for which the sample has to do
        scale = (totals.frame / totals.counts.mean()).sum().sqrt().view_as(data.scale)
        if not noise.centered:  # then the sample tells how the likeliest intensities compare with b
            scale = scale * data.scale / (b.clamp_min(0).sum() / valid.sum()).sqrt()
        ratio = data.scale / scale
        x = None if data.x is None else data.x * ratio
        data = replace(data, b=data.b * ratio.view(()) ** 2, x=x, scale=scale)
    posed = pose(few, data, noise, **options)
    whole = fields_of(
        posed,
        op=op,
        linear=LinearMap(op.field, op.adjoint, op.gram),
        b=posed.b[..., :0, :, :],
        valid=None,
        count=totals.counts.sum().view_as(posed.count),
    )
    problem = ScanProblem(
        **whole,
        source=source,
        layout=op.layout(),
        used=used,
        central=central,
        mean_frame=divide(totals.frame, totals.seen),
        left_out=choose_pixels(size, validation, b.device) if validation else None,
    )
    return problem, data.x


def _require_one_model(noise: Model, frame: Tensor) -> None:
    """Refuse a noise model with values for each frame, which shuffled batches would mix up."""
    shape = getattr(noise.nll(frame.abs() + 1, frame), "shape", ())
    if len(shape) >= frame.ndim and shape != frame.shape:
        raise ValueError(
            f"This {type(noise).__name__} has values of its own for each frame, and MinibatchPIE "
            "takes the frames in shuffled batches. Give one value for all frames, or use `refine`."
        )


def _add_up(source: FrameSource) -> _Totals:
    count, *frame = source.b.shape
    zeros = torch.zeros(frame, dtype=source.dtype, device=source.device)
    totals = _Totals(zeros, zeros.clone(), zeros.new_zeros(count))
    for frames in source.chunks(source.used):
        b, valid = source.read(frames)
        if not all_finite(b):
            bad = frames[~b.isfinite().flatten(1).all(1).cpu()]
            raise ValueError(
                f"Frame {bad[0]} of b holds NaN or infinite values. Mark such pixels as bad with "
                "valid=b.isfinite()."
            )
        totals.frame.add_(b.clamp_(min=0).div_(count).sum(0))
        totals.seen.add_(valid.sum(0), alpha=1 / count)
        totals.counts[frames] = valid.sum((1, 2))
    source.add_up(*totals)
    return totals
