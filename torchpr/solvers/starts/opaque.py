"""The spectral start as one operation of a compiled graph.

Traced, it would be unrolled for as many iterations as any item might need. It has no gradient, so
the graph can as well call it as it is, and it then stops as early as it does in eager mode.
"""

from typing import Any

import torch
from torch import Tensor, nn

from torchpr.noise.named import NAMED
from torchpr.operators.base import Operator, operator_named
from torchpr.problem.inputs import Inputs, pose
from torchpr.problem.problem import Problem
from torchpr.solvers.starts.spectral import spectral
from torchpr.tensors import complex_dtype

_KEYS = torch._C.DispatchKey


def opaque_spectral(problem: Problem, steps: int | None) -> Tensor:
    """`spectral`, for `torch.compile`."""
    op, b = problem.op, problem.b.detach()
    if not hasattr(op, "_name"):  # it is being built inside the graph
        return spectral(problem, steps)
    tensors = [t.detach() for t in (*op.parameters(), *op.buffers())]
    shapes = list(problem.batch_shape), list(op.signal_shape)
    return _start(op._name, tensors, b, problem.valid, *shapes, problem.real, steps)


@torch.library.custom_op("torchpr::spectral_start", mutates_args=())
def _start(
    name: Tensor,
    tensors: list[Tensor],
    b: Tensor,
    valid: Tensor | None,
    batch: list[int],
    signal: list[int],
    real: bool,
    steps: int | None,
) -> Tensor:
    ones = b.new_ones(len(b), *[1] * len(signal))
    start = _Start(operator_named(name))
    names = [key for key, _ in (*start.named_parameters(), *start.named_buffers())]
    data = Inputs(b, None, valid, ones, ones, torch.Size(batch))
    given = dict(zip(names, tensors, strict=True))
    # Under a dispatch mode, an operator's body would otherwise ignore the lazy conj() and its like.
    with _enabled(_KEYS.Conjugate), _enabled(_KEYS.Negative), _enabled(_KEYS.ZeroTensor):
        return torch.func.functional_call(start, given, (data, real, steps)).contiguous()


def _enabled(key: Any) -> Any:
    return torch._C._SetExcludeDispatchKeyGuard(key, False)


@_start.register_fake
def _(
    name: Tensor,
    tensors: list[Tensor],
    b: Tensor,
    valid: Tensor | None,
    batch: list[int],
    signal: list[int],
    real: bool,
    steps: int | None,
) -> Tensor:
    return b.new_empty(b.shape[0], *signal, dtype=b.dtype if real else complex_dtype(b.dtype))


class _Start(nn.Module):
    """A module, so that the graph's own tensors can stand in for the operator's."""

    def __init__(self, op: Operator) -> None:
        super().__init__()
        self.op = op

    def forward(self, data: Inputs, real: bool, steps: int | None) -> Tensor:
        return spectral(pose(self.op, data, NAMED["general"], real=real, regularized=False), steps)
