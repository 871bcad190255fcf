"""The problem of an operator whose field is any differentiable function of x.

The Jacobian J at the present x takes the place of A, and JᴴJ that of AᴴA. A method's step assumes
that its preconditioner bounds JᴴJ, but JᴴJ changes as x moves. So the preconditioner is found once,
at the start, and every gradient is shortened by as much as JᴴJ has grown since. For a stack of
slices that growth follows from the light that they pass. For any other operator it is measured
along the step, at one more evaluation of the field.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.kernels import Weighting
from torchpr.noise.model import EPSILON
from torchpr.operators.gram import Map
from torchpr.parts.adjoints import probe
from torchpr.parts.nonlinear import linearized
from torchpr.parts.slices import Slices, leading_slices, transmission
from torchpr.problem.depth import depth_penalty
from torchpr.problem.problem import Pointwise, Problem
from torchpr.tensors import complex_dtype, divide

_POWER_STEPS, _POWER_MARGIN = 8, 1.2  # so few steps fall short of the top eigenvalue by this
_NUDGE = 3e-3  # of x, in a finite difference: far above rounding, and too little to bend the field


@dataclass(kw_only=True)
class NonlinearProblem(Problem):
    """Find x with |field(x)|² = b. `gradient`, `back_project` and `precondition` work as ever."""

    curvature: Tensor | None = None  # JᴴJ at the start over the `metric`, for each item

    @property
    def slices(self) -> Slices | None:
        """The operator's first map, if that is a stack of slices and the rest is linear."""
        return leading_slices(self.linear.maps)

    def field(self, x: Tensor) -> Tensor:
        return self._scaled_down(self._per_operator(self.linear.field, self._as_given(x)))

    def linearize(self, x: Tensor) -> tuple[Tensor, Map]:
        u, back = self._linearized(x)
        return u, lambda v: self._shortened(x, u, back(self.recorded(v)))

    def tangent(self, x: Tensor) -> tuple[Tensor, Map, Map]:
        u, back = self._linearized(x)
        return u, partial(self._change, x, u), lambda v: back(self.recorded(v))

    def weighted(self, x: Tensor, w: Tensor) -> Tensor:
        return self.weighted_by(x, lambda a: w)

    def weighted_by(self, x: Tensor, weights: Map) -> Tensor:
        u, back = self._linearized(x)
        return back(self._on_field(weights(self.intensity(u))) * u)

    def gradient(self, x: Tensor, eps: Tensor | float = EPSILON) -> Tensor:
        return self._pull(x, lambda u, a: self.slope(a, eps), 2.0)

    def back_project(self, x: Tensor, factor: Pointwise | Weighting) -> Tensor:
        if not isinstance(factor, Weighting):
            return self._pull(x, lambda u, a: factor(u, self.b), 1.0)
        steepness = (1 if factor.roots else 2) / (factor.predicted + factor.measured + factor.floor)
        return self._pull(x, lambda u, a: self.misfit(a, factor), steepness)

    def precondition(self, z: Tensor) -> Tensor:
        return divide(super().precondition(z), self._curvature())

    def move(
        self, *terms: tuple[Any, Tensor], length: Any = None, gradient: Tensor | None = None
    ) -> Tensor:
        step = [] if gradient is None else [(-length, self.precondition(gradient))]
        return super().move(*terms, *step)

    def energy(self, x: Tensor) -> Tensor:
        return self._curvature() * super().energy(x)

    def gain(self) -> Tensor:
        return self._curvature() * super().gain()

    def light_for_items(self, t: Tensor) -> Tensor:
        return self._curvature() * self.for_items(t)

    def start_at(self, x: Tensor) -> None:
        self.curvature = self.growth(x).mean(tuple(range(1, x.ndim)), keepdim=True)

    def growth(self, x: Tensor) -> Tensor:
        """A factor on the `metric` that makes it a bound on JᴴJ at x."""
        if self.slices is not None:
            return transmission(self._as_given(x))
        _, there, back = self.tangent(x)
        v = probe(tuple(x.shape[1:]), x).expand_as(x)
        for _ in range(_POWER_STEPS):
            v = Problem.precondition(self, back(there(divide(v, self._size(v)))))
        return _POWER_MARGIN * self._size(v)

    def take(self, keep: Tensor) -> "NonlinearProblem":
        part: Any = super().take(keep)
        return part if self.curvature is None else replace(part, curvature=self.curvature[keep])

    def _pull(self, x: Tensor, weigh: Callable[[Tensor, Tensor], Tensor], steepness: Any) -> Tensor:
        """Jᴴ(w·u) for the weights of u and its frames, which rise by `steepness` with |u|."""
        u, back = self._linearized(x)
        a = self.intensity(u)
        slope = back(self._on_field(weigh(u, a)) * u)
        if self.slices is not None and (strength := self.slices.regularization):
            misfit = (sqrt(self.noise.expected(a, self)) - sqrt(self.b)).square()
            weight, contrast = depth_penalty(x, self._typical(misfit), self.gain(), strength)
            slope = slope + steepness * weight * contrast
        return self._shortened(x, u, slope)

    def _shortened(self, x: Tensor, u: Tensor, slope: Tensor) -> Tensor:
        if self.slices is not None:
            return slope * divide(self._curvature(), self.growth(x))
        step = self.precondition(slope)
        step = divide(step, self._size(step))
        change = abs2(self._change(x, u, step))
        seen = self.mean(self.detect(change)) * self.count
        return slope / divide(seen, self.energy(step)).clamp_min(1)

    def _change(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """Jv, by a finite difference from the field u of x."""
        size = self._size(x)
        size = torch.where(size > 0, size, divide(1.0, self.scale))
        length = _NUDGE * divide(size, self._size(v))
        return divide(self.field(x + length * v) - u, self.like_b(length))

    def _linearized(self, x: Tensor) -> tuple[Tensor, Map]:
        """The field, and the adjoint of the Jacobian, which is the same in any units."""
        adjoints = []

        def there(x: Tensor) -> Tensor:
            u, adjoint = linearized(self.linear.maps, x)
            adjoints.append(adjoint)
            return u

        def back(u: Tensor) -> Tensor:
            z = self._per_operator(adjoints[0], u)
            return z.real if self.real else z

        return self._scaled_down(self._per_operator(there, self._as_given(x))), back

    def _as_given(self, x: Tensor) -> Tensor:
        return (x * self.scale).to(complex_dtype(x.dtype))

    def _scaled_down(self, u: Tensor) -> Tensor:
        return u * self.like_b(divide(1.0, self.scale))

    def _curvature(self) -> Tensor:
        return torch.ones_like(self.scale) if self.curvature is None else self.curvature

    def _size(self, x: Tensor) -> Tensor:
        """The root mean square of each item."""
        return sqrt(abs2(x).mean(tuple(range(1, x.ndim)), keepdim=True))
