"""Griffin and Lim's projections with two kinds of momentum, and the misfit that they lower."""

from typing import Any, NamedTuple

from torch import Tensor

from torchpr.functional import sqrt
from torchpr.kernels import Weighting
from torchpr.noise.data import Data
from torchpr.noise.model import Model
from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver

# A step divides by the predicted magnitude. These bound it, and its gradient, where that is 0.
FLOOR = 1e-3  # of the rms magnitude
# The share of the measured magnitude in that divisor. It moves the minimum for a spectrogram that
# no signal has, so it falls in the last steps. Above 0.27, bold steps diverge where b is 0.
_MEASURED, _MEASURED_AT_LAST = 0.2, 0.01

# α, β and η at full momentum, tuned on speech with and without blur and noise. The bold steps roll
# out of shallow minima, but ring. So a run begins and ends with calm ones.
_CALM, _BOLD = (0.6, 0.1, 1.4), (0.1, 0.88, 2.4)
_RAMP = 6  # steps from one kind to the other; the way back takes at least a third of the run


class Magnitudes(Model):
    """Least squares on √b, which is what spectral convergence measures."""

    signed, robust, centered, keeps_weights, fits_amplitudes = False, False, True, True, True

    def nll(self, predicted: Tensor, measured: Tensor) -> Tensor:
        return (sqrt(predicted) - sqrt(measured)).square()

    def weighting(self, data: Data, eps: Tensor | float) -> Weighting:
        """`eps` is the share of the measured magnitude in the divisor."""
        return Weighting((1 - eps) / 2, eps / 2, FLOOR / 2, roots=True)


class Moving(NamedTuple):
    x: Tensor
    y: Tensor  # x one step ago
    length: Tensor | float


class FastGriffinLim(Solver):
    """x ← z + β·v − η·(z − P(z)) at z = x + α·v, for the last move v and the projection P.

    With β = 0 and η = 1 this is the method of Perraudin, Balazs and Søndergaard (2013). Moving
    momentum from α to β leaves room for a longer step.

    Args:
        op: The operator.
        steps: Depth of the layer.
        momentum: From 0 to below 1.
        unit: The size, for each item, of a signal that b and x0 give as 1. So b stays in range.
        adjustments: (steps, 3), added to α, β and η.
        **options: As for `Solver`.
    """

    memoryless = True

    def __init__(
        self,
        op: Operator,
        steps: int,
        *,
        momentum: float,
        unit: Tensor,
        adjustments: Tensor | None = None,
        **options: Any,
    ) -> None:
        super().__init__(op, steps, **options)
        self.momentum, self.unit, self.adjustments = momentum, unit, adjustments

    def prepare(self, *data: Any, **options: Any) -> tuple[Problem, Tensor]:
        problem, x = super().prepare(*data, **options)
        problem.scale = problem.scale * self.unit.reshape(problem.scale.shape)
        problem.gauge = problem.gauge.new_zeros(())  # the result keeps the sign of the start
        return problem, x

    def initial(self, problem: Problem, x0: Tensor | None) -> Tensor:
        return super().initial(problem, x0) if x0 is None else x0

    def begin(self, problem: Problem, x: Tensor) -> Moving:
        return Moving(x, x, 0.0)

    def step(self, problem: Problem, state: Moving, index: int) -> Moving:
        alpha, beta, eta = self._constants(index)
        ahead = problem.move((1 + alpha, state.x), (-alpha, state.y))
        share = _MEASURED if self._remaining(index) >= 1 else _MEASURED_AT_LAST
        gradient = problem.gradient(ahead, share)
        terms = (1 + alpha + beta, state.x), (-alpha - beta, state.y)
        x = problem.move(*terms, length=eta / 2, gradient=gradient)
        return Moving(self.regularize(problem, x, index), state.x, eta / 2)

    def _remaining(self, index: int) -> float:
        """The steps after this one, over those that the way back to calm steps takes."""
        return (self.steps - 1 - index) / max(_RAMP, self.steps / 3)

    def _constants(self, index: int) -> list[Any]:
        """α, β and η."""
        boldness = max(min(index / _RAMP, self._remaining(index), 1), 0)
        alpha, beta, eta = (c + boldness * (b - c) for c, b in zip(_CALM, _BOLD, strict=True))
        tuned = [self.momentum * alpha, self.momentum * beta, 1 + self.momentum * (eta - 1)]
        if self.adjustments is None:
            return tuned
        return [c + more for c, more in zip(tuned, self.adjustments[index].unbind(), strict=True)]
