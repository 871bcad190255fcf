"""The one choice of back end for a fused pass, and its ways through autograd and the dispatcher."""

import ast
import functools
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpr.kernels import groups, native, native_frames, plain
from torchpr.kernels.backward import DIFFERENTIABLE, gradients
from torchpr.kernels.eager import is_bare, is_batched, operator_works
from torchpr.kernels.job import Job, Sweep
from torchpr.kernels.optics import Optics
from torchpr.kernels.pairs import is_fusing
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
    """Take x to the detector, weigh the field there, and take it back: see `Job` and `Sweep`.

    `x`, `intensity` and `misfit` are differentiable. Their graph keeps the inputs and no field.
    """
    return run(Job(optics, x, b, weighting, valid, background, None, tuple(want)))


def run(job: Job) -> Sweep:
    """Do a job in the quickest way that whatever records or traces it can follow."""
    if not operator_works():
        return plain.sweep(job)
    fields = job.fields()
    tensors = {name: t for name, t in fields.items() if isinstance(t, Tensor)}
    if is_bare(*tensors.values()):
        return compute(job)
    settings = {name: value for name, value in fields.items() if name not in tensors}
    if is_bare(*tensors.values(), graph=True):  # the dispatcher would cost as much as a frame
        results = _Recorded.apply(job, (tuple(tensors), settings), *tensors.values())
    else:
        results = operator(list(tensors.values()), layout(tensors, settings), is_fusing())
    return Sweep(**dict(zip(job.want, results, strict=True)))


def compute(job: Job, *, compiled: bool = False) -> Sweep:
    """Do a job on plain memory: by the C kernel if it can, and otherwise by the twin."""
    job.check()
    if native_frames.serves(job):
        return native_frames.sweep(job)
    single = job.x.dtype == torch.complex64 and job.b.dtype == torch.float32
    if single and native.serves(job.optics, job.b.shape):
        return native.sweep(job)
    if compiled:  # detaching hides that a tensor is a view of reals, which the compiler mishandles
        fields = {k: t.detach() if isinstance(t, Tensor) else t for k, t in job.fields().items()}
        return _compiled_twin()(Job.of(fields))
    return groups.sweep(job)


@functools.cache
def _compiled_twin() -> Callable[[Job], Sweep]:
    """Compiled once for each direction, and shared by all the steps of a compiled layer."""
    return torch.compile(plain.sweep)


Layout = tuple[tuple[str, ...], dict[str, Any]]  # the names of a job's tensors, and its settings


def _job(tensors: Sequence[Tensor], layout: Layout) -> Job:
    return Job.of(dict(zip(layout[0], tensors, strict=True)) | layout[1])


def _save(ctx: Any, tensors: Sequence[Tensor], layout: Layout, results: Sequence[Tensor]) -> None:
    ctx.save_for_backward(*tensors)
    ctx.layout = names, settings = layout
    ctx.set_materialize_grads(False)
    smooth = () if "tangent" in names else DIFFERENTIABLE
    pairs = zip(settings["want"], results, strict=True)
    ctx.mark_non_differentiable(*(t for name, t in pairs if name not in smooth))


def _backward(ctx: Any, grads: Sequence[Any], needs: Sequence[bool]) -> list[Tensor | None]:
    job, names = _job(ctx.saved_tensors, ctx.layout), ctx.layout[0]
    given = {name: grad for name, grad in zip(job.want, grads, strict=True) if grad is not None}
    needed = [name for name, need in zip(names, needs, strict=True) if need]
    again = torch.is_grad_enabled() or is_batched(*given.values())  # only the twin allows these
    total = gradients(job, given, needed, plain.sweep if again else run)
    return [total.get(name) for name in names]


class _Recorded(torch.autograd.Function):
    """A pass in autograd's graph."""

    @staticmethod
    def forward(ctx: Any, job: Job, layout: Layout, *tensors: Tensor) -> tuple[Tensor, ...]:
        found = compute(job)
        results = tuple([getattr(found, name) for name in job.want])
        _save(ctx, tensors, layout, results)
        return results

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        return None, None, *_backward(ctx, grads, ctx.needs_input_grad[2:])


def layout(tensors: Collection[str], settings: dict[str, Any]) -> str:
    """A `Layout` as text, since an operator takes only tensors, numbers and strings."""
    entries = ", ".join([f"{name!r}: {_literal(value)}" for name, value in settings.items()])
    return f"{_literal(tuple(tensors))}, {{{entries}}}"


def _literal(value: Any) -> str:
    if isinstance(value, tuple | list):
        return "(" + "".join([_literal(each) + "," for each in value]) + ")"
    if value is None or isinstance(value, str):
        return repr(value)
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # slow to import

    return repr(guard_scalar(value))  # while compiling, a number may be a symbol


@functools.lru_cache(maxsize=256)
def _read(text: str) -> Layout:
    return ast.literal_eval(re.sub(r"\binf\b", "1e999", text))


@torch.library.custom_op("torchpr::sweep", mutates_args=())
def operator(tensors: list[Tensor], layout: str, compiled: bool) -> list[Tensor]:
    """A pass as one operator, for `torch.compile`, `vmap` and tensors that are not plain memory."""
    job = _job(tensors, _read(layout))
    found = compute(job, compiled=compiled)
    return [getattr(found, name).contiguous() for name in job.want]


@operator.register_fake
def _(tensors: list[Tensor], layout: str, compiled: bool) -> list[Tensor]:
    return list(_job(tensors, _read(layout)).blanks().values())


@operator.register_vmap
def _(info: Any, axes: Any, tensors: list[Tensor], *rest: Any) -> tuple[list[Tensor], list[int]]:
    pairs = list(zip(tensors, axes[0], strict=True))
    each = [
        operator([t if axis is None else t.select(axis, k) for t, axis in pairs], *rest)
        for k in range(info.batch_size)
    ]
    return [torch.stack(results) for results in zip(*each, strict=True)], [0] * len(each[0])


operator.register_autograd(
    lambda ctx, grads: (_backward(ctx, grads, ctx.needs_input_grad[0]), None, None),
    setup_context=lambda ctx, inputs, output: _save(ctx, inputs[0], _read(inputs[1]), output),
)
