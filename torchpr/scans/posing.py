"""From a scan's frames to a `ScanProblem`: one pass that checks them and finds their scale."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.noise.model import Model
from torchpr.operators.base import LinearMap, Operator
from torchpr.operators.separable import central_frames, has_closed_form
from torchpr.problem.inputs import pose, read
from torchpr.problem.validation import choose_pixels
from torchpr.scans.probe_scan import ProbeScan
from torchpr.scans.problem import ScanProblem, fields_of, operator_of
from torchpr.scans.sources import FrameSource
from torchpr.tensors import all_finite, divide

_SAMPLE = 2**20  # pixels of frames that stand for the scan where all of them cannot be held
_FEWEST = 4  # frames in that sample, for each one's worth of pixels that its field has


class _Totals(NamedTuple):
    frame: Tensor  # the mean of the frames, whose sum could overflow
    seen: Tensor  # and of their flags
    counts: Tensor  # of each frame's valid pixels


def pose_scan(
    op: Operator,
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
    size = totals.frame.numel()
    fewest = _FEWEST * max(op._intensity_shape().numel() // op.measurement_shape.numel(), 1)
    slices = op.signal_shape[0] if op._sliced else 1
    waves = 2 * slices - 1  # that a frame needs: one for each slice, and one on the way back
    central = central_frames(op, used, max(_SAMPLE // (size * waves), fewest * slices))

    few = operator_of(op, central)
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
        b=posed.b.narrow(-b.ndim, 0, 0).clone(),
        valid=None,
        count=totals.counts.sum().view_as(posed.count),
    )
    problem = (ProbeScan if has_closed_form(op) else ScanProblem)(
        **whole,
        source=source,
        used=source.placed(used),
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
    for frames in source.chunks(source.placed(source.used)):
        b, valid = source.read(frames)
        if not all_finite(b):
            bad = frames.cpu()[~b.isfinite().flatten(1).all(1).cpu()]
            raise ValueError(
                f"Frame {bad[0]} of b holds NaN or infinite values. Mark such pixels as bad with "
                "valid=b.isfinite()."
            )
        totals.frame.add_(b.clamp_(min=0).div_(count).sum(0))
        totals.seen.add_(valid.sum(0), alpha=1 / count)
        totals.counts[frames.to(b.device)] = valid.flatten(1).sum(1)
    source.add_up(*totals)
    return totals
