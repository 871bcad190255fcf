"""What `reconstruct` tells of an object that shrink-wrap has found, and of a crystal."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchpr as pr
from torchpr.functional import abs2
from torchpr.metrics.transfer import TransferFunction
from torchpr.solvers.methods.shrinkwrap import Consensus
from torchpr.solvers.methods.shrinkwrap.steps import Model

_SURFACE = 0.5  # of the typical magnitude: where the edge of a blurred step lies


class Crystal(NamedTuple):
    """A crystal on a grid of cubes, with the axes (z, y, x)."""

    x: Tensor
    inside: Tensor
    pitch: float

    @classmethod
    def of(cls, op: pr.RockingCurve, x: Tensor, *, remove_ramp: bool) -> "Crystal":
        x, pitch = op.orthogonal(_without_ramp(x) if remove_ramp else x)
        magnitude = x.abs() / x.abs().max()
        inside = magnitude > _SURFACE * abs2(magnitude).sum() / magnitude.sum()
        return cls(pr.align(x + 0j, inside.to(x.dtype), dim=(0, 1, 2)), inside, pitch)

    def size(self) -> list[float]:
        """Its extent along x, y and z, in metres."""
        places = self.inside.nonzero()
        return [self.pitch * n for n in (places.amax(0) - places.amin(0) + 1).tolist()[::-1]]


def transfer_function(
    result: pr.Result, op: pr.Operator, pitch: list[float] | None
) -> TransferFunction | None:
    if not isinstance(result, Consensus) or len(result.starts) < 2:
        return None
    voxel = op.voxel() if isinstance(op, pr.RockingCurve) else pitch or 1.0
    return pr.phase_retrieval_transfer(result.starts, voxel=voxel)


def report_on(result: pr.Result, op: pr.Operator, pitch: list[float] | None) -> dict[str, Any]:
    """The entries that shrink-wrap adds to report.json."""
    if not isinstance(result, Consensus):
        return {}
    disagreement = result.disagreement.item()
    report: dict[str, Any] = {"disagreement": disagreement if math.isfinite(disagreement) else None}
    if (curve := transfer_function(result, op, pitch)) is not None:
        report |= {"resolution": curve.resolution, "resolution_is_bound": not curve.crossed}
    if (blur := Model.of(op).blur) is not None:
        report["blur"] = _widths(blur.weights().detach())
    if isinstance(op, pr.RockingCurve):
        crystal = Crystal.of(op, result.x, remove_ramp=False)
        report |= {"pixel": [crystal.pitch] * 3, "size": crystal.size()}
        report |= {"voxel": op.voxel().tolist(), "q": op.scattering_vector().tolist()}
    return report


def _without_ramp(x: Tensor) -> Tensor:
    """x with no mean slope of its phase, which only says where the peak lay in the crop."""
    x = x + 0j
    for axis, size in enumerate(x.shape):
        unit = x / x.abs().max()
        slope = (unit.roll(-1, axis) * unit.conj()).sum().angle()
        places = torch.arange(size, device=x.device).view(-1, *[1] * (x.ndim - 1 - axis))
        x = x * torch.exp(-1j * slope * places)
    return x


def _widths(kernel: Tensor) -> list[float]:
    """The standard deviation along each axis, in pixels."""
    profiles = (kernel.movedim(axis, 0).flatten(1).sum(1) for axis in range(kernel.ndim))
    squares = (p @ (torch.arange(len(p)).to(p) - len(p) // 2) ** 2 / p.sum() for p in profiles)
    return [each.sqrt().item() for each in squares]
