"""One batch of phase retrieval problems, in the form that every method works on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from torchpr import kernels
from torchpr.functional import abs2, sgn, sqrt
from torchpr.kernels import Weighting
from torchpr.operators.base import LinearMap, Operator
from torchpr.operators.gram import Map, Metric
from torchpr.problem import fused
from torchpr.problem.statistics import MEDIAN_CHI2, median
from torchpr.problem.validation import Unseen
from torchpr.tensors import complex_dtype, cut_to, divide, inner

Pointwise = Callable[[Tensor, Tensor], Tensor]

EPSILON = 1e-3  # of the mean intensity: keeps the weights of dark pixels finite


class Likelihood(Protocol):
    """What a problem asks of its noise model; `NoiseModel` describes each member."""

    signed: bool
    robust: bool
    plain: bool
    condition: float
    background: Tensor | None

    def misfit(self, problem: "Problem", a: Tensor, eps: Tensor | float) -> Tensor: ...

    def weighting(self, problem: "Problem", eps: Tensor | float) -> Weighting | None: ...

    def variance(self, problem: "Problem", a: Tensor) -> Tensor | None: ...

    def expected(self, problem: "Problem", a: Tensor) -> Tensor: ...

    def target(self, problem: "Problem", a: Tensor) -> Tensor: ...

    def take(self, keep: Tensor) -> "Likelihood": ...


@dataclass
class Problem:
    """Find x with |Ax|² = b: what a solver's `step` is given. Solvers make it; you only use it.

    Items lie along one flat batch axis, and each is scaled so that its b has mean 1, which frees
    a method from units. A number for each item has shape (items, 1, …, 1), so that it broadcasts
    against x. During `solve`, items leave the batch as they end.

    Attributes:
        op: The operator.
        b: The intensities, (items, *op.measurement_shape), and 0 outside `valid`. If the field
            has an axis of modes, b has it too, with size 1.
        valid: Ones and zeros in the shape of b, or None if every pixel counts.
        count: The valid measurements of each item.
        scale: The user's x over this problem's, for each item; 0 for a dark frame.
        real: Whether x is real.
        noise: The noise model.

    Example:
        >>> op, x = pr.GaussianMatrix(64, 8), torch.randn(3, 8)
        >>> problem, start = pr.AlternatingGradient(op).prepare(op(x), x0=x)
        >>> torch.allclose(problem.intensity(problem.field(start)), problem.b, atol=1e-4)
        True
    """

    op: Operator
    linear: LinearMap  # the operator as it was when the problem was posed, or last refreshed
    b: Tensor
    valid: Tensor | None
    count: Tensor
    scale: Tensor
    background: Tensor | None  # the operator's, scaled as b is
    noise: Likelihood
    metric: Metric
    gauge: Tensor  # the weights of the phase rule
    real: bool
    regularized: bool  # a prior has a say in x
    structured: bool | Tensor  # the operator is not random
    batch_shape: torch.Size  # the user's batch axes; an empty one holds a dark item here
    ids: Tensor | None = None  # where our items are in the user's batch, if some are left out
    parameters: int | None = None  # that the method fits, if it does not fit all of x
    unseen: Unseen | None = None  # the pixels that are kept out of b, for validation

    @property
    def ndim(self) -> int:
        """Axes of one signal."""
        return len(self.op.signal_shape)

    @property
    def dtype(self) -> torch.dtype:
        """The type of x."""
        return self.b.dtype if self.real else complex_dtype(self.b.dtype)

    @property
    def unknowns(self) -> int:
        """Real numbers to be found for one item."""
        return self.parameters or self.op.signal_shape.numel() * (1 if self.real else 2)

    @property
    def pure(self) -> bool:
        """Whether the detector sees |u|² and no more: there are no modes and no background."""
        return not self.op._mode_axis and self.background is None and self.noise.background is None

    @property
    def stray_light(self) -> Tensor | None:
        """The operator's background plus the noise model's, or None if neither has one."""
        ours, theirs = self.background, self.noise.background
        return theirs if ours is None else ours if theirs is None else ours + theirs

    @property
    def validates(self) -> bool:
        """Whether some pixels are kept out of the fit, to judge it by."""
        return self.unseen is not None

    def field(self, x: Tensor) -> Tensor:
        """Ax."""
        if (u := fused.field(self, x)) is not None:
            return u
        return self._per_operator(self.linear.field, x.to(complex_dtype(x.dtype)))

    def adjoint(self, u: Tensor) -> Tensor:
        """Aᴴu, or its real part for a real signal."""
        if (z := fused.adjoint(self, u)) is None:
            z = self._per_operator(self.linear.adjoint, u)
        return z.real if self.real else z

    def intensity(self, u: Tensor) -> Tensor:
        """What the detector would record of the field u: |u|², over all modes, plus background."""
        a = abs2(u).sum(1, keepdim=True) if self.op._mode_axis else abs2(u)
        return a if (background := self.stray_light) is None else a + background

    def target(self, u: Tensor) -> Tensor:
        """The intensities to move u towards: b, or what a camera's likelihood makes of it."""
        return self.b if self.noise.plain else self.noise.target(self, self.intensity(u))

    def precondition(self, z: Tensor) -> Tensor:
        """(AᴴA)⁻¹z."""
        if self.metric.inverse is not None:
            return kernels.combine((1.0, z, self.metric.inverse))
        return self._per_operator(self.metric.solve, z)

    def move(
        self, *terms: tuple[Any, Tensor], length: Any = None, gradient: Tensor | None = None
    ) -> Tensor:
        """Σ share·x − length·(AᴴA)⁻¹gradient for pairs (share, x), in one pass over memory.

        Shares and the length are numbers, or one for each item.
        """
        if gradient is None:
            return kernels.combine(*terms)
        inverse = self.metric.inverse
        slope = self.precondition(gradient) if inverse is None else gradient
        return kernels.combine(*terms, (-length, slope, inverse), forget_last=True)

    def energy(self, x: Tensor) -> Tensor:
        """‖Ax‖² for each item, found without applying A."""
        if self.metric.diagonal is not None and x.ndim == self.ndim + 1:
            return kernels.energy(x, self.metric.diagonal)
        return self._per_operator(self.metric.energy, x)

    def gain(self) -> Tensor:
        """trace(AᴴA)/d for each item."""
        return self._per_operator(lambda ones: ones * self.metric.mean, torch.ones_like(self.scale))

    def predict(self, x: Tensor) -> Tensor:
        """What the detector would record of x: `intensity(field(x))`, without keeping the field."""
        if self.linear.fused is None:
            return self.intensity(self.field(x))
        return fused.sweep(self, x, self.b, None, "intensity").reshape(self.b.shape)

    def weighted(self, x: Tensor, w: Tensor) -> Tensor:
        """Aᴴ(w·Ax) over the valid pixels, for real weights in the shape of b."""
        if self.linear.fused is None:
            return self.adjoint(self.masked(w) * self.field(x))
        return fused.sweep(self, x, w.expand_as(self.b), None, "x")

    def back_project(self, x: Tensor, factor: Pointwise | Weighting) -> Tensor:
        """Aᴴ(factor·u) over the valid pixels, for u = Ax.

        The factor is a real, pointwise function of u and b; or a `Weighting` of the intensity and
        b, which the fused kernel applies on its way and whose graph keeps no field.
        """
        if isinstance(factor, Weighting) and not self.noise.plain:
            a = self.predict(x)
            return self.weighted(x, factor(a, self.noise.target(self, a)))
        if isinstance(factor, Weighting) and self.linear.fused is not None:
            return fused.sweep(self, x, self.b, factor, "x")
        u = self.field(x)
        w = factor(self.intensity(u) if isinstance(factor, Weighting) else u, self.b)
        return self.adjoint(self.masked(w) * u)

    def gradient(self, x: Tensor, eps: Tensor | float = EPSILON) -> Tensor:
        """Aᴴ(w·(|u|² − b)·u) for u = Ax, with the weights w of the solver's `noise`."""
        if (weighting := self.noise.weighting(self, eps)) is not None:
            return self.back_project(x, weighting)
        if fused.is_native(self):  # two of its passes cost less than one of PyTorch's
            return self.weighted(x, self.noise.misfit(self, self.predict(x), eps))
        return self.back_project(x, lambda u, _: self.noise.misfit(self, self.intensity(u), eps))

    def masked(self, u: Tensor) -> Tensor:
        """u, with 0 outside the valid pixels."""
        return u if self.valid is None else u * self.valid

    def project(self, u: Tensor) -> Tensor:
        """The field nearest to u that has the measured intensities."""
        if self.pure:
            fitted = sqrt(self.target(u)) * sgn(u)
        else:
            fitted = divide(sqrt(self.target(u)), sqrt(self.intensity(u))) * u
        return fitted if self.valid is None else torch.where(self.valid > 0, fitted, u)

    def mean(self, t: Tensor) -> Tensor:
        """The mean over each item's valid pixels of a tensor in the shape of b."""
        return self.masked(t).flatten(1).sum(1).view_as(self.count) / self.count

    def for_items(self, t: Tensor) -> Tensor:
        """A real tensor of the operator's that broadcasts against x, for each item."""
        ones = self.b.new_ones(len(self.b), *self.op.signal_shape)
        return self._per_operator(lambda ones: ones * t.to(ones.dtype), ones)

    def like_b(self, t: Tensor) -> Tensor:
        """A number for each item, shaped to broadcast against b and the field."""
        return t.reshape(-1, *[1] * (self.b.ndim - 1))

    def dot(self, x: Tensor, y: Tensor) -> Tensor:
        """Re⟨x, y⟩ for each item."""
        return kernels.dot(x, y) if x.ndim == self.ndim + 1 else inner(x, y, self.ndim)

    def distance(self, x: Tensor, y: Tensor) -> Tensor:
        """‖x − y‖/‖x‖ for each item, with y turned to the phase of x."""
        size, difference = self.dot(x, x), kernels.combine((1.0, x), (-self.phase_between(y, x), y))
        return (self.dot(difference, difference) / torch.where(size > 0, size, 1)).sqrt()

    def phase_between(self, y: Tensor, x: Tensor) -> Tensor:
        """The global phase factor that brings y nearest to x, for each item."""
        return _phase(kernels.overlap(y, x))

    def turn(self, y: Tensor, x: Tensor) -> Tensor:
        """y, turned by the global phase that brings it nearest to x."""
        return y * self.phase_between(y, x)

    @torch.no_grad()
    def residual(self, x: Tensor) -> Tensor:
        """‖|Ax| − √b‖/‖√b‖ over the valid pixels; from the median misfit under robust noise."""
        if (squared := fused.squared_residual(self, x)) is not None:
            return squared.sqrt()
        return self.residual_of_intensity(self.predict(x))

    @torch.no_grad()
    def residual_of(self, u: Tensor) -> Tensor:
        """The same, given the field u = Ax."""
        return self.residual_of_intensity(self.intensity(u))

    @torch.no_grad()
    def residual_of_intensity(self, a: Tensor) -> Tensor:
        """The same, given the predicted intensities."""
        a = self.noise.expected(self, a)
        misfit = (a.sqrt() - self.b.clamp_min(0).sqrt()).square()
        if self.noise.robust:
            return (median(misfit, self.valid).view_as(self.count) / MEDIAN_CHI2).sqrt()
        return self.mean(misfit).sqrt()

    @torch.no_grad()
    def validation_residual(self, x: Tensor) -> Tensor | None:
        """The residual of the pixels that were left out of the fit, if any were."""
        if self.unseen is None:
            return None
        a = self.noise.expected(self, self.predict(x))
        return self.unseen.residual(a, robust=self.noise.robust)

    def sample(self) -> "Problem":
        """As much of the problem as is held in memory: all, unless it is a scan in batches."""
        return self

    def shot_noise(self, x: Tensor) -> Tensor:
        """Variance over mean of the shot noise that would leave the misfit of x, for each item."""
        misfit = sqrt(self.predict(x)) - sqrt(self.b)
        return 4 * self.mean(misfit.square()) + torch.finfo(self.b.dtype).eps ** 2

    def fix_phase(self, x: Tensor) -> Tensor:
        """Turn each item so that its sum, weighted by `gauge`, is real and positive."""
        return x * _phase((self.gauge * x).sum(tuple(range(1, x.ndim)), keepdim=True).conj())

    def export(self, x: Tensor) -> Tensor:
        """x in the user's units and batch shape, with its phase fixed."""
        return self.unflatten(self.fix_phase(x) * self.scale)

    def unflatten(self, t: Tensor) -> Tensor:
        """t, with the user's batch axes in place of the axis of items."""
        return cut_to(t.reshape(self._batch + t.shape[1:]), self.batch_shape)

    def in_user_terms(self, function: Map, x: Tensor) -> Tensor:
        """Apply a function that expects x in the user's units and batch shape."""
        return self._in_batch(function, x * self.scale) / torch.where(self.scale > 0, self.scale, 1)

    def refresh(self) -> None:
        """Take in a change to the operator's tensors. AᴴA stays as it was."""
        self.linear = self.op.freeze()
        self.background = self.scaled(self.op.detector_background())

    def scaled(self, intensity: Tensor | None) -> Tensor | None:
        """An intensity in the user's units, for each item in this problem's."""
        if intensity is None:
            return None
        scale = self.like_b(self.scale)
        return divide(divide(intensity, scale), scale)

    def take(self, keep: Tensor) -> "Problem":
        """The problem for the items at positions `keep`."""
        return replace(
            self,
            b=self.b[keep],
            valid=None if self.valid is None else self.valid[keep],
            count=self.count[keep],
            scale=self.scale[keep],
            background=None if self.background is None else self.background[keep],
            noise=self.noise.take(keep),
            unseen=None if self.unseen is None else self.unseen.take(keep),
            ids=keep if self.ids is None else self.ids[keep],
        )

    @property
    def _batch(self) -> tuple[int, ...]:
        return tuple(size or 1 for size in self.batch_shape)

    def _per_operator(self, function: Map, t: Tensor) -> Tensor:
        return self._in_batch(function, t) if self.op.batch_shape else function(t)

    def _in_batch(self, function: Map, t: Tensor) -> Tensor:
        """Apply a function to the user's whole batch, with zeros for the items left out."""
        items = math.prod(self._batch)
        if self.ids is not None:
            t = t.new_zeros(items, *t.shape[1:]).index_copy(0, self.ids, t)
        t = function(t.reshape(self._batch + t.shape[1:]))
        t = t.reshape(items, *t.shape[len(self.batch_shape) :])
        return t if self.ids is None else t[self.ids]


def _phase(z: Tensor) -> Tensor:
    """z/|z| for a z of any size."""
    if not torch.is_grad_enabled() and not torch.compiler.is_compiling():  # the same, in four calls
        return torch.where(z.abs() > torch.finfo(z.dtype).tiny, z.sgn(), 1)
    size = z.detach().abs()
    return sgn(z / torch.where(size > torch.finfo(size.dtype).tiny, size, torch.inf))
