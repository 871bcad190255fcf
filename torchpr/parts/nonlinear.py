"""A map that is not linear: in place of an adjoint, it has its Jacobian's adjoint at each x."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchpr.parts.adjoints import Map, has_autograd, own_graph, require_graph
from torchpr.parts.maps import Linear

NO_ADJOINT = (
    "A nonlinear operator has no adjoint. In a step of your own, call problem.gradient(x), or "
    "problem.linearize(x) for the field and the adjoint of its Jacobian."
)


@dataclass(frozen=True)
class Nonlinear(Linear):
    """It stands in a chain's list of maps, which `linearized` then takes there and back."""

    def adjoint(self, u: Tensor) -> Tensor:
        raise ValueError(NO_ADJOINT)

    def linearize(self, x: Tensor) -> tuple[Tensor, Map]:
        """The value at x, and u ↦ Jᴴu for the Jacobian J at x. Both are differentiable."""
        raise NotImplementedError


@dataclass(frozen=True)
class Differentiable(Nonlinear):
    """Any function that autograd can follow."""

    function: Map

    def apply(self, x: Tensor) -> Tensor:
        return self.function(x)

    def linearize(self, x: Tensor) -> tuple[Tensor, Map]:
        if not has_autograd():
            value, pull = torch.func.vjp(self.function, x)[:2]
            return value, lambda u: pull(u.to(value.dtype))[0]
        tracked = torch.is_grad_enabled() and (x.requires_grad or self.function(x).requires_grad)
        with own_graph():
            x = x.view_as(x) if tracked and x.requires_grad else x.detach().requires_grad_()
            value = require_graph(self.function(x.clone()))

        def back(u: Tensor) -> Tensor:
            graph = torch.is_grad_enabled() and (tracked or u.requires_grad)
            return torch.autograd.grad(value, x, u.to(value.dtype), True, graph)[0]

        return value if tracked else value.detach(), back


def linearized(maps: Sequence[Linear], x: Tensor) -> tuple[Tensor, Map]:
    """`Nonlinear.linearize` for maps in a row, of either kind."""
    adjoints: list[Map] = []
    for each in maps:
        x, back = (
            each.linearize(x) if isinstance(each, Nonlinear) else (each.apply(x), each.adjoint)
        )
        adjoints.append(back)
    return x, partial(_in_reverse, adjoints)


def _in_reverse(adjoints: Sequence[Map], u: Tensor) -> Tensor:
    for adjoint in reversed(adjoints):
        u = adjoint(u)
    return u
