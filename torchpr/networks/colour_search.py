"""The start for the three diffraction patterns of one colour picture.

As in `search`, a small picture is found first and then doubled. But reflections alone let each
channel end as its own twin, and fit the noise. So at each size the candidates also take annealed
Langevin steps, after Zhang et al.'s DAPS (2025): add noise, fit the magnitudes, and denoise the
channels together. The misfit of such a denoised picture tells the right one from the others.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.functional import abs2, sgn, sqrt
from torchpr.losses import measurement
from torchpr.networks.search import (
    ENLARGING,
    FINDING,
    Annealing,
    at_half_size,
    enlarged,
    low_frequencies,
)
from torchpr.operators.oversampled import OversampledFourier
from torchpr.priors.colour import InColour
from torchpr.tensors import divide, scramble

_PROJECTIONS = 3  # for each call of the denoiser: more would fit the noise


class Stage(NamedTuple):
    candidates: int
    rounds: int
    first: float  # σ, over the root mean square of the picture
    last: float


# From the smallest size up. Each doubling makes a round four times as costly.
_STAGES = (
    Stage(15, 120, 0.4, 0.08),
    Stage(4, 100, 0.45, 0.08),
    Stage(1, 100, 0.5, 0.1),
    Stage(1, 50, 0.45, 0.12),
)
_AXES = (-3, -2, -1)


@torch.no_grad()
def search_in_colour(
    op: OversampledFourier, denoiser: InColour, b: Tensor, valid: Tensor | None, *, real: bool
) -> Tensor:
    """A channel for each pattern of b, of which each three are one picture, in one unit."""
    return _ranked(op, denoiser, b, valid, real)[0][0]


def _ranked(
    op: OversampledFourier, denoiser: InColour, b: Tensor, valid: Tensor | None, real: bool
) -> tuple[Tensor, int]:
    """Candidates, (candidates, items, rows, columns), with the best first; and the doublings."""
    if half := at_half_size(op):
        seen = None if valid is None else low_frequencies(valid, op, half)
        low = low_frequencies(b, op, half) / _envelope(half, b)
        small, doublings = _ranked(half, denoiser, low, seen, real)
        stage = _STAGES[min(doublings := doublings + 1, len(_STAGES) - 1)]
        x = enlarged(small[: stage.candidates], op)
    else:
        stage, doublings = _STAGES[0], 0
        x = _reflected(op, denoiser, b, valid, real, stage.candidates)

    amplitude = sqrt(b).unflatten(0, (-1, 3))
    known = torch.ones_like(amplitude) if valid is None else valid.view_as(amplitude)
    x = _annealed(op, denoiser, amplitude, known, x.unflatten(1, (-1, 3)), stage)
    misfits = (known * (sqrt(op(x)) - amplitude).square()).sum(_AXES, keepdim=True)
    return x.take_along_dim(misfits.argsort(0), 0).flatten(1, 2), doublings


def _reflected(
    op: OversampledFourier,
    denoiser: InColour,
    b: Tensor,
    valid: Tensor | None,
    real: bool,
    count: int,
) -> Tensor:
    """First candidates. In the last three, the best of each channel leads the other two."""
    starts = scramble((count - 3, 1, *op.signal_shape), b.dtype, b.device)
    found = Annealing(op, denoiser, FINDING, real=real)(b, starts, valid)
    misfits = measurement(op, found, b, valid=valid, reduction="none")
    leaders = found.take_along_dim(misfits.argmin(0)[None, :, None, None], 0)[0]
    leaders = leaders.unflatten(0, (-1, 3)).movedim(1, 0).repeat_interleave(3, 1)
    return torch.cat([found, Annealing(op, denoiser, ENLARGING, real=real)(b, leaders, valid)])


def _annealed(
    op: OversampledFourier,
    denoiser: InColour,
    amplitude: Tensor,
    known: Tensor,
    x: Tensor,
    stage: Stage,
) -> Tensor:
    """Langevin steps from x, (candidates, pictures, 3, rows, columns)."""
    energy, found = ((known * t).sum((-2, -1), keepdim=True) for t in (amplitude**2, op(x)))
    x = x * sqrt(divide(energy, found))
    size, real = sqrt(abs2(x).mean(_AXES, keepdim=True)), not x.is_complex()
    generator = torch.Generator().manual_seed(0)  # so that a call repeats, for any batch
    for index in range(stage.rounds):
        sigma = size * stage.first * (stage.last / stage.first) ** (index / (stage.rounds - 1))
        shape = len(x), 1, *x.shape[2:]
        noise = torch.randn(shape, dtype=x.dtype, device="cpu", generator=generator)
        x = x + sigma * noise.to(x.device)
        for _ in range(_PROJECTIONS):
            u = op.field(x)
            x = op.adjoint(u + known * (amplitude * sgn(u) - u))
            x = x.real if real else x
        x = denoiser.posterior(x.flatten(0, 2), sigma.expand(x.shape).flatten(0, 2))[0].view(
            x.shape
        )
        x = x.clamp_min(0) if real else x
    return x


def _envelope(half: OversampledFourier, like: Tensor) -> Tensor:
    """How a small picture's pattern dims when each pixel becomes four.

    Without it the sharp edges of the support, which are the brightest streaks, would not fit.
    """
    rows, columns = (
        (math.pi / 2 * torch.fft.fftshift(torch.fft.fftfreq(n, device=like.device))).cos().square()
        for n in half.measurement_shape
    )
    return (rows[:, None] * columns).to(like.dtype)
