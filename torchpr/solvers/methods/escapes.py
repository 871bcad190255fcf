"""The ways in which the tuned method tries to leave a stall, in the order that it tries them."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import cycle, islice
from typing import Any

import torch
from torch import Tensor

from torchpr.operators.gram import DenseGram
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.loop.method import Escape
from torchpr.solvers.loop.restarts import SCARCE, surplus
from torchpr.solvers.methods.equalizing import equalize, is_uneven
from torchpr.solvers.methods.message_passing import Eigenbasis, MatrixMessagePassing, MessagePassing
from torchpr.solvers.methods.raar import RAAR

_EQUALIZING = 40  # steps, which solve a matrix with even rows
_REFLECTIONS = 30, 60, 240  # steps: short at first, since noise is the likelier cause
_MESSAGES = 60, 100  # steps of the first round of message passing, and of the later ones
_MINIMA = 0.05, 0.5  # local minima have residuals below the first plus the second times the surplus
_WIDE, _CALM = 0.99, 0.5  # RAAR's β while it searches, and when it ends
_EASING = 20  # steps from one to the other, in which x comes to rest


def escapes(solver: Solver, problem: Problem) -> Iterator[Escape]:
    """Three rounds of reflections for any stall, and a search without end where minima abound."""
    gram = problem.linear.gram()
    matrix = gram.matrix if isinstance(gram, DenseGram) else None
    if matrix is not None and is_uneven(problem, matrix):
        yield Escape(partial(equalize, solver, matrix, _EQUALIZING), _EQUALIZING, optional=True)
    spare = surplus(problem)
    # An instrument's stall on the pixels left out is mostly noise, which no search would end.
    scarce = (spare < SCARCE) & (not problem.regularized)
    scarce &= not (problem.validates and problem.structured)
    minima = torch.where(scarce, _MINIMA[0] + _MINIMA[1] * spare, -torch.inf)
    for_messages = minima if problem.pure and not problem.structured else -torch.inf

    def messages(steps: int, basis: Callable[[], Eigenbasis] | None) -> Escape:
        return Escape(partial(_pass_messages, steps, basis), steps, for_messages, optional=True)

    # A matrix's eigenbasis is worked out only once an item needs it. It helps if x is about
    # white, and misleads if x makes up for uneven columns, so rounds with and without take turns.
    basis = None if matrix is None else cache(partial(Eigenbasis.of, problem, matrix))
    first, *later = (Escape(partial(_reflect, steps), steps) for steps in _REFLECTIONS)
    yield from (messages(_MESSAGES[0], basis), first)
    if basis is not None:
        yield messages(_MESSAGES[0], None)
    yield from later
    for each in cycle((basis, None)):
        yield messages(_MESSAGES[1], each)
        yield Escape(partial(_reflect, _REFLECTIONS[-1]), _REFLECTIONS[-1], minima)


def _reflect(steps: int, problem: Problem, x: Tensor) -> Iterator[Any]:
    raar = RAAR(problem.op, steps, real=problem.real)
    state = raar.begin(problem, x)
    for index in range(steps):
        beta = _CALM + (_WIDE - _CALM) * min(1, (steps - index) / _EASING)
        state = raar.step(problem, state._replace(length=beta), index)
        yield state


def _pass_messages(
    steps: int, basis: Callable[[], Eigenbasis] | None, problem: Problem, x: Tensor
) -> Iterator[Any]:
    op, real = problem.op, problem.real
    if basis is None:
        solver = MessagePassing(op, steps, real=real)
    else:
        solver = MatrixMessagePassing(op, steps, basis().take(problem.ids), real=real)
    return islice(solver.iterate(problem, x), 1, None)
