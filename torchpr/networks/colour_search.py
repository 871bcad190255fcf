"""The start for the three diffraction patterns of one colour picture.

As in `search`, a small picture is found first and then doubled. But reflections let each channel
end as its own twin, and fit the noise. So many candidates first roam under a cheap prior. Then, at
each size, the best take annealed Langevin steps with the denoiser, after Zhang et al.'s DAPS
(2025). The misfit of the denoised pictures tells the right one from the others.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.networks.langevin import Patterns, anneal, roam
from torchpr.networks.search import at_half_size, enlarged, low_frequencies
from torchpr.operators.oversampled import OversampledFourier
from torchpr.priors.colour import InColour
from torchpr.tensors import differences, scramble

_STARTS, _ROAMING = 48, 1000  # candidates and their steps: on a hard picture, one in 20 succeeds


class Round(NamedTuple):
    kept: int  # of the best candidates
    steps: int
    first: float  # σ, over the root mean square of the picture
    last: float
    momentum: float = 0.5

    def sigmas(self) -> list[float]:
        return [
            self.first * (self.last / self.first) ** (k / self.steps) for k in range(self.steps)
        ]


# For each size, from the smallest up. Each doubling makes a step four times as costly.
_ROUNDS = (
    (Round(_STARTS, 50, 0.42, 0.1), Round(16, 120, 0.42, 0.09), Round(8, 120, 0.45, 0.08)),
    (Round(6, 100, 0.4, 0.1), Round(3, 100, 0.36, 0.09)),
    (Round(2, 60, 0.3, 0.1),),
    (Round(1, 30, 0.26, 0.14, 0.0),),
)


@torch.no_grad()
def search_in_colour(
    op: OversampledFourier,
    denoiser: InColour,
    b: Tensor,
    valid: Tensor | None,
    *,
    real: bool,
    white: Tensor | None = None,
) -> Tensor:
    """A channel for each pattern of b, of which each three are one picture, in one unit.

    `white` is each picture's highest value, (pictures, 1, 1, 1), if that is known.
    """
    amplitude = sqrt(b).unflatten(0, (-1, 3))
    known = torch.ones_like(amplitude) if valid is None else valid.view_as(amplitude)
    return _ranked(Patterns(op, amplitude, known, white, real), denoiser)[0][0].flatten(0, 1)


def _ranked(data: Patterns, denoiser: InColour) -> tuple[Tensor, int]:
    """Candidates, with the best first; and the number of doublings that led to them."""
    if half := at_half_size(data.op):
        small, doublings = _ranked(_halved(data, half), denoiser)
        rounds = _ROUNDS[min(doublings := doublings + 1, len(_ROUNDS) - 1)]
        x = enlarged(small[: rounds[0].kept].flatten(0, 1), data.op)
        x = x.unflatten(0, (-1, len(data.amplitude)))
    else:
        rounds, doublings, like = _ROUNDS[0], 0, data.amplitude
        x = scramble((_STARTS, 1, 1, *data.op.signal_shape), like.dtype, like.device)
        x = x if data.real else torch.complex(x, torch.zeros_like(x))
        x = roam(data, x.expand(-1, len(like), 3, -1, -1), _ROAMING)
    for each in rounds:
        x = _in_register(x[: each.kept], data.op)
        x, misfits = anneal(data, denoiser, x, each.sigmas(), each.momentum)
        x = x.take_along_dim(misfits.argsort(0), 0)
    return _in_register(x, data.op), doublings


def _in_register(x: Tensor, op: OversampledFourier) -> Tensor:
    """x, or x with one channel's twin: whichever has its edges most in the same places.

    A channel's twin has the same pattern, so the misfit cannot choose.
    """
    symmetric = (op.support() == op.support().flip(-2, -1)).all()
    twin, channel = x.flip(-2, -1).conj(), torch.arange(3, device=x.device).view(3, 1, 1)
    choices = torch.stack(
        [x, *(torch.where(symmetric & (channel == k), twin, x) for k in range(3))]
    )
    edges = sqrt(abs2(differences(choices, (-2, -1))).sum((0, -3)))
    best = edges.sum((-2, -1)).argmin(0)
    return choices.take_along_dim(best[None, ..., None, None, None], 0)[0]


def _halved(data: Patterns, half: OversampledFourier) -> Patterns:
    """The low frequencies, as the pattern of a picture whose every pixel stands for four.

    Such pixels dim a pattern towards its edge. Without that, the sharp edges of the support, which
    are the brightest streaks, would not fit.
    """
    amplitude, known = (low_frequencies(t, data.op, half) for t in (data.amplitude, data.known))
    rows, columns = (
        (math.pi / 2 * torch.fft.fftshift(torch.fft.fftfreq(n, device=known.device))).cos()
        for n in half.measurement_shape
    )
    gain = math.sqrt(data.op.measurement_shape.numel() / half.measurement_shape.numel())
    white = None if data.white is None else gain * data.white
    return Patterns(half, amplitude / (rows[:, None] * columns), known, white, data.real)
