"""The phase retrieval transfer function: up to what frequency independent starts agree."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.functional import abs2, sgn
from torchpr.metrics.resolution import first_crossing
from torchpr.tensors import as_tensor, divide


class TransferFunction(NamedTuple):
    """A phase retrieval transfer function. Frequencies are in cycles per unit of `voxel`."""

    frequency: Tensor
    transfer: Tensor  # 1 where the starts' phases agree, and near 0 where they are unrelated
    threshold: Tensor  # 1/e
    resolution: float  # half the period at which the transfer first falls below the threshold
    crossed: bool  # False if it never does: `resolution` is then the longest voxel, a bound


def phase_retrieval_transfer(
    starts: Tensor, *, voxel: float | Sequence[float] | Tensor = 1.0
) -> TransferFunction:
    """|⟨exp(iφ)⟩| over the starts, for the phase φ of each Fourier component, in shells.

    The mean of n unrelated phasors still has a length of about 1/√n. That share is taken out, so
    the curve does not depend on the number of starts. It measures how well the phases repeat, and
    cannot see an error that all starts share.

    Args:
        starts: Two or more aligned results from the same pattern, (starts, *signal_shape).
        voxel: Its size, or that along each axis, or a matrix whose columns are its edges.

    Example:
        >>> x = torch.randn(32, 32, dtype=torch.complex64)
        >>> pr.phase_retrieval_transfer(x + 0.1 * torch.randn(4, 32, 32), voxel=5.0).resolution
        5.0
    """
    starts = as_tensor(starts, "starts").detach()
    count, shape = len(starts), starts.shape[1:]
    if count < 2 or not shape:
        raise ValueError(
            f"starts has shape {tuple(starts.shape)}. Stack two or more results along axis 0."
        )
    edges = torch.as_tensor(voxel, dtype=torch.float64, device="cpu")
    if edges.shape not in ((), (len(shape),), (len(shape),) * 2):
        raise ValueError(
            f"voxel must be one size, {len(shape)} sizes, or a square matrix of edges."
        )
    edges = edges if edges.ndim == 2 else edges.expand(len(shape)).diag()
    spectra = torch.fft.fftn(starts / starts.abs().max(), dim=tuple(range(1, starts.ndim)))
    # The mean of cos(φ − φ′) over all pairs of starts, whose expectation is |⟨exp(iφ)⟩|².
    pairs = ((abs2(sgn(spectra).sum(0)) - count) / (count * (count - 1))).cpu().double().flatten()

    grids = torch.meshgrid(*(torch.fft.fftfreq(n).to(edges) for n in shape), indexing="ij")
    radius = (torch.stack(grids, -1) @ edges.inverse()).norm(dim=-1).flatten()
    lengths = edges.norm(dim=0)
    longest, width = lengths.max().item(), 1 / (lengths * edges.new_tensor(shape)).min().item()
    shells, last = (radius / width).round().long(), max(int(0.5 / longest / width + 1e-6), 1)
    sums, sizes = (
        shells.bincount(w, last + 1)[: last + 1] for w in (pairs, torch.ones_like(pairs))
    )
    transfer, frequency = divide(sums, sizes).clamp(0, 1).sqrt(), width * torch.arange(last + 1.0)
    threshold, frequency = torch.full_like(transfer, 1 / math.e), frequency.to(transfer)
    edge = first_crossing(frequency[1:], (transfer - threshold)[1:])
    resolution = longest if edge is None else 0.5 / edge
    return TransferFunction(frequency, transfer, threshold, resolution, edge is not None)
