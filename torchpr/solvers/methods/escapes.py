"""The ways in which the tuned method tries to leave a stall, in the order that it tries them."""

from collections.abc import Iterator
from functools import partial
from itertools import count, islice
from typing import Any

import torch
from torch import Tensor

from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.loop.method import Escape
from torchpr.solvers.loop.restarts import SCARCE, surplus
from torchpr.solvers.methods.equalizing import equalize, uneven_matrix
from torchpr.solvers.methods.message_passing import MessagePassing
from torchpr.solvers.methods.raar import RAAR

_EQUALIZING = 40  # steps, which solve a matrix with even rows
_REFLECTIONS = 30, 60, 240  # steps: short at first, since noise is the likelier cause
_MESSAGES = 60, 100  # steps of the first round of message passing, and of the later ones
_MINIMA = 0.05, 0.5  # local minima have residuals below the first plus the second times the surplus
_WIDE, _CALM = 0.99, 0.5  # RAAR's β while it searches, and when it ends
_EASING = 20  # steps from one to the other, in which x comes to rest


def escapes(solver: Solver, problem: Problem) -> Iterator[Escape]:
    """Three rounds of reflections for any stall, and a search without end where minima abound."""
    if (matrix := uneven_matrix(problem)) is not None:
        yield Escape(partial(equalize, solver, matrix, _EQUALIZING), _EQUALIZING, optional=True)
    spare = surplus(problem)
    scarce = (spare < SCARCE) & (not problem.regularized)
    minima = torch.where(scarce, _MINIMA[0] + _MINIMA[1] * spare, -torch.inf)
    for_messages = minima if problem.pure and not problem.structured else -torch.inf

    yield Escape(partial(_pass_messages, _MESSAGES[0]), _MESSAGES[0], for_messages, optional=True)
    for steps in _REFLECTIONS:
        yield Escape(partial(_reflect, steps), steps)
    for _ in count():
        yield Escape(partial(_pass_messages, _MESSAGES[1]), _MESSAGES[1], for_messages, True)
        yield Escape(partial(_reflect, _REFLECTIONS[-1]), _REFLECTIONS[-1], minima)


def _reflect(steps: int, problem: Problem, x: Tensor) -> Iterator[Any]:
    raar = RAAR(problem.op, steps, real=problem.real)
    state = raar.begin(problem, x)
    for index in range(steps):
        beta = _CALM + (_WIDE - _CALM) * min(1, (steps - index) / _EASING)
        state = raar.step(problem, state._replace(length=beta), index)
        yield state


def _pass_messages(steps: int, problem: Problem, x: Tensor) -> Iterator[Any]:
    return islice(MessagePassing(problem.op, steps, real=problem.real).iterate(problem, x), 1, None)
