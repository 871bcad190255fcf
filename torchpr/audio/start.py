"""The default start: the integrated phase gradient, scattered as far as it fails to fit.

A blurred spectrogram reads as a click in the middle of every frame. Such a start buzzes, and lies
near a saddle of the misfit. It shows itself by the energy that is lost when its frames are added
up, since they disagree. So the phases are scattered in proportion to that loss.
"""

import math

import torch
from torch import Tensor

from torchpr.kernels.framing import bin_shares
from torchpr.operators.spectrogram import Spectrogram
from torchpr.tensors import divide, readable

_USUAL_LOSS = 0.05  # true spectrograms of speech lose 0.02 with a quarter hop, 0.06 with a half
_SCATTER = 4.5  # the largest turn, for each unit of further loss; tuned on blurred speech
_PRIME = 2**31 - 1


def default_start(op: Spectrogram, magnitude: Tensor) -> Tensor:
    """A waveform for these magnitudes. Its gradient takes the phases as constants.

    The derivative of a phase that is summed over thousands of bins would drown all the rest.
    """
    fixed = magnitude.detach()
    phase = op._phase(fixed).detach()
    x = op._from_polar(magnitude, phase)
    power = torch.linalg.vector_norm(fixed, dim=-1).square()
    given = (bin_shares(op.n_fft, power) * power).sum(-1)[..., None, None]  # as AᴴA counts them
    kept = op._model().gram().prepare(x.dtype, 1).energy(x.detach())[..., None]
    width = (_SCATTER * (divide(given - kept, given) - _USUAL_LOSS)).clamp(0, math.pi)
    traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
    if not traced and readable(width) and not width.any():
        return x
    return op._from_polar(magnitude, torch.addcmul(phase, width, _noise(fixed)))


def _noise(like: Tensor) -> Tensor:
    """A fixed number in [−1, 1] for each bin, from a hash of its place."""
    bins, frames = like.shape[-2:]
    code = torch.arange(bins * frames, device=like.device) * 1103515245 % _PRIME
    for _ in range(2):
        code = code * code % _PRIME
    return code.view(bins, frames).to(like.dtype) * (2 / _PRIME) - 1
