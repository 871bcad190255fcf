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
    return t.flatten(1).nanmedian(1).values.nan_to_num(0, torch.inf)
