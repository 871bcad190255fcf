"""A function with a hand-written backward pass, and the one choice of how to call it.

Its arguments are one record, whose `fields()` are tensors and plain settings by name. A call goes
straight to the back end if nothing records it, through an `autograd.Function` if only autograd
does, and otherwise through one operator, which `torch.compile` and `vmap` treat as a whole.
"""

import ast
import functools
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchpr.kernels.eager import is_bare, is_batched
from torchpr.kernels.pairs import is_fusing

Tensors = dict[str, Tensor]
Layout = tuple[str, tuple[str, ...], dict[str, Any]]  # a function, its tensors' names, its settings


class Fused(ABC):
    """Such a function. Its results are tensors by name, in the order of the field `want`."""

    known: ClassVar[dict[str, "Fused"]] = {}
    differentiable: Collection[str]  # of the results

    def __init__(self, name: str, of: Callable[[dict[str, Any]], Any]) -> None:
        """`of` makes the record from its fields."""
        self.name, self.of, self.known[name] = name, of, self

    @abstractmethod
    def compute(self, record: Any, *, compiled: bool = False) -> Tensors:
        """The results, on plain memory. `compiled` says that a compiled graph is asking."""

    @abstractmethod
    def blanks(self, record: Any) -> Tensors:
        """Empty tensors in their shapes."""

    @abstractmethod
    def gradients(self, fields: Any, grads: Tensors, needed: list[str], again: bool) -> Tensors:
        """Those of the `needed` inputs. With `again`, by PyTorch's own operations alone."""

    def kept(self, inputs: Tensors, results: Tensors) -> Tensors:
        """The tensors among the fields that `gradients` is given."""
        return inputs

    def __call__(self, record: Any) -> Tensors:
        fields = record.fields()
        tensors = {name: t for name, t in fields.items() if isinstance(t, Tensor)}
        if is_bare(*tensors.values()):
            return self.compute(record)
        settings = {name: value for name, value in fields.items() if name not in tensors}
        layout = self.name, tuple(tensors), settings
        if is_bare(*tensors.values(), graph=True):  # the dispatcher would cost as much as a frame
            results = _Recorded.apply(record, layout, *tensors.values())
        else:
            results = operator(list(tensors.values()), as_text(layout), is_fusing())
        return dict(zip(settings["want"], results, strict=True))


@functools.cache
def compiled_once(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A twin for `compute`: compiled once for each direction, and shared by a layer's steps."""
    compiled = torch.compile(function)
    # Detaching hides that a tensor is a complex view of reals, which the compiler mishandles.
    return lambda record: compiled(tree_map_only(Tensor, Tensor.detach, record))


def _save(ctx: Any, layout: Layout, tensors: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
    function, results = Fused.known[layout[0]], dict(zip(layout[2]["want"], outputs, strict=True))
    kept = function.kept(dict(zip(layout[1], tensors, strict=True)), results)
    ctx.layout, ctx.kept = layout, tuple(kept)
    ctx.save_for_backward(*kept.values())
    ctx.set_materialize_grads(False)
    smooth = () if "tangent" in layout[1] else function.differentiable
    ctx.mark_non_differentiable(*[t for name, t in results.items() if name not in smooth])


def _backward(ctx: Any, grads: Sequence[Any], needs: Sequence[bool]) -> list[Tensor | None]:
    function, names, settings = ctx.layout
    fields = settings | dict(zip(ctx.kept, ctx.saved_tensors, strict=True))
    given = {name: g for name, g in zip(settings["want"], grads, strict=True) if g is not None}
    needed = [name for name, need in zip(names, needs, strict=True) if need]
    again = torch.is_grad_enabled() or is_batched(*given.values())
    found = Fused.known[function].gradients(fields, given, needed, again) if given else {}
    return [found.get(name) if need else None for name, need in zip(names, needs, strict=True)]


class _Recorded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, record: Any, layout: Layout, *tensors: Tensor) -> tuple[Tensor, ...]:
        results = tuple(Fused.known[layout[0]].compute(record).values())
        _save(ctx, layout, tensors, results)
        return results

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        return None, None, *_backward(ctx, grads, ctx.needs_input_grad[2:])


def as_text(value: Any) -> str:
    """A layout as Python text, since an operator takes only tensors, numbers and strings."""
    if isinstance(value, dict):
        return "{" + "".join([f"{key!r}:{as_text(each)}," for key, each in value.items()]) + "}"
    if isinstance(value, tuple | list):
        return "(" + "".join([as_text(each) + "," for each in value]) + ")"
    if value is None or isinstance(value, str):
        return repr(value)
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # slow to import

    return repr(guard_scalar(value))  # while compiling, a number may be a symbol


@functools.lru_cache(maxsize=256)
def _layout(text: str) -> Layout:
    return ast.literal_eval(re.sub(r"\binf\b", "1e999", text))


def _record(tensors: list[Tensor], text: str) -> tuple[Fused, Any]:
    name, names, settings = _layout(text)
    function = Fused.known[name]
    return function, function.of(settings | dict(zip(names, tensors, strict=True)))


@torch.library.custom_op("torchpr::fused", mutates_args=())
def operator(tensors: list[Tensor], layout: str, compiled: bool) -> list[Tensor]:
    """Any `Fused` function as one operator."""
    function, record = _record(tensors, layout)
    results = function.compute(record, compiled=compiled).values()
    # No two may share their memory.
    return [
        t.contiguous()
        if t.nbytes == t.untyped_storage().nbytes()
        else t.clone(memory_format=torch.contiguous_format)
        for t in results
    ]


@operator.register_fake
def _(tensors: list[Tensor], layout: str, compiled: bool) -> list[Tensor]:
    function, record = _record(tensors, layout)
    return list(function.blanks(record).values())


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
    setup_context=lambda ctx, inputs, output: _save(ctx, _layout(inputs[1]), inputs[0], output),
)
