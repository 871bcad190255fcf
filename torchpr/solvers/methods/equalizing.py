"""A way out of the stalls of a matrix whose rows differ widely in strength.

Its strong rows then act alone, and they may be too few. With all rows scaled to one length the
problem is easy, though noisier, so that solution serves as a new start.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.noise.named import NAMED
from torchpr.operators.dense import DenseMatrix
from torchpr.problem.inputs import pose, read
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.results import State
from torchpr.solvers.starts.choice import choose_start
from torchpr.tensors import divide


def is_uneven(problem: Problem, matrix: Tensor) -> bool:
    """Whether a third of the rows carry most of the power, in a problem that `equalize` suits."""
    if problem.op.batch_shape or problem.regularized or not problem.pure:
        return False
    powers = abs2(matrix).sum(-1)
    return bool(powers.topk(len(powers) // 3).values.sum() > 0.6 * powers.sum())


def equalize(
    solver: Solver, matrix: Tensor, steps: int, problem: Problem, x: Tensor
) -> Iterator[State]:
    """Take `steps` steps from a fresh start, with every row of `matrix` at length 1."""
    powers = abs2(matrix).sum(-1).to(problem.b.dtype)
    op = DenseMatrix(divide(matrix, powers.sqrt()[:, None]))
    valid = problem.masked(torch.ones_like(problem.b)).flatten(1) * powers > 0
    data = read(op, divide(problem.b.flatten(1), powers), None, valid, check=False)
    even = pose(op, data, NAMED["general"], real=problem.real, regularized=False)
    state = solver.begin(even, choose_start(even, "spectral", None))
    for index in range(steps):
        state = solver.step(even, state, max(solver.steps, 1) + index)
        x, before = (state.x * even.scale).view_as(x), x
        yield State(x, before, state.length)
