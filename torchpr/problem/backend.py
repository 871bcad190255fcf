"""Applying a problem's operator: by the fused kernel where it can, and otherwise by PyTorch."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpr import kernels
from torchpr.functional import abs2
from torchpr.kernels import native
from torchpr.kernels.eager import is_bare
from torchpr.noise.model import Model
from torchpr.operators.base import LinearMap
from torchpr.operators.gram import Map, Metric
from torchpr.operators.passes import KernelForm
from torchpr.parts.maps import adjoint_of_all, apply_all
from torchpr.problem.units import Units
from torchpr.tensors import complex_dtype, divide


@dataclass(kw_only=True)
class Backend(Units):
    """A, Aᴴ, AᴴA and the detector, for the items that are left."""

    linear: LinearMap  # the operator as it was when the problem was posed, or last refreshed
    metric: Metric
    background: Tensor | None  # the operator's, scaled as b is
    noise: Model

    @property
    def pure(self) -> bool:
        """Whether the detector sees |u|² and no more: no modes, no D and no background."""
        if self.op._mode_axis or self.linear.detector is not None or self.background is not None:
            return False
        return self.noise.stray_light(self) is None

    @property
    def stray_light(self) -> Tensor | None:
        """The operator's background plus the noise model's, or None if neither has one."""
        ours, theirs = self.background, self.noise.stray_light(self)
        return theirs if ours is None else ours if theirs is None else ours + theirs

    @property
    def weighs_in_kernel(self) -> bool:
        """Whether one fused pass can compare the field with b: most detectors come between."""
        form = self.linear.fused
        return form is not None and (self.linear.detector is None or form.bins)

    @property
    def is_native(self) -> bool:
        """Whether the C kernel takes this problem."""
        form = self.linear.fused
        if form is None or torch.compiler.is_compiling() or self.b.dtype != torch.float32:
            return False
        return native.serves(form.optics, form.frames)

    def field(self, x: Tensor) -> Tensor:
        """Ax."""
        x = x if self.linear.takes_real else x.to(complex_dtype(x.dtype))
        return self._per_operator(self.linear.field, x)

    def adjoint(self, u: Tensor) -> Tensor:
        """Aᴴu, or its real part for a real signal.

        With a detector D, each pixel of u counts as much as it is recorded: this is Aᴴ(Dᵀ1·u), and
        AᴴA stands for Aᴴ·diag(Dᵀ1)·A throughout.
        """
        return self._unweighted_adjoint(self.recorded(u))

    def linearize(self, x: Tensor) -> tuple[Tensor, Map]:
        """The field of x and `adjoint`; for a nonlinear operator, that of its Jacobian at x."""
        return self.field(x), self.adjoint

    def tangent(self, x: Tensor) -> tuple[Tensor, Map, Map]:
        """The field of x, the Jacobian there as a map, and its adjoint."""
        return self.field(x), self.field, self.adjoint

    def start_at(self, x: Tensor) -> None:
        """Take note of the start, on which the preconditioner of a nonlinear operator depends."""

    def intensity(self, u: Tensor) -> Tensor:
        """What the detector would record of the field u: `detect(|u|²)`, plus any background."""
        return self._with_stray_light(self.detect(abs2(u)))

    def dark_frames(self) -> Tensor:
        """What it would record with no light from the sample, in the shape of b."""
        return self._with_stray_light(torch.zeros_like(self.b))

    def recorded(self, u: Tensor) -> Tensor:
        """Dᵀ1·u: each pixel of the field, times the share of its light that the detector gets."""
        detector = self.linear.detector
        return u if detector is None else self._on_frames(detector.efficiency.mul, u)

    def detect(self, t: Tensor) -> Tensor:
        """From the shape of the field to that of b: the sum over any modes, then the detector."""
        t = t.sum(1, keepdim=True) if self.op._mode_axis else t
        detector = self.linear.detector
        return t if detector is None else self._on_frames(partial(_by_parts, detector.apply), t)

    def spread(self, w: Tensor) -> Tensor:
        """From the shape of b to the field's: each pixel gets the mean of w where it is recorded.

        So `adjoint(spread(w) * u)` is the gradient of a loss whose slope by the frames is w.
        """
        if (detector := self.linear.detector) is None:
            return w

        def mean(w: Tensor) -> Tensor:
            return divide(_by_parts(detector.transpose, w), detector.efficiency)

        return self._on_frames(mean, w.expand_as(self.b))

    def predict(self, x: Tensor) -> Tensor:
        """What the detector would record of x: `intensity(field(x))`, without keeping the field."""
        if self.linear.fused is None:
            return self.intensity(self.field(x))
        if self.weighs_in_kernel:
            return self._sweep(x, self.b, None, "intensity").reshape(self.b.shape)
        blank = self.b.new_empty(self._intensity_shape())
        return self._recorded_frames(self._sweep(x, blank, None, "intensity"))

    def weighted(self, x: Tensor, w: Tensor) -> Tensor:
        """Aᴴ(w·Ax) over the valid pixels, for real weights in the shape of b."""
        if self.linear.fused is None:
            return self._weighted_adjoint(w, self.field(x))
        w = w.expand_as(self.b) if self.weighs_in_kernel else self._on_field(w)
        return self._sweep(x, w, None, "x")

    def weighted_by(self, x: Tensor, weights: Map) -> Tensor:
        """`weighted`, for weights that are any function of the predicted frames."""
        form = self.linear.fused
        if form is None or not self.is_native:
            u = self.field(x)
            return self._weighted_adjoint(weights(self.intensity(u)), u)
        if form.bins or form.optics.hop or not is_bare(x, *form.optics):  # two sweeps, no field
            return self.weighted(x, weights(self.predict(x)))

        def weigh(a: Tensor) -> Tensor:
            w = self._on_field(weights(self._recorded_frames(a)))
            return w.expand(self._intensity_shape()).reshape(a.shape)

        image = self._image(form, x.to(complex_dtype(x.dtype)))
        z = self._signal(form, kernels.interrupted(self._optics(form), image, form.frames, weigh))
        return z.real if self.real else z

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

    def for_items(self, t: Tensor) -> Tensor:
        """A real tensor of the operator's that broadcasts against x, for each item."""
        ones = self.b.new_ones(len(self.b), *self.op.signal_shape)
        return self._per_operator(lambda ones: ones * t.to(ones.dtype), ones)

    def light_for_items(self, t: Tensor) -> Tensor:
        """The same for the diagonal of `linear.gram()`."""
        return self.for_items(t)

    def refresh(self) -> None:
        """Take in a change to the operator's tensors. AᴴA stays as it was."""
        self.linear = self.op._model()
        self.background = self.scaled(self.op.detector_background())

    def _sweep(
        self, x: Tensor, b: Tensor, weighting: kernels.Weighting | None, want: str
    ) -> Tensor:
        """One of the results of `kernels.sweep`, for a problem whose operator has a fused form.

        Unless it `weighs_in_kernel`, b has the shape of the field's frames, and is taken as it is.
        """
        form = self.linear.fused
        assert form is not None
        shape = (b.shape[0], *form.frames)

        def framed(t: Tensor | None) -> Tensor | None:
            if t is None or not self.weighs_in_kernel:
                return None
            return t if t.shape == shape else t.expand_as(b).reshape(shape)

        valid = framed(self.valid)
        if form.share is not None and want == "x":
            valid = form.share.to(b.dtype).expand(shape) if valid is None else form.share * valid
        results = kernels.sweep(
            self._optics(form),
            self._image(form, x.real if form.optics.hop else x.to(complex_dtype(x.dtype))),
            b if b.shape == shape else b.reshape(shape),
            weighting,
            valid=valid,
            background=framed(self.stray_light),
            want=(want,),
        )
        if want != "x":
            return getattr(results, want)
        z = self._signal(form, results.x)
        return z.real if self.real else z

    def _weighted_adjoint(self, w: Tensor, u: Tensor) -> Tensor:
        """Aᴴ(Dᵀw·u) over the valid pixels."""
        return self._unweighted_adjoint(self._on_field(w) * u)

    def _unweighted_adjoint(self, u: Tensor) -> Tensor:
        z = self._per_operator(self.linear.adjoint, u)
        return z.real if self.real else z

    def _intensity_shape(self) -> tuple[int, ...]:
        """Of |u|² summed over the modes, which keep an axis of size 1."""
        return (*self.b.shape[: 1 + len(self.op._mode_axis)], *self.op._intensity_shape())

    def _recorded_frames(self, a: Tensor) -> Tensor:
        """What the detector makes of the kernel's intensities."""
        a, detector = a.reshape(self._intensity_shape()), self.linear.detector
        return self._with_stray_light(a if detector is None else self._on_frames(detector.apply, a))

    def _on_field(self, w: Tensor) -> Tensor:
        """Dᵀw over the valid pixels."""
        w, detector = self.masked(w), self.linear.detector
        return w if detector is None else self._on_frames(detector.transpose, w.expand_as(self.b))

    def _on_frames(self, function: Map, t: Tensor) -> Tensor:
        """Apply a function of the detector's, which knows of no modes, to each of them."""
        if not self.op._mode_axis:
            return self._per_operator(function, t)
        return torch.stack([self._per_operator(function, mode) for mode in t.unbind(1)], 1)

    def _with_stray_light(self, a: Tensor) -> Tensor:
        return a if (background := self.stray_light) is None else a + background

    def _image(self, form: KernelForm, x: Tensor) -> Tensor:
        """What the kernel sees of x."""
        return self._per_operator(partial(apply_all, form.before), x) if form.before else x

    def _signal(self, form: KernelForm, image: Tensor) -> Tensor:
        """The adjoint of that."""
        back = partial(adjoint_of_all, form.before)
        return self._per_operator(back, image) if form.before else image

    def _optics(self, form: KernelForm) -> kernels.Optics:
        """The optics, with a set of masks for each of the problem's items if they differ."""
        if not self.op.batch_shape:
            return form.optics
        masks, batch = form.optics.masks, self.filled_batch
        if len(masks) == math.prod(batch) and self.ids is None:
            return form.optics
        owners = torch.arange(len(masks), device=masks.device).view(self.op.batch_shape)
        owners = owners.expand(batch).flatten()
        return form.optics._replace(masks=masks[owners if self.ids is None else owners[self.ids]])

    def _per_operator(self, function: Map, t: Tensor) -> Tensor:
        return self.in_batch(function, t) if self.op.batch_shape else function(t)


def _by_parts(function: Map, t: Tensor) -> Tensor:
    """A real linear map, applied to a real or a complex tensor."""
    return torch.complex(function(t.real), function(t.imag)) if t.is_complex() else function(t)
