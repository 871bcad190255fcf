"""The three ways to differentiate a solver. They wrap its steps, so no method knows of them."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from torchpr.problem.pieces import trim_heap
from torchpr.problem.problem import Problem
from torchpr.solvers.krylov import gmres
from torchpr.solvers.results import ConvergenceWarning
from torchpr.tensors import readable

if TYPE_CHECKING:
    from torchpr.solvers.base import Solver

Gradient = Literal["unrolled", "checkpoint", "implicit"]

_NOT_CONVERGED = 1e-3  # a relative change, or a relative residual, that spoils a gradient


def no_fixed_point(cause: str, fix: str) -> ValueError:
    return ValueError(
        f'gradient="implicit" differentiates a fixed point, and with {cause} there is none. '
        f'Use gradient="checkpoint", or {fix}.'
    )


def unroll(solver: "Solver", problem: Problem, x: Tensor) -> Iterator[Any]:
    """Yield the state at the start and after each of the solver's steps."""

    def advance(state: Any, indices: range) -> list[Any]:
        unchanged()
        if recompute:
            trim_heap(problem.b)
        states = []
        for index in indices:
            state = solver.step(problem, state, index)
            states.append(state)
        return states

    unchanged = _guard(solver)
    state = solver.begin(problem, x)
    yield state
    # Checkpoints keep the first state of each stretch, and redo the stretch on the way back.
    recompute = solver.gradient == "checkpoint" and torch.is_grad_enabled()
    stretch = max(1, math.isqrt(solver.steps // 3)) if recompute else 1
    for first in range(0, solver.steps, stretch):
        indices = range(first, min(first + stretch, solver.steps))
        if recompute:
            states = checkpoint(advance, state, indices, use_reentrant=False)
        else:
            states = advance(state, indices)
        yield from states
        state = states[-1]


def attach_implicit(solver: "Solver", problem: Problem, x: Tensor) -> Tensor:
    """Give x, found without a graph, the gradient of the fixed point x = T(x) of one step."""
    if not torch.is_grad_enabled():
        return x

    unchanged = _guard(solver)

    def bare_step(z: Tensor) -> Tensor:
        unchanged()
        state = solver.step(problem, solver.begin(problem, z), max(solver.steps, 1))
        return solver.estimate(problem, state)

    # Where T is blind to the global phase, every e^{iφ}x is a fixed point and I − T′ is singular
    # along ix. Turning T's output back to x removes that direction. A prior may not be blind.
    x = x.detach()
    blind = torch.full_like(problem.scale, not problem.real, dtype=torch.bool)
    if problem.regularized and not problem.real:
        with torch.no_grad():
            miss = bare_step(1j * x) - 1j * bare_step(x)
            blind = problem.dot(miss, miss) <= 1e-11 * problem.dot(x, x)

    def step(z: Tensor) -> Tensor:
        z = bare_step(z)
        return torch.where(blind, problem.turn(z, x), z)

    stepped = step(x)
    if not stepped.requires_grad:
        return x
    if solver.check:
        _warn_above(
            problem.distance(x, stepped.detach()),
            f"The solver has not converged after {solver.steps} steps: a further step moves x",
            'Raise steps, or use gradient="checkpoint".',
        )
    return _FixedPoint.apply(stepped, x, step, problem)


class _FixedPoint(torch.autograd.Function):
    """Returns x, and passes (I − T′ᵀ)⁻¹ times the incoming gradient on to T(x)."""

    @staticmethod
    def forward(
        ctx: Any, stepped: Tensor, x: Tensor, step: Callable[[Tensor], Tensor], problem: Problem
    ) -> Tensor:
        ctx.save_for_backward(x)
        ctx.step, ctx.problem = step, problem
        device = x.device.type if torch.amp.is_autocast_available(x.device.type) else "cpu"
        ctx.autocast = device, torch.get_autocast_dtype(device), torch.is_autocast_enabled(device)
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        problem, x = ctx.problem, ctx.saved_tensors[0].detach().requires_grad_()
        with torch.enable_grad(), torch.autocast(*ctx.autocast):
            stepped = ctx.step(x)

        def system(g: Tensor) -> Tensor:
            return g - torch.autograd.grad(stepped, x, g, retain_graph=True)[0]

        tol = 1e-5 if problem.b.dtype == torch.float32 else 1e-11
        solution, residual = gmres(system, grad * (problem.scale > 0), problem.ndim, tol)
        _warn_above(
            residual,
            "The implicit backward pass has not converged: its right-hand side is missed",
            'Raise steps, add measurements, or use gradient="checkpoint".',
        )
        return solution, None, None, None


def _guard(solver: "Solver") -> Callable[[], None]:
    """A check that a step redone in the backward pass still has the forward pass's parameters."""
    if solver.gradient == "unrolled" or torch.compiler.is_compiling():
        return lambda: None
    parameters = list(solver.parameters())

    def check() -> None:
        if list(map(id, parameters)) != list(map(id, solver.parameters())):
            raise RuntimeError(
                f'gradient="{solver.gradient}" redoes steps in the backward pass, and the '
                'parameters were swapped meanwhile, as by functional_call. Use "unrolled".'
            )

    return check


def _warn_above(miss: Tensor, trouble: str, fix: str) -> None:
    if readable(miss) and (count := int((miss > _NOT_CONVERGED).sum())):
        warnings.warn(
            f"{trouble} by up to {float(miss.max()):.1e} of its size in {count} of {len(miss)} "
            f"items, so their implicit gradients are unreliable. {fix}",
            ConvergenceWarning,
            stacklevel=2,
        )
