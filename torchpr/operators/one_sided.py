"""What a solver applies for the one-sided spectrogram of a real signal.

Each bin stands for itself and for its mirror image, but for those at 0 and at Nyquist's frequency.
So a solver counts these two by half. It then fits the two-sided spectrogram, whose AᴴA is exactly
diagonal, with transforms of half the size. Counted in full, they would halve every safe step.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchpr.kernels.framing import bin_shares
from torchpr.operators.base import LinearMap
from torchpr.operators.gram import DiagonalGram
from torchpr.parts.frames import is_real_spectrogram
from torchpr.parts.maps import Linear, adjoint_of_all

# Of the largest: a sample at the very edge of a window is fitted slowly, and does not click.
_FAINTEST = 0.01


def for_real_signal(linear: LinearMap, like: Tensor) -> LinearMap:
    """The same maps on real transforms, if they are real up to a last one-sided spectrum."""
    if linear.detector is not None or not is_real_spectrogram(linear.maps):
        return linear
    (*before, last), fused = linear.maps, linear.fused
    if fused is not None:
        fused = fused._replace(share=bin_shares(last.source[-1], like)[:, None])

    def adjoint(u: Tensor) -> Tensor:
        return adjoint_of_all(before, torch.fft.irfft(u.mT, last.source[-1], norm="ortho") / 2)

    gram = partial(_gram, before, like)
    return linear._replace(adjoint=adjoint, gram=gram, fused=fused, takes_real=True)


def _gram(maps: Sequence[Linear], like: Tensor) -> DiagonalGram:
    weight = like.real.new_full((), 0.5)
    for each in reversed(maps):
        weight = each.pull_back(weight)
    return DiagonalGram(weight.maximum(_FAINTEST * weight.amax(-1, keepdim=True)))
