"""Applying a problem's operator: by the fused kernel where it can, and otherwise by PyTorch."""

import math
from dataclasses import dataclass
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
from torchpr.operators.kernel_form import KernelForm
from torchpr.parts.maps import adjoint_of_all, apply_all
from torchpr.problem.units import Units
from torchpr.tensors import complex_dtype


@dataclass(kw_only=True)
class Backend(Units):
    """A, Aᴴ, AᴴA and the detector, for the items that are left."""

    linear: LinearMap  # the operator as it was when the problem was posed, or last refreshed
    metric: Metric
    background: Tensor | None  # the operator's, scaled as b is
    noise: Model

    @property
    def pure(self) -> bool:
        """Whether the detector sees |u|² and no more: there are no modes and no background."""
        if self.op._mode_axis or self.background is not None:
            return False
        return self.noise.stray_light(self) is None

    @property
    def stray_light(self) -> Tensor | None:
        """The operator's background plus the noise model's, or None if neither has one."""
        ours, theirs = self.background, self.noise.stray_light(self)
        return theirs if ours is None else ours if theirs is None else ours + theirs

    @property
    def is_native(self) -> bool:
        """Whether the C kernel takes this problem."""
        form = self.linear.fused
        if form is None or torch.compiler.is_compiling() or self.b.dtype != torch.float32:
            return False
        return native.serves(form.optics, form.frames)

    def field(self, x: Tensor) -> Tensor:
        """Ax."""
        x = x.to(complex_dtype(x.dtype))
        if (form := self._form_for_half_sweep(x)) is None:
            return self._per_operator(self.linear.field, x)
        u = kernels.field(self._optics(form), apply_all(form.before, x), form.frames)
        return u.transpose(1, 2).reshape(len(x), *self.op.field_shape)

    def adjoint(self, u: Tensor) -> Tensor:
        """Aᴴu, or its real part for a real signal."""
        if (form := self._form_for_half_sweep(u)) is None or u.shape[1:] != self.op.field_shape:
            z = self._per_operator(self.linear.adjoint, u)
        else:
            u = u.reshape(len(u), -1, *form.frames).transpose(1, 2)
            z = adjoint_of_all(form.before, kernels.adjoint(self._optics(form), u, form.image))
        return z.real if self.real else z

    def intensity(self, u: Tensor) -> Tensor:
        """What the detector would record of the field u: |u|², over all modes, plus background."""
        a = abs2(u).sum(1, keepdim=True) if self.op._mode_axis else abs2(u)
        return a if (background := self.stray_light) is None else a + background

    def predict(self, x: Tensor) -> Tensor:
        """What the detector would record of x: `intensity(field(x))`, without keeping the field."""
        if self.linear.fused is None:
            return self.intensity(self.field(x))
        return self._sweep(x, self.b, None, "intensity").reshape(self.b.shape)

    def weighted(self, x: Tensor, w: Tensor) -> Tensor:
        """Aᴴ(w·Ax) over the valid pixels, for real weights in the shape of b."""
        if self.linear.fused is None:
            return self.adjoint(self.masked(w) * self.field(x))
        return self._sweep(x, w.expand_as(self.b), None, "x")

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

    def refresh(self) -> None:
        """Take in a change to the operator's tensors. AᴴA stays as it was."""
        self.linear = self.op.freeze()
        self.background = self.scaled(self.op.detector_background())

    def _sweep(
        self, x: Tensor, b: Tensor, weighting: kernels.Weighting | None, want: str
    ) -> Tensor:
        """One of the results of `kernels.sweep`, for a problem whose operator has a fused form."""
        form = self.linear.fused
        assert form is not None
        shape = (b.shape[0], *form.frames)

        def framed(t: Tensor | None) -> Tensor | None:
            return t if t is None or t.shape == shape else t.expand_as(b).reshape(shape)

        results = kernels.sweep(
            self._optics(form),
            apply_all(form.before, x if x.is_complex() else x.to(complex_dtype(x.dtype))),
            b if b.shape == shape else b.reshape(shape),
            weighting,
            valid=framed(self.valid),
            background=framed(self.stray_light),
            want=(want,),
        )
        if want != "x":
            return getattr(results, want)
        z = adjoint_of_all(form.before, results.x)
        return z.real if self.real else z

    def _form_for_half_sweep(self, t: Tensor) -> KernelForm | None:
        """The fused form, if the C kernel can apply A or Aᴴ alone to t."""
        form = self.linear.fused
        if form is None or form.optics.filter is not None or not self.is_native:
            return None
        return form if len(t) == len(self.b) and is_bare(t, *form.optics) else None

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
