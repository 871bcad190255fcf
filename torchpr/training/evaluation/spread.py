"""Whether the spread of a network's samples is as large as its error."""

import math
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

import torchpr as pr
from torchpr.functional import abs2

LEVEL = 0.9  # of the intervals


class Spread(NamedTuple):
    """The scores of one object's samples."""

    coverage: float  # the share of pixels whose interval holds the truth
    mean_psnr: float  # of the samples' mean
    error_ratio: float  # RMS error of the more uncertain half of the pixels, over the other half's

    @classmethod
    def of(cls, samples: Tensor, x: Tensor) -> "Spread":
        """Score samples, (n, H, W), that are matched to x. Complex pixels have two intervals."""
        n, mean = len(samples), samples.mean(0)
        psnr = pr.psnr(mean, x, dim=(-2, -1), align=False).item()
        errors = abs2(mean - x).flatten()[samples.var(0).flatten().argsort()]
        sure, unsure = (half.mean().item() for half in errors.tensor_split(2))
        if x.is_complex():
            samples, x = torch.view_as_real(samples), torch.view_as_real(x)
        # Student's interval for one more draw, which is what the truth is if the samples are right.
        reach = float(stats.t.ppf((1 + LEVEL) / 2, n - 1)) * math.sqrt(1 + 1 / n) * samples.std(0)
        covered = (samples.mean(0) - x).abs() <= reach
        ratio = math.sqrt(unsure / sure) if sure > 0 else 1.0
        return cls(covered.float().mean().item(), min(psnr, 200.0), ratio)
