"""Handing a problem's tensors to the fused pass, in the shapes that it takes."""

import math
from typing import Any, Protocol

import torch
from torch import Tensor

from torchpr import kernels
from torchpr.kernels import native
from torchpr.kernels.eager import is_bare
from torchpr.operators.base import LinearMap, Operator
from torchpr.operators.kernel_form import KernelForm
from torchpr.parts.maps import adjoint_of_all, apply_all
from torchpr.tensors import complex_dtype


class Posed(Protocol):
    """The members of `Problem` that are needed here."""

    op: Operator
    linear: LinearMap
    b: Tensor
    valid: Tensor | None
    count: Tensor
    noise: Any
    real: bool
    batch_shape: torch.Size
    ids: Tensor | None

    @property
    def stray_light(self) -> Tensor | None: ...


def sweep(
    problem: Posed, x: Tensor, b: Tensor, weighting: kernels.Weighting | None, want: str
) -> Tensor:
    """One of the results of `kernels.sweep`, for a problem whose operator has a fused form."""
    form = problem.linear.fused
    assert form is not None
    shape = (b.shape[0], *form.frames)

    def framed(t: Tensor | None) -> Tensor | None:
        return t if t is None or t.shape == shape else t.expand_as(b).reshape(shape)

    results = kernels.sweep(
        _optics(problem, form),
        apply_all(form.before, x if x.is_complex() else x.to(complex_dtype(x.dtype))),
        b if b.shape == shape else b.reshape(shape),
        weighting,
        valid=framed(problem.valid),
        background=framed(problem.stray_light),
        want=(want,),
    )
    if want != "x":
        return getattr(results, want)
    z = adjoint_of_all(form.before, results.x)
    return z.real if problem.real else z


def squared_residual(problem: Posed, x: Tensor) -> Tensor | None:
    """The square of each item's residual, differentiably, if one sweep can give it."""
    if problem.linear.fused is None or problem.noise.robust or not problem.noise.plain:
        return None
    misfit = sweep(problem, x, problem.b, None, "misfit")
    return misfit.sum(1).view_as(problem.count) / problem.count


def field(problem: Posed, x: Tensor) -> Tensor | None:
    """Ax, if the kernel can give it."""
    if (form := _alone(problem, x)) is None:
        return None
    image = apply_all(form.before, x.to(complex_dtype(x.dtype)))
    u = kernels.field(_optics(problem, form), image, form.frames)
    return u.transpose(1, 2).reshape(len(x), *problem.op.field_shape)


def adjoint(problem: Posed, u: Tensor) -> Tensor | None:
    """Aᴴu, if the kernel can give it."""
    if (form := _alone(problem, u)) is None or u.shape[1:] != problem.op.field_shape:
        return None
    u = u.reshape(len(u), -1, *form.frames).transpose(1, 2)
    return adjoint_of_all(form.before, kernels.adjoint(_optics(problem, form), u, form.image))


def is_native(problem: Posed) -> bool:
    """Whether the C kernel takes this problem."""
    form = problem.linear.fused
    if form is None or torch.compiler.is_compiling() or problem.b.dtype != torch.float32:
        return False
    return native.serves(form.optics, form.frames)


def _alone(problem: Posed, t: Tensor) -> KernelForm | None:
    form = problem.linear.fused
    if form is None or form.optics.filter is not None or not is_native(problem):
        return None
    return form if len(t) == len(problem.b) and is_bare(t, *form.optics) else None


def _optics(problem: Posed, form: KernelForm) -> kernels.Optics:
    """The optics, with a set of masks for each of the problem's items if they differ."""
    if not problem.op.batch_shape:
        return form.optics
    masks, batch = form.optics.masks, [size or 1 for size in problem.batch_shape]
    if len(masks) == math.prod(batch) and problem.ids is None:
        return form.optics
    owners = torch.arange(len(masks), device=masks.device).view(problem.op.batch_shape)
    owners = owners.expand(batch).flatten()
    return form.optics._replace(masks=masks[owners if problem.ids is None else owners[problem.ids]])
