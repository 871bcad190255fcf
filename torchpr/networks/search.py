"""The start for one diffraction pattern, whose many local minima trap every descent.

The low frequencies alone have far fewer. So the search begins with a small picture, from several
starts, and doubles its size until it is whole.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpr.functional import abs2, sqrt
from torchpr.losses import measurement
from torchpr.operators.oversampled import OversampledFourier
from torchpr.problem.problem import Problem
from torchpr.solvers.methods.expectation_consistent import Posterior
from torchpr.solvers.methods.raar import RAAR, Reflections
from torchpr.tensors import readable, scramble

_SMALL = 48  # pixels a side, up to which a picture is searched for as it is
_STARTS = 9  # about half of them find a small picture
_PRUNING = 3  # of the candidates at each doubling, whose every step costs four times as much
_ROUND = 8  # reflections for each call of the denoiser: called at every one, it spoils a solution
_ROAMING, _SETTLING = (
    0.92,
    0.5,
)  # RAAR's β: the first leaves stripes behind, and the last bears noise


class Cooling(NamedTuple):
    rounds: int
    first: float  # σ, over the root mean square of x
    last: float


FINDING = Cooling(80, 0.3, 0.04)  # from shapes down to texture
ENLARGING = Cooling(60, 0.17, 0.02)  # gentler, so as to keep the shapes


class Annealing(RAAR):
    """Reflections, with a denoiser and a β that weaken from round to round."""

    rescales_start = True

    def __init__(
        self, op: OversampledFourier, denoiser: Posterior, cooling: Cooling, *, real: bool
    ) -> None:
        super().__init__(op, _ROUND * cooling.rounds, real=real, check=False)
        self.denoiser, self.cooling = denoiser, cooling

    def has_prior(self) -> bool:
        return True

    def step(self, problem: Problem, state: Reflections, index: int) -> Reflections:
        beta = _ROAMING + (_SETTLING - _ROAMING) * index / self.steps
        return super().step(problem, state._replace(length=beta), index)

    def regularize(
        self, problem: Problem, x: Tensor, index: int, *, length: Tensor | float = 0.5
    ) -> Tensor:
        if (index + 1) % _ROUND == 0:
            first, last = self.cooling.first, self.cooling.last
            size = sqrt(abs2(x).mean((-2, -1), keepdim=True))
            x = self.denoiser.posterior(x, size * first * (last / first) ** (index / self.steps))[0]
        return x.clamp_min(0) if self.real else x


@torch.no_grad()
def search(
    op: OversampledFourier, denoiser: Posterior, b: Tensor, valid: Tensor | None, *, real: bool
) -> Tensor:
    """A picture for each pattern of b. Reflections are chaotic, so there is no gradient."""
    return _ranked(op, denoiser, b, valid, real)[0]


def _ranked(
    op: OversampledFourier, denoiser: Posterior, b: Tensor, valid: Tensor | None, real: bool
) -> Tensor:
    """Candidates, (candidates, items, rows, columns), with the best fit first."""
    if half := at_half_size(op):
        seen = None if valid is None else low_frequencies(valid, op, half)
        small = _ranked(half, denoiser, low_frequencies(b, op, half), seen, real)
        starts, cooling = enlarged(small[: max(len(small) // _PRUNING, 1)], op), ENLARGING
    else:
        starts, cooling = scramble((_STARTS, 1, *op.signal_shape), b.dtype, b.device), FINDING
    found = Annealing(op, denoiser, cooling, real=real)(b, starts, valid)
    misfits = measurement(op, found, b, valid=valid, reduction="none")
    return found.take_along_dim(misfits.argsort(0)[..., None, None], 0)


def at_half_size(op: OversampledFourier) -> OversampledFourier | None:
    """None if the picture is small already, or its support too thin or too tight to halve."""
    if min(op.signal_shape) <= _SMALL or not readable(op.support()):
        return None
    sides = [(n + 1) // 2 for n in op.signal_shape]
    outline = op.support().cpu()[None, None]  # MPS averages only over whole ratios of the sides
    support = functional.interpolate(outline, sides, mode="area")[0, 0] >= 0.5
    sizes = zip(op.measurement_shape, sides, op.signal_shape, strict=True)
    shape = [round(pattern * side / whole) for pattern, side, whole in sizes]
    if not 0 < 2 * support.sum() <= math.prod(shape):
        return None
    support = support.to(op.support().device)
    return OversampledFourier(support, shape, centered=True, dtype=op.support().dtype)


def low_frequencies(t: Tensor, op: OversampledFourier, half: OversampledFourier) -> Tensor:
    t = t if op.centered else torch.fft.fftshift(t, (-2, -1))
    for axis, size in zip((-2, -1), half.measurement_shape, strict=True):
        t = t.narrow(axis, t.shape[axis] // 2 - size // 2, size)
    return t


def enlarged(x: Tensor, op: OversampledFourier) -> Tensor:
    if x.is_complex():
        return torch.complex(enlarged(x.real, op), enlarged(x.imag, op))
    return functional.interpolate(x, op.signal_shape, mode="bicubic")
