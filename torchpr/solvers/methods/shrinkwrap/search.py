"""Several starts on one pattern, from coarse to fine.

The middle of a pattern is that of the same object on a coarser grid, where a step costs an eighth
as much in 3-D. So the long search runs on the smallest middle that still shows the object's shape.
The better half of the starts then go through the finer grids, with few steps on each.

A blur is taken out of the pattern for the reflections, and is part of the model in the polish. One
that is learned is fitted beforehand, to the best start of shorter searches on the coarsest grid.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.operators.oversampled import OversampledFourier
from torchpr.parts import Blur
from torchpr.parts.optics import phasor
from torchpr.solvers.methods.shrinkwrap.coherence import deblurred, fitted_kernel
from torchpr.solvers.methods.shrinkwrap.steps import POLISH, SIGMA, ShrinkwrapSteps, taper
from torchpr.solvers.methods.shrinkwrap.support import sharpest, wrapped

_SHORTEST = 24  # pixels along an axis of a coarse pattern
_FEWEST_VOXELS = 4  # across the object, on a coarse grid
_MOST_LIGHT = 0.8  # the least share of the light that halving an axis may keep
_FAINT = 0.03  # of the autocorrelation's peak, where it is taken to end
_FINER = 6  # times fewer steps on a finer grid, at most
_FITS = 2  # of a learned blur, each after a search on the pattern that the last one sharpened
_PROBED = 2**18  # pixels, over all the starts, on which reflections without the taper are tried
_BETTER = 0.8  # times the residual, which they must reach to be kept

Method = Callable[[OversampledFourier, int, bool], ShrinkwrapSteps]  # op, steps, on the last grid


class Pattern(NamedTuple):
    """One pattern, with the zero frequency in its corner, and the object's outer bound."""

    b: Tensor
    valid: Tensor | None
    bound: Tensor

    def operator(self, kernel: Tensor | None = None) -> OversampledFourier:
        blur = None if kernel is None else Blur(kernel)
        return OversampledFourier(self.bound, self.b.shape, blur=blur)

    def middle(self, shape: Sequence[int]) -> "Pattern":
        sizes = zip(self.bound.shape, shape, self.b.shape, strict=True)
        box = [max(inside * coarse // fine, 1) for inside, coarse, fine in sizes]
        bound = torch.nn.functional.interpolate(self.bound[None, None], box, mode="nearest")[0, 0]
        valid = None if self.valid is None else _resized(self.valid, shape)
        return Pattern(_resized(self.b, shape), valid, bound)


class Found(NamedTuple):
    x: Tensor  # (starts, *signal_shape), the best first
    residual: Tensor
    steps: int


def search(
    method: Method, grids: Sequence[Pattern], x: Tensor, steps: int, kernel: Tensor | None
) -> Found:
    """Take the starts x through the `grids`, the coarsest first."""
    whole, spent = grids[-1], 0
    polish, sharp = method(whole.operator(kernel), POLISH, True), _sharp(method, whole, kernel)
    for number, grid in enumerate(grids):
        count = max(steps // _FINER, steps * grids[0].b.numel() // grid.b.numel())
        solver = method(grid.operator(), count + POLISH, grid is whole)
        if number:
            field = grids[number - 1].operator().field(x + 0j)
            x = solver.op.adjoint(_resized(field, grid.b.shape))
        x = _reflected(solver, grid._replace(b=_resized(sharp.b, grid.b.shape)), x)
        x, spent = x if number else x[: kept(len(x))], spent + count

    problem, x = solver.prepare(sharp.b, x, sharp.valid)
    # The taper leaves the object anywhere between the voxels.
    x = sharpest(problem.precondition(problem.adjoint(problem.project(problem.field(x)))))
    x, residual = _polished(polish, whole, x * problem.scale)

    solver.tapers, few = False, max(_PROBED // whole.b.numel(), 1)
    exact, theirs = _polished(polish, whole, _reflected(solver, sharp, x[:few]))
    if theirs[0] < _BETTER * residual[0]:
        if len(x) > few:
            exact, theirs = _polished(polish, whole, _reflected(solver, sharp, x))
        x, residual, spent = exact, theirs, spent + solver.steps
    return Found(x, residual, spent + POLISH)


def learned_kernel(method: Method, grid: Pattern, x: Tensor, steps: int, kernel: Tensor) -> Tensor:
    """The blur of this pattern, given a first guess and some starts."""
    solver = method(grid.operator(), steps // 2 + POLISH, False)
    tapered = grid.b * taper(grid.b[None]) ** 2
    for _ in range(_FITS):
        x = _reflected(solver, _sharp(method, grid, kernel), x)
        support = wrapped(x[:1], solver.threshold, SIGMA)[0] & (grid.bound > 0)
        kernel = fitted_kernel(kernel, x[0], support, tapered, grid.valid)
    return kernel


def kept(starts: int) -> int:
    """How many starts go on from the coarsest grid: half, but two to compare."""
    return min(max(math.ceil(starts / 2), 2), starts)


def _sharp(method: Method, grid: Pattern, kernel: Tensor | None) -> Pattern:
    if kernel is None:
        return grid
    problem, _ = method(grid.operator(kernel), 0, False).prepare(grid.b, grid.bound, grid.valid)
    return grid._replace(b=(deblurred(problem) * problem.scale**2)[0])


def _reflected(solver: ShrinkwrapSteps, grid: Pattern, x: Tensor) -> Tensor:
    """The starts after the solver's reflections, the best first."""
    problem, x = solver.prepare(grid.b, x, grid.valid)
    if solver.steps > POLISH:
        (state,) = deque(islice(solver.iterate(problem, x), solver.steps - POLISH + 1), maxlen=1)
        misfit = problem.mean((sqrt(abs2(state.z)) - state.measured).square())
        x = state.x[misfit.flatten().argsort()]
    return x * problem.scale


def _polished(solver: ShrinkwrapSteps, grid: Pattern, x: Tensor) -> tuple[Tensor, Tensor]:
    """The starts after the solver's steps, and their residuals; the best first."""
    problem, x = solver.prepare(grid.b, x, grid.valid)
    (state,) = deque(solver.iterate(problem, x), maxlen=1)
    residual, order = problem.residual(state.x).flatten().sort()
    return (state.x * problem.scale)[order], residual


def random_starts(grid: Pattern, count: int, generator: torch.Generator) -> Tensor:
    """The measured magnitudes with random phases, sent back."""
    turns = torch.rand(count, *grid.b.shape, generator=generator, device="cpu").to(grid.b)
    return grid.operator().adjoint(sqrt(grid.b) * phasor(turns))


def coarse_to_fine(whole: Pattern) -> list[Pattern]:
    """The pattern and its middles, each with some axes halved, the smallest first."""
    grids, voxels = [whole], [_width(profile) for profile in autocorrelation_profiles(whole.b)]
    while True:
        b, shape = grids[0].b, list(grids[0].b.shape)
        for axis, size in enumerate(b.shape):
            half = [size // 2 if k == axis else n for k, n in enumerate(b.shape)]
            across = voxels[axis] * half[axis] / whole.b.shape[axis]
            large = half[axis] >= _SHORTEST and across >= _FEWEST_VOXELS
            if large and _resized(b, half).sum() >= _MOST_LIGHT * b.sum():
                shape[axis] = half[axis]
        if shape == list(b.shape) or not (coarser := whole.middle(shape)).bound.any():
            return grids
        grids.insert(0, coarser)


def autocorrelation_profiles(b: Tensor) -> list[Tensor]:
    """For each axis, the highest autocorrelation at each lag up to half the pattern; 1 at lag 0."""
    level = torch.fft.ifftn(b / b.max()).abs()
    planes = (level.movedim(axis, 0).reshape(n, -1)[: n // 2 + 1] for axis, n in enumerate(b.shape))
    return [each.amax(1) / level.max() for each in planes]


def _width(profile: Tensor) -> int:
    """The voxels across the object, a little too few."""
    return int((profile > _FAINT).cumprod(0).sum())


def _resized(spectrum: Tensor, shape: Sequence[int]) -> Tensor:
    """Cut or padded at its highest frequencies, along its last axes."""
    for axis, size in enumerate(shape, -len(shape)):
        have = spectrum.shape[axis]
        kept, gap = min(size, have), list(spectrum.shape)
        gap[axis] = size - kept
        low, high = (kept + 1) // 2, kept // 2
        ends = spectrum.narrow(axis, 0, low), spectrum.narrow(axis, have - high, high)
        spectrum = torch.cat([ends[0], spectrum.new_zeros(gap), ends[1]], axis)
    return spectrum
