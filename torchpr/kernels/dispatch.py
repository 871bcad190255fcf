"""The fused pass as a PyTorch operator, and the choice between the kernel and its plain twin."""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad
from torch.utils._python_dispatch import is_in_torch_dispatch_mode
from torch.utils._pytree import tree_map_only

from torchpr.kernels import native, plain
from torchpr.kernels.optics import Optics, check
from torchpr.kernels.pairs import is_fusing
from torchpr.kernels.plain import Sweep
from torchpr.kernels.weighting import AMPLITUDE, Weighting

_ORDINARY = (Tensor, torch.nn.Parameter)
_DIFFERENTIABLE = ("x", "intensity", "misfit")  # of the results
_INPUTS = ("x", "masks", "filter", "background", "b", "constants")  # that they have gradients for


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
    if not _operator_works():
        return plain.sweep(*arguments)
    # The dispatcher costs as much as a frame, so it is left out where it has nothing to do.
    constants = (0.0, 0.0, 0.0) if weighting is None else weighting[:3]
    inputs = (x, optics.masks, optics.filter, background, b, *constants)
    values = (*inputs, valid, optics.rows, optics.columns)
    if is_bare(*values):
        return _compute(*arguments)
    if not is_bare(*values, graph=True):
        return _call(*arguments)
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


def is_bare(*values: Any, graph: bool = False) -> bool:
    """Whether the tensors among these are plain memory, whose use nothing records or transforms.

    With `graph`, autograd may record it.
    """
    if not is_eager():
        return False
    recording = not graph and torch.is_grad_enabled()
    for t in values:
        if isinstance(t, Tensor) and (
            type(t) not in _ORDINARY
            or (recording and t.requires_grad)
            or not torch._C._has_storage(t)
        ):
            return False
    return True


def is_eager() -> bool:
    """Whether nothing but plain autograd is tracing or transforming the code that runs now."""
    if torch.compiler.is_compiling() or is_in_torch_dispatch_mode() or torch.jit.is_tracing():
        return False
    return forward_ad._current_level < 0 and not torch._C._are_functorch_transforms_active()


def _operator_works() -> bool:
    """A custom operator has no forward mode, and of torch.func's transforms only vmap."""
    if torch.compiler.is_exporting() or torch.jit.is_tracing() or forward_ad._current_level >= 0:
        return False  # an exported program must also load without torchpr
    if torch.compiler.is_compiling():
        return is_fusing()
    transforms = _functorch.get_interpreter_stack() or ()
    return all(each.key() == _functorch.TransformType.Vmap for each in transforms)


def _compute(
    optics: Optics,
    x: Tensor,
    b: Tensor,
    weighting: Weighting | None,
    valid: Tensor | None,
    background: Tensor | None,
    tangent: Tensor | None,
    want: Collection[str],
    compiled: bool = False,
) -> Sweep:
    check(optics, x.shape, b.shape, x=x, b=b, valid=valid, background=background, tangent=tangent)
    for constant in weighting or ():
        if isinstance(constant, Tensor) and (
            constant.numel() not in (1, x.shape[0]) or constant.device != x.device
        ):
            raise ValueError("A weighting takes one number, or one for each item, on x's device.")
    offered = {"x", "masks"} | ({"intensity", "misfit"} if tangent is None else {"b", "constants"})
    optional = {"filter": optics.filter, "background": background}
    offered.update(name for name, t in optional.items() if t is not None)
    if not offered.issuperset(want):
        raise ValueError(f"want takes names from {sorted(offered)} here, not {list(want)}.")
    single = x.dtype == torch.complex64 and b.dtype == torch.float32
    path = _compiled_sweep() if compiled else plain.sweep
    path = native.sweep if single and native.serves(optics, b.shape) else path
    return path(optics, x, b, weighting, valid, background, tangent, want)


@functools.cache
def _compiled_sweep() -> Callable[..., Sweep]:
    """The twin for a compiled graph: compiled once for each direction, and shared by all steps."""
    compiled = torch.compile(plain.sweep)
    # Detaching hides that a tensor is a complex view of reals, which the compiler mishandles.
    return lambda *arguments: compiled(*tree_map_only(Tensor, Tensor.detach, arguments))


def _gradients(
    arguments: Sequence[Any], grads: Sequence[Tensor | None], needed: Sequence[str]
) -> dict[str, Tensor]:
    """The backward pass: another sweep, which works the field out again from x."""
    optics, x, b, weighting, valid, background, _, want = arguments
    incoming, total = dict(zip(want, grads, strict=True)), {}

    def again(grad: Tensor, *arguments: Any) -> Sweep:
        if torch.is_grad_enabled() or _functorch.is_legacy_batchedtensor(grad):
            return plain.sweep(*arguments)  # which can be differentiated once more
        bare = is_bare(grad, x, b, valid, background, *optics)
        return (_compute if bare else _call)(*arguments)

    def add(name: str, share: Tensor) -> None:
        total[name] = total[name] + share if name in total else share

    if (grad := incoming.get("x")) is not None:
        found = again(grad, optics, x, b, weighting, valid, background, grad, needed)
        total = {name: getattr(found, name) for name in needed}
    slopes = []  # by the intensity, as a sweep's b, weighting and valid
    if (grad := incoming.get("intensity")) is not None:
        slopes.append((grad, (grad, None, None)))
    if (grad := incoming.get("misfit")) is not None:
        share = grad[:, :, None, None] * (b.new_ones(b.shape[2:]) if valid is None else valid)
        slopes.append((grad, (b, AMPLITUDE, share)))
        if "b" in needed:
            a = again(grad, optics, x, b, None, None, background, None, ["intensity"]).intensity
            add("b", share * AMPLITUDE(b, a))
    through = [name for name in needed if name in _INPUTS[:4]]
    for grad, slope in slopes if through else ():
        found = again(grad, optics, x, *slope, background, None, through)
        for name in through:
            add(name, getattr(found, name) * (1 if name == "background" else 2))
    return total


class _Direct(torch.autograd.Function):
    """The operator's forward and backward pass, without the dispatcher."""

    @staticmethod
    def forward(ctx: Any, arguments: Any, *inputs: Any) -> tuple[Tensor, ...]:
        optics, _, _, weighting, valid, _, _, want = arguments
        results = _compute(*arguments)
        ctx.save_for_backward(valid, *(t if isinstance(t, Tensor) else None for t in inputs))
        ctx.numbers = [None if isinstance(t, Tensor) else t for t in inputs]
        ctx.settings = optics._replace(masks=None, filter=None), weighting and weighting[3:], want
        ctx.set_materialize_grads(False)
        outputs = {name: getattr(results, name) for name in want}
        ctx.mark_non_differentiable(*(outputs[n] for n in want if n not in _DIFFERENTIABLE))
        return tuple(outputs.values())

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        (valid, *saved), (optics, rest, want) = ctx.saved_tensors, ctx.settings
        inputs = [n if t is None else t for t, n in zip(saved, ctx.numbers, strict=True)]
        x, masks, filter, background, b, *constants = inputs
        optics = optics._replace(masks=masks, filter=filter)
        weighting, needs = rest and Weighting(*constants, *rest), ctx.needs_input_grad[1:]
        wanted = zip(_INPUTS, (*needs[:5], any(needs[5:])), strict=True)
        arguments = (optics, x, b, weighting, valid, background, None, want)
        total = _gradients(arguments, grads, [name for name, need in wanted if need])
        found = [total.get(name) for name in _INPUTS[:5]] + [None] * 3
        for k, c in enumerate(constants):
            if needs[5 + k] and "constants" in total:
                each = total["constants"][:, k]
                found[5 + k] = (each if c.numel() > 1 else each.sum()).reshape(c.shape)
        return None, *found


# An operator takes only tensors, numbers and strings, so the arguments are flattened for it.


def _call(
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
    weighting = None if constants is None else Weighting(*constants.unbind(1), low, high, roots)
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
    results = _compute(*arguments, flat[-2])
    return [getattr(results, name).contiguous() for name in arguments[-1]]


@operator.register_fake
def _(*flat: Any) -> list[Tensor]:
    inputs = dict(zip(_INPUTS, flat, strict=False))
    x, b = inputs["x"], inputs["b"]
    shapes = {name: t.shape for name, t in inputs.items() if t is not None}
    shapes |= {"constants": (b.shape[0], 3), "intensity": b.shape, "misfit": b.shape[:2]}
    return [(x if name in _INPUTS[:3] else b).new_empty(shapes[name]) for name in flat[-1].split()]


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
    smooth = _DIFFERENTIABLE if inputs[7] is None else ()
    names = inputs[-1].split()
    ctx.mark_non_differentiable(*(t for n, t in zip(names, output, strict=True) if n not in smooth))


def _backward(ctx: Any, grads: list[Tensor | None]) -> tuple[Tensor | None, ...]:
    flat = (*ctx.saved_tensors, *ctx.settings)
    needed = [name for name, need in zip(_INPUTS, ctx.needs_input_grad, strict=False) if need]
    total = _gradients(_unflatten(flat), grads, needed)
    return *(total.get(name) for name in _INPUTS), *[None] * (len(flat) - len(_INPUTS))


operator.register_autograd(_backward, setup_context=_save)
