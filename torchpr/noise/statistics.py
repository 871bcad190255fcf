"""Typical values of each item's valid pixels."""

import math

import torch
from torch import Tensor

MEDIAN_CHI2 = 0.455  # the median of a squared standard normal


def level(t: Tensor, valid: Tensor | None, count: Tensor, robust: bool | Tensor) -> Tensor:
    """Each item's mean intensity. With `robust` it is that of speckle with the same median."""
    mean = (t if valid is None else t * valid).flatten(1).sum(1) / count.flatten()
    if robust is False:
        return mean
    typical = median(t, valid) / math.log(2)
    return torch.where((typical > 0) & robust, typical, mean)  # most of the frame may be dark


def median(t: Tensor, valid: Tensor | None) -> Tensor:
    """The median over each item's valid pixels, and 0 if it has none."""
    t = t if valid is None else torch.where(valid > 0, t, torch.nan)
    t = t.flatten(1)
    if t.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return t.nanmedian(1).values.nan_to_num(0, torch.inf)
    # CUDA refuses that call in this mode, for the sake of its indices. A sort puts NaN last.
    middle = ((~t.isnan()).sum(1, keepdim=True) - 1).clamp_min(0) // 2
    return t.sort(1).values.gather(1, middle).squeeze(1).nan_to_num(0, torch.inf)
