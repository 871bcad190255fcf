"""The ways into the fused pass: straight, through autograd, or through the dispatcher."""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpr.kernels import native, plain
from torchpr.kernels.backward import DIFFERENTIABLE, INPUTS, gradients
from torchpr.kernels.eager import is_bare, operator_works
from torchpr.kernels.optics import Optics, check
from torchpr.kernels.paths import compute
from torchpr.kernels.plain import Sweep
from torchpr.kernels.registered import call_operator
from torchpr.kernels.weighting import Weighting


def sweep(
    optics: Optics,
    x: Tensor,
    b: Tensor,
    weighting: Weighting | None,
    *,
    valid: Tensor | None = None,
    background: Tensor | None = None,
    want: Collection[str] = ("x",),
) -> Sweep:
    """Take x to the detector, weigh the field there, and take it back: see `Sweep`.

    `x`, `intensity` and `misfit` are differentiable. Their graph keeps the inputs and no field.

    Args:
        optics: The linear map A.
        x: Complex, (items, rows, columns).
        b: (items, frames, height, width).
        weighting: The weight as a function of both intensities, or None if b is the weight.
        valid: Ones and zeros, (items or 1, frames or 1, height, width).
        background: Added to the intensity; shaped like `valid`.
        want: The names of the results to compute.
    """
    arguments = (optics, x, b, weighting, valid, background, None, want)
    if not operator_works():
        return plain.sweep(*arguments)
    # The dispatcher costs as much as a frame, so it is left out where it has nothing to do.
    constants = (0.0, 0.0, 0.0) if weighting is None else weighting[:3]
    inputs = (x, optics.masks, optics.filter, background, b, *constants)
    values = (*inputs, valid, optics.rows, optics.columns)
    if is_bare(*values):
        return compute(*arguments)
    if not is_bare(*values, graph=True):
        return call_operator(*arguments)
    return Sweep(**dict(zip(want, _Direct.apply(arguments, *inputs), strict=True)))


def field(optics: Optics, x: Tensor, frames: Sequence[int]) -> Tensor:
    """Ax, as (items, frames, modes, height, width), for `frames` = (frames, height, width)."""
    if not runs_alone(optics, x, frames):
        return plain.field(optics, x, frames)
    check(optics, x.shape, (len(x), *frames), x=x)
    return native.field(optics, x, frames)


def adjoint(optics: Optics, u: Tensor, image: Sequence[int]) -> Tensor:
    """Aᴴu, as (items, *image)."""
    if not runs_alone(optics, u, u.shape):
        return plain.adjoint(optics, u, image)
    check(optics, (len(u), *image), (*u.shape[:2], *u.shape[3:]), field=u)
    return native.adjoint(optics, u, image)


def runs_alone(optics: Optics, t: Tensor, frames: Sequence[int]) -> bool:
    """Whether the kernel applies A or Aᴴ alone to t, as it does without a filter or a graph."""
    alone = optics.filter is None and t.dtype == torch.complex64 and is_bare(t, *optics)
    return alone and t.numel() > 0 and native.serves(optics, frames)


class _Direct(torch.autograd.Function):
    """The operator's forward and backward pass, without the dispatcher."""

    @staticmethod
    def forward(ctx: Any, arguments: Any, *inputs: Any) -> tuple[Tensor, ...]:
        optics, _, _, weighting, valid, _, _, want = arguments
        results = compute(*arguments)
        ctx.save_for_backward(valid, *(t if isinstance(t, Tensor) else None for t in inputs))
        ctx.numbers = [None if isinstance(t, Tensor) else t for t in inputs]
        ctx.settings = optics._replace(masks=None, filter=None), weighting and weighting[3:], want
        ctx.set_materialize_grads(False)
        outputs = {name: getattr(results, name) for name in want}
        ctx.mark_non_differentiable(*(outputs[n] for n in want if n not in DIFFERENTIABLE))
        return tuple(outputs.values())

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        (valid, *saved), (optics, rest, want) = ctx.saved_tensors, ctx.settings
        inputs = [n if t is None else t for t, n in zip(saved, ctx.numbers, strict=True)]
        x, masks, filter, background, b, *constants = inputs
        optics = optics._replace(masks=masks, filter=filter)
        weighting, needs = rest and Weighting(*constants, *rest), ctx.needs_input_grad[1:]
        wanted = zip(INPUTS, (*needs[:5], any(needs[5:])), strict=True)
        arguments = (optics, x, b, weighting, valid, background, None, want)
        total = gradients(arguments, grads, [name for name, need in wanted if need], call_operator)
        found = [total.get(name) for name in INPUTS[:5]] + [None] * 3
        for k, c in enumerate(constants):
            if needs[5 + k] and "constants" in total:
                each = total["constants"][:, k]
                found[5 + k] = (each if c.numel() > 1 else each.sum()).reshape(c.shape)
        return None, *found
