"""What the shipped designs share: solving inside a solver, and keeping to images in [0, 1]."""

from collections import deque

import torch
from torch import Tensor

from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.tensors import divide, readable

_BRIGHTEST = 2.0  # root mean square of an image that is surely not in [0, 1]


def solution(solver: Solver, problem: Problem, x0: Tensor | None = None) -> Tensor:
    """Another solver's answer to this problem."""
    (state,) = deque(solver.iterate(problem, solver.initial(problem, x0)), maxlen=1)
    return problem.fix_phase(state.x)


def require_images(op: Operator) -> None:
    """Refuse an operator whose signals are not 2-D, or whose field is not linear in them."""
    if not op.linear:
        raise ValueError(
            f"The pretrained networks need a linear operator, and this {type(op).__name__} is "
            "nonlinear. Use AlternatingGradient with prior=pr.priors.Learned()."
        )
    if len(op.signal_shape) != 2:
        raise ValueError(
            f"The network is for 2-D images, not signals of shape {tuple(op.signal_shape)}. "
            "Put colours on a batch axis with rgb=True, or use AlternatingGradient with a prior."
        )


def in_range(problem: Problem, x: Tensor) -> Tensor:
    """x, clipped to what is [0, 1] in the user's units."""
    return divide((x * problem.scale).clamp(0, 1), problem.scale)


@torch.no_grad()
def require_unit_range(problem: Problem) -> None:
    """Refuse a b that is brighter than any image in [0, 1] would make it."""
    if torch.compiler.is_compiling() or not readable(problem.b):
        return
    ones = problem.b.new_ones(len(problem.b), *problem.op.signal_shape)
    # A white image may be dark to an operator that sees only edges; then a rough one is not.
    brightest = torch.maximum(problem.energy(ones), problem.gain() * ones[0].numel())
    size = float(
        (problem.scale * divide(problem.b[0].numel() * ones[:, :1, :1], brightest).sqrt()).max()
    )
    if size > _BRIGHTEST:
        raise ValueError(
            f"b comes from an image with pixels of about {size:.3g}, and this network is for "
            "images in [0, 1]. Divide b by the square of the white level, such as 255**2, or pass "
            "real=False for a complex object in any units."
        )
