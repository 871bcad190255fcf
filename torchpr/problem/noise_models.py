"""Noise models. Each is a weight w on the misfit of a pixel.

Here a is the predicted intensity, b has mean 1, and ε keeps dark pixels finite. The weights are
scaled so that the curvature w·a is about 1.
"""

from abc import ABC, abstractmethod
from typing import Any, Literal, Protocol

from torch import Tensor

from torchpr.functional import sqrt
from torchpr.kernels import Weighting
from torchpr.problem.problem import Problem
from torchpr.tensors import as_choice, divide

Noise = Literal["general", "shot", "gaussian", "robust"]


class NoiseModel(ABC):
    """A likelihood of b, in the units of a `Problem`."""

    signed = False  # negative b is noise to fit, not 0
    robust = False  # b may hold outliers, so its statistics are medians
    plain = True  # `expected` is a and `target` is b, which the fused kernel assumes
    condition = 1.0  # how much slower the uneven curvature w·a makes a gradient method
    background: Tensor | None = None  # an intensity that the detector adds

    @abstractmethod
    def misfit(self, problem: Problem, a: Tensor, eps: Tensor | float) -> Tensor:
        """w·(a − b)."""

    def weighting(self, problem: Problem, eps: Tensor | float) -> Weighting | None:
        """`misfit` in the form that the fused kernel evaluates on its way, if it has that form."""
        return None

    def variance(self, problem: Problem, a: Tensor) -> Tensor | None:
        """That of b where its mean is a; None if the strength of the noise is not known."""
        return None

    def expected(self, problem: Problem, a: Tensor) -> Tensor:
        """What the detector reads on average, if it adds more than `background`, or saturates."""
        return a

    def target(self, problem: Problem, a: Tensor) -> Tensor:
        """What stands for b, where a is predicted, in a method that has weights of its own."""
        return problem.b

    def likelihood(self, problem: Problem) -> "NoiseModel":
        """The model for this problem's items and units."""
        return self

    def take(self, keep: Tensor) -> "NoiseModel":
        """The model for the items at positions `keep`."""
        return self


class NoiseSource(Protocol):
    """What `noise=` takes besides a name. Its flags are needed before b is scaled."""

    signed: bool
    robust: bool

    def likelihood(self, problem: Problem) -> NoiseModel: ...


class Rational(NoiseModel):
    """A model whose misfit is a `Weighting`, which saves the fused kernel a transform in three."""

    @abstractmethod
    def ratio(self, problem: Problem, eps: Tensor | float) -> Weighting:
        """w·(a − b), as a function of a and b."""

    def misfit(self, problem: Problem, a: Tensor, eps: Tensor | float) -> Tensor:
        return self.ratio(problem, eps)(a, problem.b)

    def weighting(self, problem: Problem, eps: Tensor | float) -> Weighting | None:
        return self.ratio(problem, eps) if type(self).misfit is Rational.misfit else None


class General(Rational):
    """w = 2/(a + b + ε): bounded, and the surest way to a solution from far off."""

    def ratio(self, problem: Problem, eps: Tensor | float) -> Weighting:
        return Weighting(predicted=0.5, measured=0.5, floor=eps / 2)


class Shot(Rational):
    """w = 1/(a + 10ε), the Poisson likelihood; capped where b is above 4a."""

    def ratio(self, problem: Problem, eps: Tensor | float) -> Weighting:
        return Weighting(predicted=1.0, floor=10 * eps, low=-3.0)


class Gaussian(Rational):
    """w is constant: one over a bound on the curvature. The cap acts only far from a solution."""

    signed = True
    condition = 7.0  # measured on speckle, whose curvature goes with its intensity

    def ratio(self, problem: Problem, eps: Tensor | float) -> Weighting:
        return Weighting(floor=typical_curvature(problem, problem.b) + eps, low=-2.0, high=1.0)


class Robust(General):
    """The general weight, times a Cauchy factor that shuts out misfits of five times the usual."""

    robust = True

    def misfit(self, problem: Problem, a: Tensor, eps: Tensor | float) -> Tensor:
        misfit = super().misfit(problem, a, eps)
        usual = problem.like_b(problem.mean(sqrt(misfit.abs())).square())
        return misfit / (1 + (misfit / (5 * usual + 1e-4)).square())


def typical_curvature(problem: Problem, light: Tensor) -> Tensor:
    """A bound on the curvature of unweighted least squares, for these intensities."""
    axes, leverage = tuple(range(1, light.ndim)), min(1, problem.unknowns / (2 * light[0].numel()))
    typical = divide(light.square().sum(axes, keepdim=True), light.abs().sum(axes, keepdim=True))
    return typical + leverage * light.amax(axes, keepdim=True)


MODELS = {"general": General(), "shot": Shot(), "gaussian": Gaussian(), "robust": Robust()}


def noise_source(noise: Any) -> NoiseSource:
    """What a solver's `noise=` stands for."""
    if hasattr(noise, "likelihood"):
        return noise
    return MODELS[as_choice(noise, "noise", list(MODELS))]
