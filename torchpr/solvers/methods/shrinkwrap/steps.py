"""The steps of shrink-wrap: reflections while the support shrinks, and then a polish.

The reflections see the pattern under a taper that falls to zero at its edge. A measured pattern is
cut off there, which makes the object ring far beyond its surface, so that no tight support fits it.
The tapered pattern is that of a slightly smoothed object, which does not ring. An object that
was simulated on the grid does not ring either, and reflections without the taper find it exactly.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.kernels import AMPLITUDE
from torchpr.operators.base import Operator
from torchpr.operators.chain import Chain
from torchpr.operators.oversampled import OversampledFourier
from torchpr.parts import Blur
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.loop.gradients import no_fixed_point
from torchpr.solvers.methods.shrinkwrap.coherence import deblurred
from torchpr.solvers.methods.shrinkwrap.support import centred, wrapped

POLISH = 8  # the last steps of a layer, which fit the pattern as it is on a fixed support

_ROUND = 50  # steps of hybrid input–output, the last few of which are error reduction
_SETTLING = 5  # that is, this many
_WRAP_EVERY = 5  # steps
_TIGHTER = 2.0, 1.25  # times the threshold, first and last: a tight support drives the twin out
SIGMA = 1.0  # voxels of blur; with more, an object and its twin can share one support
_DARK = 1e-12  # of the mean intensity: it keeps a ratio finite


class Wrapping(NamedTuple):
    x: Tensor
    y: Tensor  # the estimate before x
    support: Tensor
    z: Tensor  # the field that is reflected
    measured: Tensor  # the tapered magnitudes


class Model(NamedTuple):
    """The two parts of an operator that shrink-wrap can take."""

    fourier: OversampledFourier
    blur: Blur | None

    @property
    def learns_blur(self) -> bool:
        return self.blur is not None and any(p.requires_grad for p in self.blur.parameters())

    @classmethod
    def of(cls, op: Operator) -> "Model":
        inner, detectors = op, op._detector_parts() if isinstance(op, Chain) else []
        if isinstance(op, Chain) and len(parts := op.build()) == 1:
            inner = parts[0]
            detectors += inner._detector_parts() if isinstance(inner, Chain) else []
        if not isinstance(inner, OversampledFourier):
            raise TypeError(
                f"Shrinkwrap needs an OversampledFourier, not {type(op).__name__}. Its support is "
                "an outer bound, such as torch.ones of half the pattern's shape."
            )
        if detectors[1:] or not all(isinstance(d, Blur) and not d.per_item for d in detectors):
            raise ValueError("The only detector that Shrinkwrap takes is one parts.Blur(kernel).")
        return cls(inner, detectors[0] if detectors else None)


class ShrinkwrapSteps(Solver):
    """One start of shrink-wrap, on the whole pattern. `Shrinkwrap` describes the arguments.

    Attributes:
        tapers: The reflections see the tapered pattern. If not, the support is blurred half as far.
        momentum: Of the polish, so that its few steps go far enough.
    """

    takes_detector = True
    tapers = True
    momentum = 0.8

    def __init__(
        self, op: Operator | None, steps: int, *, threshold: float, beta: float, **options: Any
    ) -> None:
        super().__init__(op, steps, **options)
        if not 0 < threshold < 1 / _TIGHTER[0]:
            raise ValueError(f"threshold is a share of the peak, in (0, 0.5), not {threshold}")
        if not 0 < beta <= 1:
            raise ValueError(f"beta must be in (0, 1], not {beta}")
        if self.gradient == "implicit":
            raise no_fixed_point("a support that changes", "another solver on the support found")
        self.threshold, self.beta = threshold, beta

    def check_operator(self, op: Operator) -> None:
        super().check_operator(op)
        Model.of(op)

    def begin(self, problem: Problem, x: Tensor) -> Wrapping:
        support = wrapped(x, self.threshold, SIGMA)
        if self.steps <= POLISH:
            return Wrapping(x, x, support, *[x.new_empty(0)] * 2)
        weight = taper(problem.b, centered=Model.of(problem.op).fourier.centered)
        measured = sqrt(deblurred(problem)) * (weight if self.tapers else 1)
        return Wrapping(x, x, support, problem.field(x), measured)

    def step(self, problem: Problem, state: Wrapping, index: int) -> Wrapping:
        left = self.steps - POLISH - 1 - index  # reflections after this step
        if left < 0:
            return self._polish(problem, state, index)
        y, _, support, z, measured = state
        gain = measured * (abs2(z) + _DARK).rsqrt()
        gain = gain if problem.valid is None else torch.where(problem.valid > 0, gain, 1)
        m = gain * z  # with the measured magnitudes

        def back(u: Tensor) -> Tensor:
            return problem.precondition(problem.adjoint(u))

        if left % _WRAP_EVERY == 0:
            first, last = _TIGHTER
            tighter = last + (first - last) * left / (left + index + 1)
            sigma = SIGMA if self.tapers else SIGMA / 2
            support = wrapped(back(m), tighter * self.threshold, sigma)
        if left % _ROUND >= _SETTLING:  # m inside the support, and z − βm outside
            outside = z.sub(m, alpha=self.beta)
            x = self.regularize(problem, support * back(m - outside), index)
            return Wrapping(x, y, support, outside + problem.field(x), measured)
        x = self.regularize(problem, support * back(m), index)
        if left % _ROUND == 0 and self.prior is None:  # a prior may care where the object is
            x, support = centred(x, support, Model.of(problem.op).fourier.support() > 0)
        return Wrapping(x, y if left else x, support, problem.field(x), measured)

    def _polish(self, problem: Problem, state: Wrapping, index: int) -> Wrapping:
        """Error reduction with momentum, under the solver's noise model."""
        x = state.x + self.momentum * (state.x - state.y)
        x = state.support * (x - problem.precondition(problem.back_project(x, AMPLITUDE)))
        return state._replace(x=self.regularize(problem, x, index), y=state.x)


def taper(b: Tensor, *, centered: bool = False) -> Tensor:
    """cos(πf) along each axis of b's items: the spectrum of the mean of neighbouring voxels."""
    weight = b.new_ones(())
    for size in b.shape[1:]:
        frequency = torch.fft.fftfreq(size, dtype=b.dtype, device=b.device)
        frequency = torch.fft.fftshift(frequency) if centered else frequency
        weight = weight[..., None] * (math.pi * frequency).cos().clamp_min(0)
    return weight
