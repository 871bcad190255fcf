"""How much of a residual is noise.

A noise model may know. Otherwise the residual itself has to tell: noise is white, and it drives
some of the dimmest pixels to 0. A wrong model leaves a pattern, and no zeros.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.noise.statistics import median
from torchpr.operators.gram import Map
from torchpr.problem.problem import Problem
from torchpr.solvers.krylov import conjugate_gradients
from torchpr.solvers.loop.restarts import surplus
from torchpr.solvers.loop.stopping import MINIMA
from torchpr.solvers.loop.whiteness import DEVIATIONS, fine_variance, upper_bound, white_variance
from torchpr.tensors import divide, scramble

SLACK = 1.4  # a residual this far above the floor has as much misfit in it as noise
_LEAST_WHITE = 0.8  # share of white noise in what no x could explain; a right model gives over 0.9
_FIT_STEPS = 8  # of conjugate gradients: enough to take out what a change in x could explain
_RANDOM_FIT_STEPS = 3  # the same for a random operator, which is well conditioned
_AMPLE = 0.9  # a surplus above which x takes out too little of the noise to matter
_CHEAP = 2**18  # measurements below which the fit is made all the same
_GAUSS_HERMITE = ((1.3556, 0.22208), (2.8570, 0.01126))  # nodes ±z and their weights, besides 0
_SOME_ZEROS = 3  # more than a dead pixel or two
_FEWEST_ZEROS = 16  # a camera's noise leaves at least one in so many of the zeros expected
_DIM = 1.0, 8.0  # photons, between which √b is as noisy as in bright light, or a little more
_DIMMINGS = 3  # each lower variance means dimmer pixels to look at
_DIM_LUCK = 2.0  # for the skewed noise of those pixels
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
    if (sample := problem.sample()) is not problem:
        return _from_sample(noise_floor(sample, x), sample.residual(x), problem.residual(x))
    u, *jacobian = problem.tangent(x)
    a = problem.noise.expected(problem.intensity(u), problem)
    residual = problem.residual_of(u).flatten()
    if (floor := known_floor(problem, a)) is not None:
        return NoiseFloor(floor, residual <= SLACK * floor, torch.zeros_like(floor).bool(), True)

    spare, count = surplus(problem), problem.count.flatten()
    misfit, white, degrees = _beside_white_noise(problem, u, jacobian, a, residual)
    left = misfit.square().flatten(1).sum(1)
    variance = if_white = divide(left, degrees)
    if problem.op.structured is not False:  # a random operator whitens any misfit
        variance = white_variance(problem, misfit, white, a)
    zeros = problem.masked(problem.b <= 0).flatten(1).sum(1)
    if problem.structured and problem.noise.stray_light(problem) is None:
        variance = _as_the_dark_allows(problem, a, misfit, white, variance, zeros)
    white_enough = (variance >= _LEAST_WHITE * if_white) | (spare <= 0)
    if (spare <= 0).any():
        # With no measurements to spare, x absorbs whatever noise its prior lets through. That is
        # the coarse part, so only the fine detail of the misfit is left to tell.
        fine = fine_variance(problem, misfit, white)
        variance = torch.where(spare > 0, variance, torch.where(fine.isfinite(), fine, if_white))
    slack = SLACK * (DEVIATIONS / degrees.clamp_min(1).sqrt()).exp()
    explains = white_enough & (residual <= slack * variance.sqrt())

    # A wrong model can leave a white residual as large as a local minimum's. Noise that strong
    # shows in b itself, as zeros or as whole counts.
    unproven = (spare > 0) & (left / count > (MINIMA * spare**2).square())
    unproven &= bool(problem.structured) & (zeros < _SOME_ZEROS)
    if unproven.any():
        unproven &= ~_are_counts(problem, variance)
    return NoiseFloor(variance.sqrt(), explains, unproven, known=False)


def known_floor(problem: Problem, a: Tensor) -> Tensor | None:
    """The residual that noise leaves where b has the mean a, if the noise model can tell."""
    if (variance := problem.noise.variance(a, problem)) is None:
        return None
    return problem.mean(amplitude_variance(a, variance)).sqrt().flatten()


def _from_sample(noise: NoiseFloor, theirs: Tensor, residual: Tensor) -> NoiseFloor:
    """Carry the noise of some frames over to all: the others may be dimmer, but fit no worse."""
    floor = noise.floor * divide(residual, theirs).flatten().clamp_max(1)
    explains = noise.explains & (residual.flatten() <= SLACK * floor)
    return noise._replace(floor=floor, explains=explains)


def amplitude_variance(a: Tensor, variance: Tensor) -> Tensor:
    """The mean of (√b − √a)² for a Gaussian b of mean a. It is variance/4a in bright light."""
    spread, amplitude, total = sqrt(variance), sqrt(a), torch.zeros_like(a)
    for node, weight in _GAUSS_HERMITE:
        for z in (node, -node):
            total += weight * (sqrt(a + z * spread) - amplitude).square()
    return total


def _beside_white_noise(
    problem: Problem, u: Tensor, jacobian: Sequence[Map], a: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The misfit in √b, white noise of variance 1, and that noise's degrees of freedom.

    The fit has absorbed some of the noise, and a prior has left some of the signal. So what x
    could explain is taken out of both, to compare like with like.
    """
    misfit = problem.masked(a.sqrt() - sqrt(problem.b))
    if problem.robust:  # outliers are part of its noise, and left out of its residual
        limit = DEVIATIONS * problem.like_b(residual)
        misfit = misfit.clamp(-limit, limit)
    signs = 2 * scramble(misfit.shape[1:], misfit.dtype, misfit.device).round() - 1
    white = problem.masked(signs.expand_as(misfit))
    spare, count = surplus(problem), problem.count.flatten()
    fitted = (spare > 0) & ((spare < _AMPLE) | (count < _CHEAP) | problem.regularized)
    if not fitted.any():
        return misfit, white, count
    shrink = problem.masked(divide(1.0, a.sqrt()))  # from a change in a/2 to one in √a

    def left_of(t: Tensor, steps: int) -> Tensor:
        left = _unexplained(problem, u, jacobian, shrink, t, steps)
        return torch.where(problem.like_b(fitted), left, t)

    if problem.op.structured is False:  # then each unknown takes one degree of freedom
        return left_of(misfit, _RANDOM_FIT_STEPS), white, torch.where(fitted, spare * count, count)
    misfit, white = left_of(misfit, _FIT_STEPS), left_of(white, _FIT_STEPS)
    return misfit, white, white.square().flatten(1).sum(1)


def _unexplained(
    problem: Problem, u: Tensor, jacobian: Sequence[Map], shrink: Tensor, change: Tensor, steps: int
) -> Tensor:
    """The part of a change in the amplitudes that no small change in x brings about."""
    there, back = jacobian
    conjugate = u.conj().resolve_conj()  # once, and not in each product

    def amplitudes(p: Tensor) -> Tensor:
        return shrink * problem.detect((conjugate * there(p)).real)

    def transpose(change: Tensor) -> Tensor:
        return back(problem.spread(shrink * change) * u)

    def system(p: Tensor) -> Tensor:
        return transpose(amplitudes(p))

    rhs = transpose(change)
    p = conjugate_gradients(system, rhs, problem.precondition, problem.ndim, steps)
    return change - amplitudes(p)


def _as_the_dark_allows(
    problem: Problem, a: Tensor, misfit: Tensor, white: Tensor, variance: Tensor, zeros: Tensor
) -> Tensor:
    """The variance of the noise in √b, lowered where the dim pixels show that it is less.

    Shot noise of variance σ² leaves a pixel at 0 with probability exp(−a/4σ²), and read noise more
    often. So if dim pixels miss by as much as the rest, and yet hardly any is 0, that is no noise.
    If there are such zeros, the noise is a camera's, which is no stronger in bright pixels than in
    dim ones. Both findings set in gradually, so that like fits get like floors.
    """
    chance = (-divide(a, 4 * problem.like_b(variance))).exp()
    expected = (problem.mean(chance) * problem.count).flatten()
    in_the_dark = divide(problem.mean(chance * misfit.square()), problem.mean(chance)).flatten()
    missed = _onset(expected / (_MISSED_ZEROS + 4 * zeros)) * _onset(
        divide(4 * in_the_dark, variance)
    )
    by_missed_zeros = variance * 4**-missed

    of_camera = _onset(_FEWEST_ZEROS * zeros / (expected + _FEWEST_ZEROS * _MISSED_ZEROS))
    if not of_camera.any():
        return by_missed_zeros
    least = variance
    for _ in range(_DIMMINGS):
        photons = divide(a, 4 * problem.like_b(least))
        dim = (photons > _DIM[0]) & (photons < _DIM[1])
        power, degrees = ((dim * t.square()).flatten(1).sum(1) for t in (misfit, white))
        least = least.minimum(upper_bound(power, degrees, _DIM_LUCK))
    return by_missed_zeros.minimum(variance * divide(least, variance) ** of_camera)


def _onset(ratio: Tensor) -> Tensor:
    """0 up to a ratio of 1, rising to 1 at a ratio of 2."""
    return (ratio - 1).clamp(0, 1)


def _are_counts(problem: Problem, variance: Tensor) -> Tensor:
    """Whether the values of b lie as far apart as photons do, which is 4σ²."""
    gaps = problem.b.flatten(1).sort(1).values.diff(dim=1)
    return (
        median(gaps, gaps > _ROUNDING).where((gaps <= _ROUNDING).float().mean(1) > 0.5, 0)
        > variance
    )
