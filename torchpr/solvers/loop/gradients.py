"""Running a fixed number of steps, with a graph or with checkpoints. No method knows which."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchpr.limits import release_freed_memory
from torchpr.problem.problem import Problem
from torchpr.solvers.loop.method import Method, advance, first_state
from torchpr.solvers.loop.replay import Replay

Gradient = Literal["unrolled", "checkpoint", "implicit"]

_RELEASE_AFTER = 2**25  # bytes of iterates; the heap grows by about three times as much meanwhile


def no_fixed_point(cause: str, fix: str) -> ValueError:
    return ValueError(
        f'gradient="implicit" differentiates a fixed point, and with {cause} there is none. '
        f'Use gradient="checkpoint", or {fix}.'
    )


def unroll(method: Method, problem: Problem, x: Tensor, *, redo: bool = False) -> Iterator[Any]:
    """Yield the state at the start and after each of the method's steps.

    With `redo` there are checkpoints, whatever the method's gradient mode.
    """
    state = first_state(method, problem, x)
    yield state
    recompute = (redo or method.gradient == "checkpoint") and torch.is_grad_enabled()
    if recompute and not torch.compiler.is_exporting():
        yield from _with_checkpoints(method, problem, state)
        return
    for index in range(method.steps):
        state = advance(method, problem, state, index)
        yield state


def _with_checkpoints(method: Method, problem: Problem, state: Any) -> Iterator[Any]:
    """Keep only the first state of each segment, and redo the segment on the way back."""

    def run(state: Any, indices: range) -> list[Any]:
        states = []
        for index in indices:
            state = advance(method, problem, state, index)
            states.append(state)
        return states

    def run_eagerly(state: Any, indices: range) -> list[Any]:
        # The graph's small nodes settle between the large blocks that a step frees. The heap can
        # then neither reuse those blocks nor shrink, and would grow as if nothing were freed.
        size = state.x.numel() * state.x.element_size() * state.x.is_cpu
        if size * indices.stop // _RELEASE_AFTER > size * indices.start // _RELEASE_AFTER:
            release_freed_memory()
        with replay.steps(indices):
            return run(state, indices)

    compiling = torch.compiler.is_compiling()  # a compiled graph saves and checks its own inputs
    if not compiling:
        replay = Replay(method, problem)
    segment = max(1, math.isqrt(method.steps // 3))
    for first in range(0, method.steps, segment):
        indices = range(first, min(first + segment, method.steps))
        states = checkpoint(run if compiling else run_eagerly, state, indices, use_reentrant=False)
        yield from states
        state = states[-1]
