"""A smooth fit to b: the start of a solver whose steps are too costly to find the coarse shapes.

A microscope sees the coarse part of a phase only faintly, so that part takes hundreds of steps with
momentum. It also needs a prior that reaches further than a denoiser does.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.problem.coverage import Coverage
from torchpr.problem.problem import Problem
from torchpr.solvers.starts.choice import choose_start
from torchpr.tensors import differences, divergence, divide

CURVATURE = 1.5  # of the misfit, over its mean: it is 2 along amplitudes, and 0 along phases

_AXES = (-2, -1)
_STEPS, _RANDOM_STEPS = 300, 20  # a random operator sees all parts of x equally well
_MOMENTUM = 0.97  # with less, or with fewer steps, a phase of several turns keeps vortices
_ROUGHNESS, _EDGE = 0.16, 0.1  # Huber's scale and corner for steps in x, over its root mean square
_FIRST_NOISE = 0.03  # at first the misfit is no noise, and to smooth by it would trap a phase
_REVIEW = 5  # steps between estimates of the noise
_LOOSER = 0.3  # of the roughness's weight in a draw: pictures have more coarse contrast
_BETTER = 0.8  # of the misfit from the flat start: more than fitting the noise could gain


def smooth_start(problem: Problem) -> Tensor:
    """The fit from the operator's guess; or else the better of those from two starts."""
    coverage = Coverage.of(problem)
    structured = problem.op.structured is not False
    steps = _STEPS if structured else _RANDOM_STEPS
    x = _smooth_fit(problem, coverage, choose_start(problem, "auto", None), steps)
    if problem.op.structured:
        return x
    flat = _smooth_fit(problem, coverage, choose_start(problem, "flat", None), steps)
    return torch.where(problem.shot_noise(x) < _BETTER * problem.shot_noise(flat), x, flat)


def smooth_draw(problem: Problem, x: Tensor, randn_like: Callable[[Tensor], Tensor]) -> Tensor:
    """A draw from around x, of the posterior under the roughness prior.

    The fit's steps become Langevin dynamics: noise puts back the energy that friction takes.
    """
    coverage = Coverage.of(problem)
    power, before = mean_power(coverage, x), x
    weight, eps, stiffness = _weights(problem, problem.shot_noise(x), power)
    kick = (2 * (1 - _MOMENTUM) * weight).sqrt()
    for _ in range(_STEPS if problem.op.structured is not False else _RANDOM_STEPS):
        ahead = x + _MOMENTUM * (x - before)
        pull = _LOOSER * weight * roughness_pull(ahead, power) - problem.gradient(ahead, eps)
        jolt = kick * coverage.divided(
            randn_like(x), coverage.curvature(CURVATURE, stiffness).sqrt()
        )
        x, before = ahead + coverage.solve(pull, CURVATURE, stiffness) + jolt, x
    return x


def roughness_pull(x: Tensor, power: Tensor) -> Tensor:
    """The slope of the log of a Huber prior on the differences of an x of this mean `power`."""
    steps = differences(x, _AXES)
    steps = steps * (1 + abs2(steps).sum(0) / (_EDGE**2 * power)).rsqrt()
    return divergence(steps, _AXES) / (_ROUGHNESS**2 * power)


def mean_power(coverage: Coverage, x: Tensor) -> Tensor:
    """The mean of |x|² over the pixels that are seen; 1 for a dark item."""
    weight = torch.ones_like(coverage.light) if coverage.spectral else coverage.light
    power = divide((weight * abs2(x)).sum(_AXES, keepdim=True), weight.sum(_AXES, keepdim=True))
    return torch.where(power > 0, power, 1)


def _weights(problem: Problem, shot: Tensor, power: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The roughness's weight beside the misfit, the misfit's `eps`, and the former's curvature."""
    weight = shot / 2 if problem.real else shot
    eps = problem.like_b(0.03 * shot + 1e-4)  # a third of a photon, for the shot model
    return weight, eps, 6 * weight / (_ROUGHNESS**2 * power)  # 8 at most, times ¾ as for the misfit


def _smooth_fit(problem: Problem, coverage: Coverage, x: Tensor, steps: int) -> Tensor:
    """Nesterov's method on the misfit plus the roughness, which weighs as much as the noise."""
    power, before = mean_power(coverage, x), x
    for index in range(steps):
        if index % _REVIEW == 0:
            shot = problem.shot_noise(x).clamp_max(_FIRST_NOISE ** (1 - index / steps))
            weight, eps, stiffness = _weights(problem, shot, power)
        ahead = x + min(_MOMENTUM, index / (index + 3)) * (x - before)
        pull = weight * roughness_pull(ahead, power) - problem.gradient(ahead, eps)
        x, before = ahead + coverage.solve(pull, CURVATURE, stiffness), x
    return x
