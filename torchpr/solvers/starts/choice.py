"""Where a solver begins. Its own starts are scaled to fit b, and their phase is fixed."""

import math
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.kernels.pairs import is_fusing
from torchpr.noise.derived import without_outliers
from torchpr.noise.statistics import level
from torchpr.operators.base import Operator
from torchpr.parts.optics import phasor
from torchpr.problem.problem import Problem
from torchpr.solvers.starts.opaque import opaque_spectral
from torchpr.solvers.starts.spectral import power_method, spectral
from torchpr.tensors import choose, divide, readable, scramble

_LEAST_SIGNAL = 0.01  # share of b that a start explains, even if the background covers it all

_NEAR = 0.5  # a flat start with a lower residual is the one that a structured instrument wants
_UNRELATED = 0.7  # a residual above that of two unrelated speckle patterns, which is 0.66
_DARK = 1.0  # and that of no light at all

_SCATTER = 0.1  # of a random start about the guess of a nonlinear operator
_TRIAL = 0.2  # the logarithm of the factor on x that shows the degree of such an operator

Start = Literal["auto", "spectral", "paper", "flat", "random"]


def choose_start(problem: Problem, kind: Start, steps: int | None) -> Tensor:
    """The start of the given kind; `steps` fixes the iterations of those that iterate."""
    shape = (len(problem.b), *problem.op.signal_shape)
    if not problem.op.linear:
        return _nonlinear_start(problem, kind, steps)
    if kind == "auto" and (guess := _guess(problem, steps)) is not None:
        x = fitted(problem, guess)
    elif kind == "auto" and problem.op.structured is not False:
        x = _best_start(problem, steps)
    elif kind == "auto" and problem.regularized and problem.b[0].numel() <= problem.unknowns:
        x = _spectral(problem, steps)  # masks that do not scatter can leave this in the dark
        x = _lit(problem, x, problem.residual(x) > _DARK, steps)
    elif kind in ("auto", "spectral"):
        x = _spectral(problem, steps)
    elif kind == "paper":
        x = power_method(_for_eigenvector(problem), 50 if steps is None else steps)
        x = x * sqrt(paper_norm2(problem))
    elif kind == "flat":
        x = _flat(problem)
    else:
        x = fitted(problem, torch.randn(shape, dtype=problem.dtype, device=problem.b.device))
    return problem.fix_phase(x)


def given_start(problem: Problem, x0: Tensor, *, rescale: bool) -> Tensor:
    """The user's start; a flat one stands in where it is zero or absurdly scaled.

    With `rescale`, a start whose mean intensity is off by more than a factor of two is rescaled.
    """
    x0 = (x0.real if problem.real else x0).to(problem.dtype)
    if not problem.op.linear:  # whose x has no arbitrary scale, and may well be 0
        return x0
    with torch.no_grad():
        power = problem.energy(x0) / problem.b[0].numel()
        usable = (power > 1e-16) & (power < 1e16)
    flat = sqrt(divide(problem.b[0].numel() / x0[0].numel() * (problem.scale > 0), problem.gain()))
    x = torch.where(usable, x0, flat.to(x0.dtype))
    if rescale:
        power = _power(problem, x)
        x = x * torch.where((power < 0.5) | (power > 2), sqrt(divide(problem.scale > 0, power)), 1)
    return x


def fitted(problem: Problem, x: Tensor) -> Tensor:
    """x, scaled so that its intensities have the mean of b."""
    if not problem.op.linear:
        return _at_level(problem, x)
    x = divide(x, sqrt(problem.gain()) * x.detach().abs().flatten(1).amax(1).view_as(problem.scale))
    return x * sqrt(divide(problem.scale > 0, _power(problem, x)))


def paper_norm2(problem: Problem) -> Tensor:
    """θ² = d Σb/Σ‖fₙ‖², the paper's estimate of ‖x‖²."""
    return divide(problem.b[0].numel() * (problem.scale > 0), problem.gain())


def _nonlinear_start(problem: Problem, kind: Start, steps: int | None) -> Tensor:
    """The operator's guess, or else an empty sample: a spectral start needs a linear map."""
    x = None if kind == "flat" else _guess(problem, steps)
    if x is None:
        x = problem.b.new_ones(len(problem.b), *problem.op.signal_shape, dtype=problem.dtype)
    x = x + _SCATTER * torch.randn_like(x) if kind == "random" else x
    return _at_level(problem, divide(x, problem.scale))


def _at_level(problem: Problem, x: Tensor) -> Tensor:
    """`fitted`, where the intensities go as some power of x. If they barely follow x, it stays."""
    tiny = torch.finfo(x.dtype).tiny
    here, there = (_power(problem, c * x).clamp_min(tiny).log() for c in (1, math.exp(_TRIAL)))
    degree = (there - here) / _TRIAL
    return x * torch.where(degree > 1, -here / degree.clamp_min(1), 0).exp()


def _for_eigenvector(problem: Problem) -> Problem:
    """A hot pixel has an eigenvector of its own, so a heavy-tailed model leaves those out."""
    if problem.robust is False or not problem.noise.is_derived:
        return problem
    return replace(problem, b=without_outliers(problem))


def _guess(problem: Problem, steps: int | None) -> Tensor | None:
    op = problem.op
    if type(op).guess is Operator.guess:
        return None
    batch = tuple(size or 1 for size in problem.batch_shape)
    b = problem.b.clamp_min(0).reshape(batch + op.measurement_shape)
    guess = op._guess(b, waits=steps is None)
    if guess is None:
        return None
    guess = (guess.real if problem.real else guess).to(problem.dtype)
    return guess.expand(batch + op.signal_shape).reshape(-1, *op.signal_shape)


def _spectral(problem: Problem, steps: int | None) -> Tensor:
    x = (opaque_spectral if is_fusing() else spectral)(_for_eigenvector(problem), steps)
    size = sqrt(divide(problem.b[0].numel() * (problem.scale > 0), problem.energy(x)))
    x = problem.move((size, x))
    if problem.robust is not False or not problem.pure:
        x = choose(problem.robust | (not problem.pure), fitted(problem, x), x)
    return x


def _flat(problem: Problem) -> Tensor:
    shape = (len(problem.b), *problem.op.signal_shape)
    return fitted(problem, problem.b.new_ones(shape, dtype=problem.dtype))


def _best_start(problem: Problem, steps: int | None) -> Tensor:
    """For an operator with no guess: the flat or the spectral start, whichever fits b better.

    In a far field both can leave most of the light unexplained. Then b is sent back instead, with
    scrambled phases.
    """
    x, structured = _flat(problem), problem.is_structured()
    residual = problem.residual(x)
    enough = problem.b[0].numel() > problem.unknowns  # for the spectral start to mean anything
    if enough and _is_needed(wanted := ~(structured & (residual < _NEAR)), steps):
        other = _spectral(problem, steps)
        theirs = problem.residual(other)
        better = wanted & (theirs < residual)
        x, residual = torch.where(better, other, x), torch.where(better, theirs, residual)
    return _lit(problem, x, structured & (residual > _UNRELATED), steps)


def _lit(problem: Problem, x: Tensor, dark: Tensor, steps: int | None) -> Tensor:
    """x; but for the items flagged `dark`, b sent back with scrambled phases."""
    if not _is_needed(dark, steps):
        return x
    phases = phasor(scramble(problem.op.field_shape, problem.b.dtype, problem.b.device))
    other = problem.precondition(problem.adjoint(sqrt(problem.spread(problem.b)) * phases))
    return torch.where(dark, fitted(problem, other), x)


def _is_needed(wanted: Tensor, steps: int | None) -> bool:
    """Whether any item is flagged. With a fixed number of `steps`, no value may be read."""
    can_look = steps is None and not torch.compiler.is_compiling() and readable(wanted)
    return not can_look or bool(wanted.any())


def _power(problem: Problem, x: Tensor) -> Tensor:
    """The level of x's intensities, as a share of the light in b that is not background."""
    power = problem.predict(x) if problem.pure else problem.detect(abs2(problem.field(x)))
    power = level(power, problem.valid, problem.count, problem.robust).view_as(problem.count)
    if problem.pure:
        return power
    dark = problem.dark_frames()
    return power / (1 - problem.mean(dark)).clamp_min(_LEAST_SIGNAL)
