"""The sweep as a `torch.library` operator, with its backward, fake and vmap rules.

An operator takes only tensors, numbers and strings, so the arguments are flattened for it.
"""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpr.kernels.backward import DIFFERENTIABLE, INPUTS, gradients
from torchpr.kernels.optics import Optics
from torchpr.kernels.pairs import is_fusing
from torchpr.kernels.paths import compute
from torchpr.kernels.plain import Sweep
from torchpr.kernels.weighting import Weighting


def call_operator(
    optics: Optics,
    x: Tensor,
    b: Tensor,
    weighting: Weighting | None,
    valid: Tensor | None,
    background: Tensor | None,
    tangent: Tensor | None,
    want: Collection[str],
) -> Sweep:
    constants = None if weighting is None else weighting.constants(b)
    low, high, roots = (weighting or Weighting())[3:]
    results = operator(
        *(x, optics.masks, optics.filter, background, b, constants),
        *(valid, tangent, optics.rows, optics.columns),
        *(optics.shape, optics.offset, optics.inverse, low, high, roots),
        *(is_fusing(), " ".join(want)),
    )
    return Sweep(**dict(zip(want, results, strict=True)))


def _unflatten(flat: Sequence[Any]) -> tuple[Any, ...]:
    x, masks, filter, background, b, constants, valid, tangent, rows, columns = flat[:10]
    shape, offset, inverse, low, high, roots, _, want = flat[10:]
    optics = Optics(masks, tuple(shape), rows, columns, filter, inverse, tuple(offset))
    weighting = None if constants is None else Weighting._make((*constants.T, low, high, roots))
    return optics, x, b, weighting, valid, background, tangent, want.split()


@torch.library.custom_op(
    "torchpr::sweep",
    mutates_args=(),
    schema="(Tensor x, Tensor masks, Tensor? filter, Tensor? background, Tensor b, "
    "Tensor? constants, Tensor? valid, Tensor? tangent, Tensor? rows, Tensor? columns, "
    "SymInt[] shape, SymInt[] offset, bool inverse, float low, float high, bool roots, "
    "bool compiled, str want) -> Tensor[]",
)
def operator(*flat: Any) -> list[Tensor]:
    arguments = _unflatten(flat)
    results = compute(*arguments, compiled=flat[-2])
    return [getattr(results, name).contiguous() for name in arguments[-1]]


@operator.register_fake
def _(*flat: Any) -> list[Tensor]:
    inputs = dict(zip(INPUTS, flat, strict=False))
    x, b = inputs["x"], inputs["b"]
    shapes = {name: t.shape for name, t in inputs.items() if t is not None}
    shapes |= {"constants": (b.shape[0], 3), "intensity": b.shape, "misfit": b.shape[:2]}
    return [(x if name in INPUTS[:3] else b).new_empty(shapes[name]) for name in flat[-1].split()]


@operator.register_vmap
def _(info: Any, axes: Sequence[Any], *flat: Any) -> tuple[list[Tensor], list[int]]:
    def entry(k: int) -> list[Any]:
        pairs = zip(flat, axes, strict=True)
        return [t.select(axis, k) if isinstance(axis, int) else t for t, axis in pairs]

    each = [operator(*entry(k)) for k in range(info.batch_size)]
    return [torch.stack(results) for results in zip(*each, strict=True)], [0] * len(each[0])


def _save(ctx: Any, inputs: Sequence[Any], output: list[Tensor]) -> None:
    ctx.save_for_backward(*inputs[:10])
    ctx.settings = inputs[10:]
    ctx.set_materialize_grads(False)
    smooth = DIFFERENTIABLE if inputs[7] is None else ()
    names = inputs[-1].split()
    ctx.mark_non_differentiable(*(t for n, t in zip(names, output, strict=True) if n not in smooth))


def _backward(ctx: Any, grads: list[Tensor | None]) -> tuple[Tensor | None, ...]:
    flat = (*ctx.saved_tensors, *ctx.settings)
    needed = [name for name, need in zip(INPUTS, ctx.needs_input_grad, strict=False) if need]
    total = gradients(_unflatten(flat), grads, needed, call_operator)
    return *(total.get(name) for name in INPUTS), *[None] * (len(flat) - len(INPUTS))


operator.register_autograd(_backward, setup_context=_save)
