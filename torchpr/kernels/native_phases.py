"""Calling the C kernel that integrates differences of phase."""

import struct

import torch
from torch import Tensor

from torchpr.kernels.eager import is_bare
from torchpr.kernels.library import call, library

_LARGEST = 2**20  # bins of an item, for each of which the kernel keeps up to 116 bytes
_INTEGRATION = struct.Struct("5q2d4q")


def serves(loudness: Tensor, in_time: Tensor, in_frequency: Tensor) -> bool:
    """Whether these are tensors for `integrate`."""
    tensors = loudness, in_time, in_frequency
    if not is_bare(*tensors) or not all(t.is_cpu and t.dtype == torch.float32 for t in tensors):
        return False
    return 0 < loudness.shape[-2:].numel() <= _LARGEST and library().code is not None


def integrate(
    loudness: Tensor,
    in_time: Tensor,
    in_frequency: Tensor,
    *,
    doublings: int,
    rounds: int,
    weakest: float,
    silent: float,
) -> Tensor:
    """`integrate_phase`, for shapes that have been checked and magnitudes with a peak of 1."""
    tensors = [t.resolve_neg().contiguous() for t in (loudness, in_time, in_frequency)]
    phase = loudness.new_empty(loudness.shape)
    sizes = loudness.shape[:-2].numel(), *loudness.shape[-2:], doublings, rounds
    addresses = (t.data_ptr() for t in (*tensors, phase))
    call("phases", _INTEGRATION.pack(*sizes, weakest, silent, *addresses))
    return phase
