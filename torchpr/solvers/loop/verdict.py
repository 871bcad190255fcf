"""Whether a fit explains b as well as its noise allows.

If the noise model knows the strength of the noise, that is a comparison of two numbers. Otherwise
the residual itself has to tell. Noise is independent from pixel to pixel, so it has the same power
at every spatial frequency of a frame, and in amplitude it is no stronger in bright pixels than in
dim ones. A wrong model leaves a pattern. The quietest part of the residual bounds the noise.
"""

from itertools import pairwise

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.problem.problem import Problem
from torchpr.solvers.krylov import conjugate_gradients
from torchpr.solvers.loop.driver import Outcome
from torchpr.solvers.loop.restarts import surplus
from torchpr.solvers.loop.stopping import EXACT_FIT
from torchpr.solvers.results import CONVERGED, DIVERGED, MISFIT, STALLED, UNDERDETERMINED
from torchpr.tensors import divide, scramble

_SLACK = 1.4  # times the noise floor: a residual in which the misfit is as strong as the noise
_DEVIATIONS = 3.0  # of a band's log power, by which it may be low by chance
_BANDS = (0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 1)  # edges, in cycles a pixel
_FINE = 3 / 8  # the frequency above which a prior is taken to let no noise through
_FIT_STEPS = 8  # of conjugate gradients: enough to take out what a change in x could explain
_AMPLE = 0.9  # a surplus above which x takes out too little of the noise to matter


def judge(problem: Problem, outcome: Outcome, tol: float) -> tuple[Tensor, Tensor]:
    """Each item's final status, and the residual that its noise alone would leave."""
    x, residual, _, status = outcome
    floor = torch.where(status == DIVERGED, torch.nan, residual)
    exact = max(EXACT_FIT, 2 * tol)  # an x within tol of a perfect fit can leave this much
    doubtful = ((residual > exact) & (status != DIVERGED)).nonzero().flatten()
    if len(doubtful):
        part = problem if len(doubtful) == len(x) else problem.take(doubtful)
        floor[doubtful], known = noise_floor(part, x[doubtful])
        explained = (residual <= exact) | (residual <= _SLACK * floor)
        if known:  # then heavy noise need not be taken for a stall
            status = torch.where((status == STALLED) & (residual <= floor), CONVERGED, status)
        status = torch.where((status == CONVERGED) & ~explained, MISFIT, status)
    if not problem.regularized:
        status = torch.where(
            (status == CONVERGED) & (surplus(problem) <= 0), UNDERDETERMINED, status
        )
    return status, floor


@torch.no_grad()
def noise_floor(problem: Problem, x: Tensor) -> tuple[Tensor, bool]:
    """The residual that the true signal would have, and whether the noise model told it."""
    u = problem.field(x)
    a = problem.intensity(u)
    if (variance := problem.noise.variance(problem, a)) is not None:
        # √b varies by variance/4a in bright light, and by about half of √variance in the dark.
        return problem.mean(
            divide(variance, 4 * a + 2 * variance.sqrt()).clamp_min(0)
        ).sqrt().flatten(), True

    misfit = problem.masked(a.sqrt() - sqrt(problem.b))
    if problem.noise.robust:  # outliers are part of its noise, and left out of its residual
        limit = 3 * problem.like_b(problem.residual_of(u))
        misfit = misfit.clamp(-limit, limit)
    dice = scramble(misfit.shape[1:], misfit.dtype, misfit.device)
    white = problem.masked(torch.where(dice < 0.5, -1, 1).to(misfit.dtype).expand_as(misfit))
    # The fit has absorbed some of the noise, and a prior has left some of the signal. Take out of
    # the misfit what x could explain, and the same out of white noise, to compare like with like.
    spare = problem.like_b(surplus(problem))
    projected = (spare > 0) & ((spare < _AMPLE) | problem.regularized)
    if projected.any():
        direction = problem.masked(divide(u, a.sqrt()))
        misfit, white = (
            torch.where(projected, _unexplained(problem, direction, t), t) for t in (misfit, white)
        )
    return _quietest(problem, misfit, white, a).sqrt(), False


def _unexplained(problem: Problem, direction: Tensor, change: Tensor) -> Tensor:
    """The part of a change in the amplitudes that no small change in x brings about."""

    def amplitudes(p: Tensor) -> Tensor:
        along = (direction.conj() * problem.field(p)).real
        return along if along.shape == change.shape else along.sum(1, keepdim=True)

    def system(p: Tensor) -> Tensor:
        return problem.adjoint(amplitudes(p) * direction)

    rhs = problem.adjoint(change * direction)
    p = conjugate_gradients(system, rhs, problem.precondition, problem.ndim, _FIT_STEPS)
    return change - amplitudes(p)


def _quietest(problem: Problem, misfit: Tensor, white: Tensor, a: Tensor) -> Tensor:
    """The highest variance of white noise that no part of the misfit rules out."""
    axes = tuple(range(-min(2, problem.ndim, len(problem.op.measurement_shape)), 0))
    squares = (torch.fft.fftfreq(misfit.shape[k], device=a.device).square() for k in axes)
    radius = sum(torch.meshgrid(*squares, indexing="ij"), a.new_zeros(())).sqrt()
    spectra = [abs2(torch.fft.fftn(t, dim=axes, norm="ortho")) for t in (misfit, white)]
    bands = ((low <= radius) & (radius < high) for low, high in pairwise(_BANDS))
    bounds = [_upper_bound(*spectra, band) for band in bands]
    bounds.append(_upper_bound(misfit.square(), white.square(), torch.ones_like(radius)))
    # With no measurements to spare, x absorbs whatever noise its prior lets through. That is the
    # coarse part, so only the fine detail of the misfit is left to tell.
    fine = _upper_bound(*spectra, radius >= _FINE)
    return torch.where(surplus(problem) > 0, torch.stack(bounds).amin(0), fine)


def _upper_bound(power: Tensor, of_white: Tensor, part: Tensor) -> Tensor:
    """The variance of white noise that could have left so little power in this part."""
    found, degrees = ((t * part).flatten(1).sum(1) for t in (power, of_white))
    chance = (_DEVIATIONS * (4 / degrees).sqrt()).exp()
    return torch.where(degrees > 1, found / degrees * chance, torch.inf)
