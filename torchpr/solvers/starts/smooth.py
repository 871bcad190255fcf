"""A smooth fit to b: the start of a solver whose steps are too costly to find the coarse shapes.

A microscope sees the coarse part of a phase only faintly, so that part takes hundreds of steps with
momentum. It also needs a prior that reaches further than a denoiser does.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.problem.coverage import Coverage
from torchpr.problem.problem import Problem
from torchpr.solvers.starts.bulk import Bulk
from torchpr.solvers.starts.choice import Start, choose_start
from torchpr.tensors import differences, divergence, divide, scramble

CURVATURE = 1.5  # of the misfit, over its mean: it is 2 along amplitudes, and 0 along phases

_AXES = (-2, -1)
_STEPS, _RANDOM_STEPS = 300, 20  # a random operator sees all parts of x equally well
_MOMENTUM = 0.97  # with less, or with fewer steps, a phase of several turns keeps vortices
_ROUGHNESS, _EDGE = 0.16, 0.1  # Huber's scale and corner for steps in x, over its root mean square
_FIRST_NOISE = 0.03  # at first the misfit is no noise, and to smooth by it would trap a phase
_REVIEW = 5  # steps between estimates of the noise
_FEW, _LEFT_OUT = 1.25, 0.04  # pixels for each real unknown, and the share that then judges noise
_SHARED = 1.5  # on the curvature, where the bulk pulls the same way
_MOVING = 0.7  # of the steps move the bulk. Its jitter would limit the fit to bright frames.
_UNLEARNED = 40  # steps in which the bulk takes shape, before its variance is learned from it
_BETTER = 0.8  # of the misfit from the flat start: more than fitting the noise could gain


def smooth_start(problem: Problem, *, adaptive: bool = False) -> Tensor:
    """The fit from the operator's guess; or else the better of those from two starts.

    With `adaptive`, a complex x has a `Bulk`. And if there are hardly more pixels than unknowns,
    the noise is judged on left-out pixels: the others can be fitted exactly, noise and all.
    """
    coverage = Coverage.of(problem)
    structured = problem.op.structured is not False
    steps = _STEPS if structured else _RANDOM_STEPS
    fitted = judged = problem
    if adaptive and (problem.valid is not None or problem.b[0].numel() < _FEW * problem.unknowns):
        few = problem.like_b(problem.count < _FEW * problem.unknowns)
        left_out = scramble(problem.b.shape[1:], problem.b.dtype, problem.b.device) < _LEFT_OUT
        fitted, judged = _only(problem, ~(left_out & few)), _only(problem, left_out | ~few)

    def fit(kind: Start) -> Tensor:
        x = choose_start(fitted, kind, None)
        bulk = Bulk(fitted, x) if adaptive else None
        return _smooth_fit(fitted, judged, coverage, x, steps, bulk)

    x = fit("auto")
    if problem.op.structured:
        return x
    flat = fit("flat")
    return torch.where(problem.shot_noise(x) < _BETTER * problem.shot_noise(flat), x, flat)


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


def _only(problem: Problem, pixels: Tensor) -> Problem:
    valid = problem.masked(pixels.to(problem.b.dtype).expand_as(problem.b))
    count = valid.flatten(1).sum(1).view_as(problem.count).clamp_min(1)
    return replace(problem, b=problem.b * valid, valid=valid, count=count)


def _smooth_fit(
    problem: Problem, judged: Problem, coverage: Coverage, x: Tensor, steps: int, bulk: Bulk | None
) -> Tensor:
    """Nesterov's method on the misfit plus the roughness, which weighs as much as the noise."""
    power, before = mean_power(coverage, x), x
    for index in range(steps):
        if review := index % _REVIEW == 0:
            shot = judged.shot_noise(x if bulk is None else bulk.turned(x))
            shot = shot.clamp_max(_FIRST_NOISE ** (1 - index / steps))
            weight = shot / 2 if problem.real else shot
            eps = problem.like_b(0.03 * shot + 1e-4)  # a third of a photon, for the shot model
            stiffness = 6 * weight / (_ROUGHNESS**2 * power)  # 8 at most, times ¾ as for the misfit
        if bulk is not None and index >= _UNLEARNED and index % (2 * _REVIEW) == 0:
            bulk.learn(shot)
        momentum = min(_MOMENTUM, index / (index + 3))
        ahead = x + momentum * (x - before)
        pull = weight * roughness_pull(ahead, power)
        if bulk is None:
            move = coverage.solve(pull - problem.gradient(ahead, eps), CURVATURE, stiffness)
        else:  # the coverage is that of the turned x, whose frequencies lie elsewhere
            moving = index < _MOVING * steps
            turn = bulk.look_ahead(momentum * moving)
            gradient = problem.gradient(whole := ahead * turn, eps)
            if moving:
                bulk.descend(whole, gradient, shot, review=review)
            move = coverage.solve(pull * turn - gradient, _SHARED * CURVATURE, stiffness) / turn
        x, before = ahead + move, x
    return x if bulk is None else bulk.turned(x)
