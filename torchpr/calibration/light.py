"""AᴴA of an operator that keeps changing, in a form that is cheap to find again."""

from dataclasses import replace

import torch
from torch import Tensor

from torchpr.operators.gram import DiagonalGram, FourierGram
from torchpr.parts.adjoints import probe
from torchpr.parts.maps import Opaque
from torchpr.parts.slices import leading_slices
from torchpr.problem.nonlinear import NonlinearProblem
from torchpr.problem.problem import Problem

_POWER_STEPS, _POWER_MARGIN = 6, 1.25  # so few steps fall short of the top eigenvalue by this


def form_of_light(problem: Problem) -> str:
    """Where AᴴA is diagonal, in "space" or in "frequency"; or "bound" if it is costly to find."""
    gram, maps = problem.linear.gram(), problem.linear.maps
    if not problem.op.linear and leading_slices(maps) is None:
        return "bound"
    if isinstance(gram, FourierGram):
        return "frequency"
    derived = bool(maps) and not any(isinstance(each, Opaque) for each in maps)
    is_diagonal = isinstance(gram, DiagonalGram) and (derived or gram.diagonal.numel() > 1)
    return "space" if is_diagonal else "bound"


def light_of(problem: Problem, form: str, x: Tensor | None = None) -> Tensor:
    """AᴴA as a diagonal of this form, or as a number that bounds it; or JᴴJ at x."""
    if form == "bound" and x is not None and isinstance(problem, NonlinearProblem):
        plain = DiagonalGram(problem.b.new_ones(())).prepare(problem.dtype, problem.ndim)
        return replace(problem, metric=plain).growth(x).max()
    gram = None if form == "bound" else problem.linear.gram()
    if isinstance(gram, DiagonalGram):
        return gram.diagonal.real if form == "space" else gram.diagonal.real.max()
    if isinstance(gram, FourierGram):
        return gram.spectrum.real if form == "frequency" else gram.spectrum.real.max()
    like = problem.b.new_zeros((), dtype=problem.dtype)
    z, tiny = probe((len(problem.b), *problem.op.signal_shape), like), torch.finfo(like.dtype).tiny
    for _ in range(_POWER_STEPS):
        z = problem.adjoint(problem.field(z * problem.dot(z, z).clamp_min(tiny).rsqrt()))
    return _POWER_MARGIN * problem.dot(z, z).max().sqrt()
