"""Rough values from the frames alone: background, centre, brightness and focus."""

import torch
from torch import Tensor

import torchpr as pr
from torchpr.functional import sqrt
from torchpr.parts.optics import phasor
from torchpr.tensors import divide

_PEDESTAL = 5  # deviations of the background that stay in the frames, so that none is clipped
_SPOT = 0.2  # of the peak: what is brighter counts towards the centre
_DIMMEST = 1e-3  # of the brightest frame's light
_FOCI = 41  # tried, over twice the depth of the stack


def locate(op: pr.PointSpread, b: Tensor, valid: Tensor, *, gains: bool) -> tuple[float, float]:
    """Set the operator's background, centre and gains, and move its planes to the focus.

    Returns the camera's offset, which is to be taken off b, and where the focus was.
    """
    level, spread = _background(b, valid)
    light = median_filtered(torch.where(valid, b - level, 0))
    spot = light.sum(0)
    if not spot.max() > _PEDESTAL * spread * len(b) ** 0.5 / 2:  # the filter halves the noise
        raise ValueError("No source stands out of the frames' background. Check frames.region.")
    spot = (spot - _SPOT * spot.max()).clamp_min(0)
    profiles = spot.sum(1), spot.sum(0)
    center = [(p * torch.arange(len(p), device=b.device)).sum() / p.sum() for p in profiles]
    op.center.values.copy_(torch.stack(center))
    assert op.background is not None
    op.background.values.fill_(0)
    if gains:
        totals, used = torch.where(valid, b - level, 0).sum((1, 2)), valid.flatten(1).any(1)
        totals = torch.where(used, totals, totals[used].median())
        op.gains.values.copy_(divide(totals, totals.max()).clamp_min(_DIMMEST).sqrt())
    focus = _focus(op, sqrt(light.clamp_min(0)), valid)
    op.defocus.values.sub_(focus)
    op.background.values.fill_(_PEDESTAL * spread)
    return level - _PEDESTAL * spread, focus


def _background(b: Tensor, valid: Tensor) -> tuple[float, float]:
    """The mean and deviation along the edge of the frame whose edge is darkest."""
    edge = torch.ones_like(valid)
    edge[:, 2:-2, 2:-2] = False
    edges = [frame[used] for frame, used in zip(b, valid & edge, strict=True) if used.sum() > 1]
    darkest = min(edges or [b[valid]], key=lambda pixels: pixels.mean().item())
    return darkest.mean().item(), darkest.std().item()


def median_filtered(frames: Tensor) -> Tensor:
    """Each pixel's median with its eight neighbours, which removes hot pixels and cosmic rays."""
    padded = torch.nn.functional.pad(frames, (1, 1, 1, 1))
    return padded.unfold(1, 3, 1).unfold(2, 3, 1).flatten(-2).median(-1).values


def _focus(op: pr.PointSpread, amplitude: Tensor, valid: Tensor) -> float:
    """The focus at which a perfect pupil's images are most like the frames."""
    low, high = op.defocus().min().item(), op.defocus().max().item()
    foci = torch.linspace(1.5 * low - high / 2, 1.5 * high - low / 2, _FOCI * (high > low))
    per_metre = op.defocus_wavefront()

    def likeness(focus: float) -> float:
        predicted = sqrt(op(phasor(-focus * per_metre))) * valid
        return ((predicted * amplitude).sum() / predicted.norm()).item()

    return max([0.0, *foci.tolist()], key=likeness)
