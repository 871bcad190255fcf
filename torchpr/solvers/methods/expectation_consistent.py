"""Expectation-consistent inference, after Shastri and Schniter's deepECpr (2024).

Two estimators take turns: one knows b, and the other is a denoiser. Each is given a belief, which
is a mean and a precision, and returns the extrinsic estimate: its posterior, with that belief
divided out. So the denoiser is given x plus nearly white noise of a known strength, and nothing is
left to tune.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchpr.noise.fitted import FittedNoise, Reading
from torchpr.noise.model import Model
from torchpr.noise.named import Noise, SignedShot
from torchpr.operators.base import Operator
from torchpr.problem.coverage import Coverage
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.starts.smooth import CURVATURE, mean_power, roughness_pull, smooth_start
from torchpr.tensors import blur, divide, scramble

_DATA_STEPS = 4  # for each call of the denoiser, which costs as much as ten of them
_MOMENTUM = 0.4  # of those steps
_DAMPING = 0.6  # the share of the denoiser's new belief that is taken
_SHARES = (0.1, 0.9)  # of the noise that the denoiser keeps: nearer 0 or 1, its belief swings
_COARSE = 8  # blurs of 3×3 that leave the part of x which the denoiser hardly acts on
_COARSE_PRIOR = 0.3  # the weight there of the start's prior
_LEAST_LEFT = 0.2  # of a precision or variance from which a part is taken, as in dark frames
_LONGEST_PULL = 100.0  # b/a beyond which a pixel pulls no harder. Less would bias dim pixels.


class Posterior(Protocol):
    def posterior(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """x without noise of strength `sigma`, and the share of sigma² that is left as error."""


class Belief(NamedTuple):
    mean: Tensor
    precision: Tensor


class Glimpse(NamedTuple):
    """A further measurement, of x itself under Gaussian noise. Sampling makes these up."""

    mean: Tensor
    precision: Tensor  # of each part of the coverage
    gain: Tensor  # what that adds to the precision of the denoiser's input


class DataFit(NamedTuple):
    """What the estimator that knows b carries from step to step."""

    x: Tensor
    score: Tensor  # the slope of the log-likelihood in the field
    cavity: Tensor  # the variance of a pixel's field, as known without that pixel's own b
    information: Tensor  # the precision that a pixel's b adds to its field, on average
    noise: FittedNoise


class Footprint(NamedTuple):
    """How a detector gathers the pixels of the field. Without one, each of these is 1."""

    area: Tensor | float = 1.0  # D1: the weights that add up to each pixel of b
    weight: Tensor | float = 1.0  # of a typical entry of D, ΣD²/ΣD
    efficiency: Tensor | float = 1.0  # the mean of Dᵀ1
    pixels: int | None = None  # of the field, if not those of b

    @classmethod
    def of(cls, problem: Problem) -> "Footprint":
        if problem.linear.detector is None:
            return cls()
        shape, b = problem.op.field_shape, problem.b
        signs = (2 * scramble(shape, b.dtype, b.device).round() - 1).expand(len(b), *shape)
        area = problem.detect(torch.ones_like(signs))
        total, squares = (
            problem.like_b(t.flatten(1).sum(1)) for t in (area, problem.detect(signs).square())
        )
        return cls(area, divide(squares, total), total / shape.numel(), shape.numel())


class Beliefs(NamedTuple):
    x: Tensor  # the denoiser's estimate
    y: Tensor
    length: float
    fit: DataFit
    belief: Belief  # the denoiser's
    coverage: Coverage
    power: Tensor  # the mean of |x|² at the start
    footprint: Footprint
    glimpse: Glimpse | None = None


class ExpectationConsistent(Solver):
    """Recovers a 2-D signal with a denoiser, and finds the noise of b on the way.

    Args:
        op: The measurement operator, or None to pass one in each call.
        denoiser: A module with the method `posterior`, such as `priors.Learned`.
        steps: Calls of the denoiser. Each comes with four applications of A and Aᴴ.
        noise: A model that weighs the pixels against each other. The overall level is still fitted.
        real: The signal is real.
        check: Look for NaN and infinity in the input.
    """

    rescales_start = True
    takes_detector = True
    needs_linear = True

    def __init__(
        self,
        op: Operator | None,
        denoiser: Posterior,
        steps: int = 10,
        *,
        noise: Noise | Model | None = None,
        real: bool = False,
        check: bool = True,
    ) -> None:
        super().__init__(
            op, steps, noise=SignedShot() if noise is None else noise, real=real, check=check
        )
        self.denoiser = denoiser

    def has_prior(self) -> bool:
        return True

    def initial(self, problem: Problem, x0: Tensor | None) -> Tensor:
        if x0 is None:
            return smooth_start(replace(problem, b=problem.b.clamp_min(0)))
        return super().initial(problem, x0)

    def begin(self, problem: Problem, x: Tensor) -> Beliefs:
        coverage = Coverage.of(problem)
        noise = FittedNoise.first(problem.like_b(problem.shot_noise(x)))
        information = noise.shot.reciprocal().view_as(problem.scale)
        # Until the denoiser has spoken, the start is trusted as much as the data.
        belief = Belief(x, parts_of(problem) * information * coverage.typical())
        footprint = Footprint.of(problem)
        cavity = _cavity_variance(problem, coverage, footprint, belief.precision, information)
        fit = DataFit(x, problem.b.new_zeros(()), cavity, information, noise)
        return Beliefs(x, x, _DAMPING, fit, belief, coverage, mean_power(coverage, x), footprint)

    def step(self, problem: Problem, state: Beliefs, index: int) -> Beliefs:
        fit, belief, coverage = _fit_data(problem, state), state.belief, state.coverage
        light = self.light_for_denoiser(coverage)
        precision = (parts_of(problem) * fit.information * light).maximum(1 / state.power)
        if state.glimpse is not None:
            precision = precision + state.glimpse.gain
        noisy = fit.x + belief.precision / precision * _fine(fit.x - belief.mean)

        x, share = self.denoise(problem, noisy, precision.rsqrt(), index)
        share = share.mean((-2, -1), keepdim=True).clamp(*_SHARES)
        mean, spread = (x - share * noisy) / (1 - share), (precision * (1 / share - 1)).rsqrt()
        if index:
            mean = belief.mean + _DAMPING * (mean - belief.mean)
            spread = torch.lerp(belief.precision.rsqrt(), spread, _DAMPING)
        return state._replace(x=x, y=state.x, fit=fit, belief=Belief(mean, spread**-2))

    def light_for_denoiser(self, coverage: Coverage) -> Tensor:
        """The light by which to judge the noise in each pixel."""
        return coverage.for_denoiser()

    def denoise(
        self, problem: Problem, noisy: Tensor, sigma: Tensor, index: int
    ) -> tuple[Tensor, Tensor]:
        """The denoiser's `posterior` at a step, in the problem's units."""
        return self.denoiser.posterior(noisy, sigma)


def _fit_data(problem: Problem, state: Beliefs) -> DataFit:
    """Steps towards the x that best suits both b and the denoiser's belief."""
    belief, coverage, parts = state.belief, state.coverage, parts_of(problem)
    x, score, cavity, information, noise = state.fit
    u, before, stray = problem.field(x), x, problem.noise.stray_light(problem)
    area, weight, efficiency, _ = state.footprint
    glimpse = state.glimpse
    ridge = belief.precision if glimpse is None else belief.precision + glimpse.precision
    for _ in range(_DATA_STEPS):
        # The field as each pixel's own b has not moved it, and the light that its variance adds
        extrinsic, haze = u - cavity * problem.recorded(score.expand_as(u)), cavity * area
        a = problem.intensity(extrinsic) + haze
        light = a if stray is None else (a - stray).clamp_min(haze)
        uncertainty = weight * cavity * (2 * light - haze)  # the variance of a
        reading = Reading.of(problem.followed_noise(), a, problem)
        noise = noise.refit(problem, a, uncertainty, reading)
        variance = noise.variance(reading.spread) + uncertainty
        pull = (reading.b - a - noise.background) / variance
        pull = problem.masked(pull.minimum(_LONGEST_PULL / (noise.shot + 2 * weight * cavity)))
        score, each = problem.spread(pull) * extrinsic, problem.masked(light / variance)
        most = each.flatten(1).amax(1).view_as(information)
        if isinstance(area, Tensor):  # a pixel of b informs all those of the field that it covers
            each = weight * divide(each, area)
        mean = each.flatten(1).mean(1).view_as(information)

        slope = parts * problem.adjoint(score) - belief.precision * _fine(x - belief.mean)
        slope = slope + _COARSE_PRIOR * _coarse(roughness_pull(_coarse(x), state.power))
        if glimpse is not None:
            slope = slope + coverage.divided(glimpse.mean - x, 1 / glimpse.precision)
        move = coverage.solve(slope, CURVATURE * parts * most, ridge)
        x, before = x + move + _MOMENTUM * (x - before), x
        u, old = problem.field(x), u
        score = score - problem.spread(each) * (u - old)
        information = _without(mean, (efficiency * cavity).view_as(mean))
        cavity = _cavity_variance(problem, coverage, state.footprint, ridge, information)
    return DataFit(x, score, cavity, information, noise)


def _cavity_variance(
    problem: Problem, coverage: Coverage, footprint: Footprint, ridge: Tensor, information: Tensor
) -> Tensor:
    """The variance of the field given b and a prior of precision `ridge`, less a pixel's share."""
    precision = parts_of(problem) * information * coverage.light + ridge
    variance = (coverage.light / precision).sum((-2, -1), keepdim=True)
    variance = variance / (footprint.pixels or problem.b[0].numel())
    return problem.like_b(_without(variance, information)) / footprint.efficiency


def _without(total: Tensor, part: Tensor) -> Tensor:
    """1/(1/total − part): takes a precision out of a variance, or a variance out of a precision."""
    return total / (1 - total * part).clamp_min(_LEAST_LEFT)


def parts_of(problem: Problem) -> int:
    """A real x is known twice as well, as it has no imaginary part to share the data with."""
    return 2 if problem.real else 1


def _coarse(x: Tensor) -> Tensor:
    for _ in range(_COARSE):
        x = blur(x)
    return x


def _fine(x: Tensor) -> Tensor:
    """The part of x on which the denoiser has a say. On the rest its belief would swing."""
    return x - _coarse(x)
