"""Running a fixed number of steps, with a graph or with checkpoints. No method knows which."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchpr.problem.problem import Problem
from torchpr.solvers.loop.method import Method, advance, first_state

Gradient = Literal["unrolled", "checkpoint", "implicit"]


def no_fixed_point(cause: str, fix: str) -> ValueError:
    return ValueError(
        f'gradient="implicit" differentiates a fixed point, and with {cause} there is none. '
        f'Use gradient="checkpoint", or {fix}.'
    )


def unroll(method: Method, problem: Problem, x: Tensor) -> Iterator[Any]:
    """Yield the state at the start and after each of the method's steps."""

    def run(state: Any, indices: range) -> list[Any]:
        unchanged()
        states = []
        for index in indices:
            state = advance(method, problem, state, index)
            states.append(state)
        return states

    unchanged = guard_parameters(method)
    state = first_state(method, problem, x)
    yield state
    # Checkpoints keep the first state of each segment, and redo the segment on the way back.
    recompute = method.gradient == "checkpoint" and torch.is_grad_enabled()
    recompute = recompute and not torch.compiler.is_exporting()
    segment = max(1, math.isqrt(method.steps // 3)) if recompute else 1
    for first in range(0, method.steps, segment):
        indices = range(first, min(first + segment, method.steps))
        if recompute:
            states = checkpoint(run, state, indices, use_reentrant=False)
        else:
            states = run(state, indices)
        yield from states
        state = states[-1]


def guard_parameters(method: Method) -> Callable[[], None]:
    """A check that a step redone in the backward pass still has the forward pass's parameters."""
    if method.gradient == "unrolled" or torch.compiler.is_compiling():
        return lambda: None
    parameters = list(method.parameters())
    versions = [p._version for p in parameters if not p.is_inference()]

    def check() -> None:
        if list(map(id, parameters)) != list(map(id, method.parameters())):
            raise RuntimeError(
                f'gradient="{method.gradient}" redoes steps in the backward pass, and the '
                'parameters were swapped meanwhile, as by functional_call. Use "unrolled".'
            )
        if versions != [p._version for p in parameters if not p.is_inference()]:
            raise RuntimeError(
                f'gradient="{method.gradient}" redoes steps in the backward pass, and a parameter '
                "was changed in place meanwhile. Call backward before the optimizer's step."
            )

    return check
