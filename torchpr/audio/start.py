"""The default start: the integrated phase gradient, scattered as far as it fails to fit.

A blurred spectrogram reads as a click in the middle of every frame. Such a start buzzes, and lies
near a saddle of the misfit. It shows itself by the energy that is lost when its frames are added
up, since they disagree. So the phases are scattered in proportion to that loss.
"""

import math

import torch
from torch import Tensor

from torchpr.operators.spectrogram import Spectrogram, with_phase
from torchpr.tensors import divide, readable

_USUAL_LOSS = 0.05  # true spectrograms of speech lose 0.02 with a quarter hop, 0.06 with a half
_SCATTER = 2 * math.pi  # the largest turn, for each unit of further loss; tuned on blurred speech
_PRIME = 2**31 - 1


def default_start(op: Spectrogram, magnitude: Tensor) -> Tensor:
    """A waveform for these magnitudes. Its gradient takes the phases as constants.

    The derivative of a phase that is summed over thousands of bins would drown all the rest.
    """
    fixed = magnitude.detach()
    phase = op._phase(fixed).detach()
    x = op.synthesize(with_phase(magnitude, phase))
    given, kept = (t.sum((-2, -1), keepdim=True) for t in (fixed.square(), op(x.detach())))
    width = (_SCATTER * (divide(given - kept, given) - _USUAL_LOSS)).clamp(0, math.pi)
    traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
    if not traced and readable(width) and not width.any():
        return x
    return op.synthesize(with_phase(magnitude, torch.addcmul(phase, width, _noise(fixed))))


def _noise(like: Tensor) -> Tensor:
    """A fixed number in [−1, 1] for each bin, from a hash of its place."""
    bins, frames = like.shape[-2:]
    code = torch.arange(bins * frames, device=like.device) * 1103515245 % _PRIME
    for _ in range(2):
        code = code * code % _PRIME
    return code.view(bins, frames).to(like.dtype) * (2 / _PRIME) - 1
