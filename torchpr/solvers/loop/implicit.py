"""The gradient of a converged solution, from the fixed point z = T(z) of one step."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchpr.problem.problem import Problem
from torchpr.solvers.krylov import gmres
from torchpr.solvers.loop.method import Method, advance
from torchpr.solvers.loop.replay import Replay
from torchpr.solvers.loop.state import per_item
from torchpr.solvers.results import ConvergenceWarning, State
from torchpr.tensors import divide, inner, readable

_NOT_CONVERGED = 1e-3  # a relative change, or a relative residual, that spoils a gradient
_BLIND = 1e-11  # a squared relative difference that is only rounding

Unknowns = Sequence[Tensor]  # z: x, and then whatever else of the state changes


def attach_implicit(method: Method, problem: Problem, start: Tensor, state: Any) -> Tensor:
    """The estimate in a last `state` that has no graph, with the gradient of the fixed point."""
    of_state = not (method.memoryless or isinstance(state, State))
    found, bare_step, estimate = (_of_state if of_state else _of_x)(method, problem, start, state)

    # Where T is blind to the global phase, every e^{iφ}z is a fixed point and I − T′ is singular
    # along iz. Turning T's output back to z removes that direction. A prior may not be blind.
    z = _pack(found)
    blind = torch.full_like(problem.scale, not problem.real, dtype=torch.bool)
    if not problem.real:
        with torch.no_grad():
            i = torch.full_like(problem.scale, 1j, dtype=problem.dtype)
            miss = _pack(bare_step(_turned(found, i))) - _pack(_turned(bare_step(found), i))
            blind = (inner(miss, miss, 1) <= _BLIND * inner(z, z, 1)).view_as(blind)

    replay = None if torch.compiler.is_compiling() else Replay(method, problem)

    def step(packed: Tensor) -> Tensor:
        with nullcontext() if replay is None else replay.steps(range(1)):
            stepped = bare_step(_unpack(packed, found))
        turn = torch.where(blind, problem.phase_between(stepped[0], found[0]), 1)
        return _pack(_turned(stepped, turn))

    stepped = step(z)
    if not stepped.requires_grad:
        return estimate(found)
    if method.check:
        change = stepped.detach() - z
        _warn_above(
            divide(inner(change, change, 1), inner(z, z, 1)).sqrt(),
            f"The solver has not converged after {method.steps} steps: a further step moves x",
            'Raise steps, or use gradient="checkpoint".',
        )
    lit = (problem.scale > 0).view(-1, 1)
    return estimate(_unpack(_FixedPoint.apply(stepped, z, step, lit), found))


FixedPoint = tuple[Unknowns, Callable[[Unknowns], Unknowns], Callable[[Unknowns], Tensor]]


def _of_x(method: Method, problem: Problem, start: Tensor, state: Any) -> FixedPoint:
    """The solution, the step and the estimate of a method whose state follows from x."""

    def step(z: Unknowns) -> Unknowns:
        state = advance(method, problem, method.begin(problem, z[0]), max(method.steps, 1))
        return [method.estimate(problem, state)]

    return [method.estimate(problem, state).detach()], step, lambda z: z[0]


def _of_state(method: Method, problem: Problem, start: Tensor, state: Any) -> FixedPoint:
    """The same for a method that carries more, such as ADMM's multipliers."""
    index = max(method.steps, 1)
    values, layout = tree_flatten(state)
    with torch.no_grad():
        after = tree_flatten(advance(method, problem, state, index))[0]
    fixed = [old is new for old, new in zip(values, after, strict=True)]
    places = [
        k
        for k, (t, of_items) in enumerate(zip(values, per_item(state, len(start)), strict=True))
        if of_items and not fixed[k] and (t.is_floating_point() or t.is_complex())
    ]
    places.sort(key=lambda k: values[k] is not state.x)
    # What `begin` worked out and every step hands on as it is may depend on b: give it a graph.
    first, first_layout = tree_flatten(method.begin(problem, start))
    if first_layout == layout:
        values = [new if same else old for old, new, same in zip(values, first, fixed, strict=True)]

    def as_state(z: Unknowns) -> Any:
        given = dict(zip(places, z, strict=True))
        return tree_unflatten([given.get(k, value) for k, value in enumerate(values)], layout)

    def step(z: Unknowns) -> Unknowns:
        stepped = tree_flatten(advance(method, problem, as_state(z), index))[0]
        return [stepped[k] for k in places]

    found = [values[k].detach() for k in places]
    return found, step, lambda z: method.estimate(problem, as_state(z))


def _turned(z: Unknowns, phase: Tensor) -> Unknowns:
    return [t * phase.view(-1, *[1] * (t.ndim - 1)) if t.is_complex() else t for t in z]


def _pack(z: Unknowns) -> Tensor:
    """One real vector for each item."""
    reals = (torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in z)
    return torch.cat([t.reshape(len(t), -1) for t in reals], 1)


def _unpack(packed: Tensor, like: Unknowns) -> Unknowns:
    parts = packed.split([t[0].numel() * (1 + t.is_complex()) for t in like], 1)
    return [
        torch.complex(*part.reshape(*t.shape, 2).unbind(-1)) if t.is_complex() else part.view_as(t)
        for part, t in zip(parts, like, strict=True)
    ]


class _FixedPoint(torch.autograd.Function):
    """Returns z, and passes (I − T′ᵀ)⁻¹ times the incoming gradient on to T(z)."""

    @staticmethod
    def forward(
        ctx: Any, stepped: Tensor, z: Tensor, step: Callable[[Tensor], Tensor], lit: Tensor
    ) -> Tensor:
        ctx.save_for_backward(z)
        ctx.step, ctx.lit = step, lit
        device = z.device.type if torch.amp.is_autocast_available(z.device.type) else "cpu"
        ctx.autocast = device, torch.get_autocast_dtype(device), torch.is_autocast_enabled(device)
        return z.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        z = ctx.saved_tensors[0].detach().requires_grad_()
        with torch.enable_grad(), torch.autocast(*ctx.autocast):
            stepped = ctx.step(z)
        if not torch._C._autograd._get_current_graph_task_keep_graph():
            del ctx.step  # as autograd drops saved tensors: it holds all that the solver held

        def system(g: Tensor) -> Tensor:
            return g - torch.autograd.grad(stepped, z, g, retain_graph=True)[0]

        tol = 1e-5 if z.dtype == torch.float32 else 1e-11
        solution, residual = gmres(system, grad * ctx.lit, 1, tol)
        _warn_above(
            residual,
            "The implicit backward pass has not converged: its right-hand side is missed",
            'Raise steps, add measurements, or use gradient="checkpoint".',
        )
        return solution, None, None, None


def _warn_above(miss: Tensor, trouble: str, fix: str) -> None:
    if readable(miss) and (count := int((miss > _NOT_CONVERGED).sum())):
        warnings.warn(
            f"{trouble} by up to {float(miss.max()):.1e} of its size in {count} of {len(miss)} "
            f"items, so their implicit gradients are unreliable. {fix}",
            ConvergenceWarning,
            stacklevel=2,
        )
