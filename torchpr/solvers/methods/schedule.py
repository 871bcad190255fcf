"""The constants of all the steps of the alternating method, worked out at once before the first.

A step would otherwise spend most of its operations on a few numbers for each item.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.kernels.step import Step
from torchpr.problem.flat import fused_steps
from torchpr.problem.problem import Problem


class Constants(NamedTuple):
    """Those of one step."""

    length: Tensor
    pull: Tensor  # towards the other factor
    eps: Tensor | float
    fused: Step | None  # all of the step as one function, if the problem has such a form


class Schedule:
    """`Constants` by the number of the step. The last ones also serve all later steps.

    Args:
        problem: That they are for.
        sources: The other objects that they were worked out from.
        balance: The power of the energies' ratio that evens them, or None for no balance.
        length: (steps, items, 1, …, 1).
        pull: The same.
        eps: A number, or one for each step.
    """

    def __init__(
        self,
        problem: Problem,
        sources: tuple[object, ...],
        balance: Tensor | float | None,
        length: Tensor,
        pull: Tensor,
        eps: Tensor | float,
    ) -> None:
        steps = len(length)
        fused = None if balance is None else fused_steps(problem, balance, length, pull, eps)
        each_eps = eps.unbind() if isinstance(eps, Tensor) else [eps] * steps
        each_fused = [None] * steps if fused is None else fused
        columns: Any = length.unbind(), pull.unbind(), each_eps, each_fused
        self._rows = [Constants(*row) for row in zip(*columns, strict=True)]
        self._sources = _all(problem, sources)
        self._versions = _versions(self._sources)

    def __getitem__(self, index: int) -> Constants:
        return self._rows[min(index, len(self._rows) - 1)]

    def is_for(self, problem: Problem, sources: tuple[object, ...]) -> bool:
        """Whether nothing has been replaced or changed since, as when items leave the batch."""
        sources = _all(problem, sources)
        pairs = zip(self._sources, sources, strict=True)
        return all(old is new for old, new in pairs) and self._versions == _versions(sources)


def _all(problem: Problem, sources: tuple[object, ...]) -> tuple[object, ...]:
    data = problem.b, problem.valid, problem.background, problem.noise, problem.constants
    return problem.linear, problem.metric, *data, *sources


def _versions(sources: tuple[object, ...]) -> list[int]:
    """What an edit in place changes, as by an optimizer, and whether a graph is being recorded."""
    if torch.compiler.is_compiling():
        return []
    tensors = [t for t in sources if isinstance(t, Tensor) and not t.is_inference()]
    return [torch.is_grad_enabled(), *[t._version for t in tensors]]
