"""Pixels that are kept out of a fit, to see how well it predicts what it has not seen."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.noise.statistics import MEDIAN_CHI2, median
from torchpr.tensors import divide

_MOST = 0.5  # share of the pixels; beyond it the fit has less to go on than the check


class Fit(NamedTuple):
    """Each item's residuals, as a step came by them at no cost."""

    residual: Tensor
    validation: Tensor  # over the pixels left out


class HeldOut(NamedTuple):
    """The pixels left out of each item, or of each frame."""

    pixels: Tensor  # (rows, count): their places in the flattened data
    b: Tensor  # 0 where not valid
    valid: Tensor

    def sums(self, a: Tensor, *, robust: bool) -> tuple[Tensor, Tensor]:
        """For the predicted intensities a, each row's Σ(√a − √b)², and its Σb.

        With `robust` they are those of a typical pixel, in a b whose typical level is 1.
        """
        predicted = a.reshape(len(self.pixels), -1).gather(1, self.pixels)
        misfit = (predicted.sqrt() - sqrt(self.b)).square() * self.valid
        if robust:
            count = self.valid.sum(1)
            return count * median(misfit, self.valid) / MEDIAN_CHI2, count
        return misfit.sum(1), self.b.clamp_min(0).sum(1)

    def take(self, keep: Tensor) -> "HeldOut":
        return HeldOut(*(t[keep] for t in self))

    def residual(self, a: Tensor, *, robust: bool) -> Tensor:
        return divide(*self.sums(a, robust=robust)).sqrt()


def choose_pixels(size: int, share: float, device: torch.device) -> Tensor:
    """A share of `size` places, scattered, and the same at every call."""
    if not 0 <= share <= _MOST:
        raise ValueError(f"validation is a share of the pixels, from 0 to {_MOST}, not {share}")
    order = torch.randperm(size, generator=torch.Generator().manual_seed(0), device="cpu")
    return order[: max(round(share * size), 1)].sort().values.to(device)


def leave_out(b: Tensor, valid: Tensor, pixels: Tensor) -> HeldOut:
    """Take these pixels out of b and `valid`, which are changed in place."""
    rows = [t.view(len(pixels), -1) for t in (b, valid)]
    held_out = HeldOut(pixels, *(t.gather(1, pixels) for t in rows))
    for t in rows:
        t.scatter_(1, pixels, 0)
    return held_out
