"""How much of a residual is noise.

A noise model may know. Otherwise the residual itself has to tell. Noise is independent from pixel
to pixel, so it has the same power at every spatial frequency of a frame, and it drives some of the
dimmest pixels to 0. A wrong model leaves a pattern, and no zeros.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.problem.problem import Problem
from torchpr.problem.statistics import median
from torchpr.solvers.krylov import conjugate_gradients
from torchpr.solvers.loop.restarts import surplus
from torchpr.solvers.loop.stopping import MINIMA
from torchpr.tensors import divide, scramble

_SLACK = 1.4  # a residual this far above the floor has as much misfit in it as noise
_LEAST_WHITE = 0.8  # share of white noise in what no x could explain; a right model gives over 0.9
_DEVIATIONS = 3.5  # by which a statistic may be off by chance
_OCTAVES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2)  # edges of bands, in cycles a pixel
_FINE = 3 / 8  # the frequency above which a prior is taken to let no noise through
_RING = 48  # frequencies in a thin ring: the fewest whose power is nearly Gaussian
_MOST_RINGS = 64  # more would cost time, and resolve no more
_ALIKE = (0.7, 1.4)  # intensities near enough to the mean to share its noise
_FIT_STEPS = 8  # of conjugate gradients: enough to take out what a change in x could explain
_AMPLE = 0.9  # a surplus above which x takes out too little of the noise to matter
_FEWEST = 8  # degrees of freedom from which a band's log power is near enough to Gaussian
_SOME_ZEROS = 3  # more than a dead pixel or two
_ROUNDING = 1e-5  # of the mean intensity: values closer than this are one
_MISSED_ZEROS = 12  # so many are expected, and none seen, once in 10⁵ times


class NoiseFloor(NamedTuple):
    floor: Tensor  # the residual that the true signal would have
    explains: Tensor  # whether that accounts for the residual of x
    unproven: Tensor  # the residual is as high as a local minimum's, and b shows no sign of noise
    known: bool  # the noise model told it; otherwise it is the most that the residual allows


@torch.no_grad()
def noise_floor(problem: Problem, x: Tensor) -> NoiseFloor:
    """Hold the residual of each item's x against its noise."""
    u = problem.field(x)
    a = problem.noise.expected(problem, problem.intensity(u))
    residual = problem.residual_of(u).flatten()
    if (variance := problem.noise.variance(problem, a)) is not None:
        # √b varies by variance/4a in bright light, and by about half of √variance in the dark.
        floor = problem.mean(divide(variance, 4 * a + 2 * sqrt(variance))).sqrt().flatten()
        return NoiseFloor(floor, residual <= _SLACK * floor, torch.zeros_like(floor).bool(), True)

    spare = surplus(problem)
    misfit = problem.masked(a.sqrt() - sqrt(problem.b))
    if problem.noise.robust:  # outliers are part of its noise, and left out of its residual
        limit = _DEVIATIONS * problem.like_b(residual)
        misfit = misfit.clamp(-limit, limit)
    signs = 2 * scramble(misfit.shape[1:], misfit.dtype, misfit.device).round() - 1
    white = problem.masked(signs.expand_as(misfit))
    # The fit has absorbed some of the noise, and a prior has left some of the signal. Take out of
    # the misfit what x could explain, and the same out of white noise, to compare like with like.
    projected = problem.like_b((spare > 0) & ((spare < _AMPLE) | problem.regularized))
    if projected.any():
        direction = problem.masked(divide(u, a.sqrt()))
        misfit, white = (
            torch.where(projected, _unexplained(problem, direction, t), t) for t in (misfit, white)
        )
    left, degrees = (t.square().flatten(1).sum(1) for t in (misfit, white))
    if_white = divide(left, degrees)

    # Where a few pixels hold most of the noise, it has fewer degrees of freedom than pixels.
    kurtosis = divide(problem.mean(misfit**4), problem.mean(misfit.square()).square())
    luck = (kurtosis.view(-1, 1) / 3).clamp_min(1)
    power, reference, radius = _spectra(problem, misfit, white)
    variance = if_white
    if problem.op.structured is not False:  # a random operator whitens any misfit
        # Pixels of one brightness have one variance in every frame, whatever the camera.
        alike = (a > _ALIKE[0]) & (a < _ALIKE[1])
        frames = [(alike * t.square()).view_as(power).sum(-1)[:, None] for t in (misfit, white)]
        rings = [_in_rings(t, radius) for t in (power, reference)]
        uneven = torch.maximum(_unevenness(*rings, luck), _unevenness(*frames, luck))
        quietest = _quietest_band(power, reference, radius, luck)
        variance = torch.minimum(quietest, if_white / (1 + uneven))
    zeros = problem.masked(problem.b <= 0).flatten(1).sum(1)
    if problem.structured and problem.noise.background is None:
        too_few = _too_few_zeros(problem, a, misfit, variance, zeros)
        variance = torch.where(too_few, variance / 4, variance)
    white_enough = variance >= _LEAST_WHITE * if_white

    # With no measurements to spare, x absorbs whatever noise its prior lets through. That is the
    # coarse part, so only the fine detail of the misfit is left to tell.
    fine = _upper_bound(*((t * (radius >= _FINE)).sum((1, 2)) for t in (power, reference)), 1)
    floor = torch.where(spare > 0, variance, torch.where(fine.isfinite(), fine, if_white)).sqrt()
    slack = _SLACK * (_DEVIATIONS / degrees.clamp_min(1).sqrt()).exp()
    explains = (white_enough | (spare <= 0)) & (residual <= slack * floor)

    # A wrong model can leave a white residual as large as a local minimum's. Noise that strong
    # shows in b itself, as zeros or as whole counts.
    unproven = (spare > 0) & (left / problem.count.flatten() > (MINIMA * spare**2).square())
    unproven &= bool(problem.structured) & (zeros < _SOME_ZEROS)
    if unproven.any():
        unproven &= ~_are_counts(problem, variance)
    return NoiseFloor(floor, explains, unproven, known=False)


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


def _spectra(problem: Problem, misfit: Tensor, white: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The power of each as (items, frames, frequencies), and the size of those frequencies."""
    axes = tuple(range(-min(2, problem.ndim, len(problem.op.measurement_shape)), 0))
    squares = [torch.fft.fftfreq(misfit.shape[k], device=misfit.device).square() for k in axes]
    radius = torch.stack(torch.meshgrid(squares, indexing="ij")).sum(0).sqrt().flatten()
    power, reference = (
        abs2(torch.fft.fftn(t, dim=axes, norm="ortho")).reshape(len(t), -1, len(radius))
        for t in (misfit, white)
    )
    return power, reference, radius


def _binned(power: Tensor, bins: Tensor, count: int) -> Tensor:
    return power.new_zeros(*power.shape[:-1], count).index_add_(-1, bins, power)


def _quietest_band(power: Tensor, reference: Tensor, radius: Tensor, luck: Tensor) -> Tensor:
    """The highest variance of white noise that no octave of the frames rules out."""
    bands = torch.bucketize(radius, radius.new_tensor(_OCTAVES))
    sums = [_binned(t.sum(1), bands, len(_OCTAVES) + 1) for t in (power, reference)]
    return _upper_bound(sums[0], sums[1], luck).amin(1)


def _upper_bound(power: Tensor, degrees: Tensor, luck: Tensor | float) -> Tensor:
    """The variance of white noise that could leave so little power in so many degrees of freedom."""
    chance = (_DEVIATIONS * (4 * luck / degrees).sqrt()).exp()
    return torch.where(degrees > _FEWEST, power / degrees * chance, torch.inf)


def _in_rings(power: Tensor, radius: Tensor) -> Tensor:
    """Each frame's power in thin rings: a wrong distance leaves ones that cancel in an octave."""
    count = max(1, min(_MOST_RINGS, len(radius) // _RING))
    return _binned(power, radius.argsort().argsort() * count // len(radius), count)


def _unevenness(found: Tensor, expected: Tensor, luck: Tensor) -> Tensor:
    """The relative spread of found/expected along the last axis, beyond what chance explains."""
    ours, theirs = (divide(t, t.sum(-1, keepdim=True)) for t in (found, expected))
    contrast = divide(2 * (ours - theirs), ours + theirs).square()
    chance = (4 * luck[..., None] / expected.clamp_min(1)).clamp_max(
        2
    )  # half of it is the reference's own
    weight = divide(found.sum(-1, keepdim=True), found.sum((1, 2), keepdim=True)) * theirs
    doubt = _DEVIATIONS * math.sqrt(2) * (weight * chance).square().sum((1, 2)).sqrt()
    return ((weight * (contrast - chance)).sum((1, 2)) - doubt).clamp_min(0).sqrt()


def _too_few_zeros(
    problem: Problem, a: Tensor, misfit: Tensor, variance: Tensor, zeros: Tensor
) -> Tensor:
    """Whether dim pixels miss by as much as the rest, and yet hardly any is 0 or below.

    Shot noise of variance σ² in √b leaves a pixel at 0 with probability exp(−a/4σ²), and read
    noise more often.
    """
    chance = (-divide(a, 4 * problem.like_b(variance))).exp()
    expected = (problem.mean(chance) * problem.count).flatten()
    in_the_dark = divide(problem.mean(chance * misfit.square()), problem.mean(chance)).flatten()
    return (expected > _MISSED_ZEROS + 4 * zeros) & (in_the_dark > variance / 4)


def _are_counts(problem: Problem, variance: Tensor) -> Tensor:
    """Whether the values of b lie as far apart as photons do, which is 4σ²."""
    gaps = problem.b.flatten(1).sort(1).values.diff(dim=1)
    return (
        median(gaps, gaps > _ROUNDING).where((gaps <= _ROUNDING).float().mean(1) > 0.5, 0)
        > variance
    )
