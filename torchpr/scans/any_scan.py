"""A pass through any scan: its physics comes from `op.subset`, and its slopes from autograd.

After each batch, x and every parameter move by slope / (own + (1/ℓ − 1) · mean). `own` is the
curvature in one batch, `mean` is its mean over the batches, and ℓ is the length of the steps. So a
probe, which all batches share, takes shorter steps as ℓ falls, while a position, which only one
batch sees, keeps its whole step.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd import grad

from torchpr.calibration.light import form_of_light, light_of
from torchpr.calibration.unknowns import Unknowns, newton_step, with_flipped
from torchpr.operators.gram import DiagonalGram, FourierGram
from torchpr.problem.problem import Problem
from torchpr.problem.validation import Fit
from torchpr.scans import steps
from torchpr.scans.problem import EASED_AMPLITUDE, Misfits, ScanProblem
from torchpr.scans.through_slices import SliceSteps
from torchpr.solvers.loop.state import Shared
from torchpr.tensors import scramble

_PARAMETERS = 0.7  # share of the Gauss–Newton step: x mends some of the same errors
_FARTHEST = 0.5  # pixels or depths of focus that a length may move at once: its slope holds so far
_LOOK_EVERY = 16  # passes, once the looks at passes 1, 2, 4 and 8 are over: each costs several
_SIGNS = 4093  # rows of random signs, after which they repeat
_FORGETTING = 0.5  # of the old curvature at each new look, so that it can fall as x settles


class Pass(NamedTuple):
    x: Tensor
    y: Tensor  # before the last pass
    length: float
    run: int  # passes since the residual last rose
    fit: Fit  # as the last pass found it, frame by frame
    age: int  # passes since the start
    form: str  # of AᴴA: diagonal in "space" or in "frequency", or known only by a "bound"
    light: Shared[Tensor]  # that diagonal, for the mean batch of the last pass
    bound: Shared[Tensor]  # of any one batch
    before: Shared[list[Tensor]]  # the parameters, a pass ago
    own: Shared[list[Tensor]]  # their largest curvatures in any one batch
    mean: Shared[list[Tensor]]


def begin(problem: ScanProblem, x: Tensor, fit: Fit) -> Pass:
    unknowns, light = Unknowns(problem.op), _no_light(problem, x)
    memory = unknowns.values(), unknowns.zeros(), unknowns.zeros()
    # Slices move light between frequencies, so under plane waves they step by its peak.
    form = form_of_light(problem.sample()) if problem.depth_regularization is None else "space"
    return Pass(x, x, 1.0, 0, fit, 0, form, light, light.sum(), *memory)


def take_pass(problem: ScanProblem, state: Pass, x: Tensor, plan: steps.Plan) -> Pass:
    unknowns, misfits, age = Unknowns(problem.op), Misfits.zeros(problem), state.age
    before, count = unknowns.carry_on(state.before, plan.momentum), len(plan.batches)
    looks = age % _LOOK_EVERY == 0 or (age < _LOOK_EVERY and age.bit_count() == 1)
    if not age:  # an empty sample says nothing about positions or distances
        unknowns.parameters = []
    kept = _FORGETTING if looks else 1.0
    own, means, bound = [kept * c for c in state.own], unknowns.zeros(), kept * state.bound
    light = torch.zeros_like(state.light)
    limits = {p: _FARTHEST * scale for p, scale in problem.length_scales.items()}
    signs = _signs(unknowns, plan, state.bound) if looks else [None] * count

    slices, strength = None, problem.depth_regularization
    if strength is not None:
        x = x.clone()
        slices = SliceSteps(x, plan, problem.scale, wait=bool(state.before))

    for frames, row in zip(plan.batches, signs, strict=True):
        batch = _Batch(problem, unknowns, x, misfits, state.form)
        batch.add(frames, row)
        if state.form == "bound":
            bound = bound.maximum(batch.light.max())
            batch.light = bound.expand_as(light)
        light += batch.light / count
        damping = steps.damping(state.light if age else batch.light, plan.length, plan.residual)
        if slices is None:
            x = x - _step_in_x(problem, batch.slope, batch.light + damping, state.form)
        else:
            slices.take(batch.slope, batch.light + damping)

        for k, p in enumerate(unknowns.parameters):
            if looks:
                own[k] = own[k].maximum(batch.curvatures[k])
                means[k] += batch.curvatures[k] / count
            curvature = own[k] + (1 / plan.length - 1) * state.mean[k]
            step = _PARAMETERS * newton_step(batch.slopes[k], curvature)
            p.sub_(step.clamp(-limits[p], limits[p]) if p in limits else step)

    if slices is not None and strength:
        slices.regularize(light, damping, strength)
    problem.source.add_up(*misfits)
    problem.refresh()
    if looks and age:
        state = state._replace(own=own, mean=means)
    fit = misfits.fit()
    return state._replace(x=x, fit=fit, age=age + 1, light=light, bound=bound, before=before)


class _Batch:
    """Adds up over some frames: half the gradient of Σ(√a − √b)², and the curvatures."""

    def __init__(
        self, problem: ScanProblem, unknowns: Unknowns, x: Tensor, misfits: Misfits, form: str
    ) -> None:
        self.problem, self.unknowns, self.x = problem, unknowns, x
        self.misfits, self.form = misfits, form
        self.slope, self.light = torch.zeros_like(x), _no_light(problem, x)
        self.slopes = [torch.zeros_like(p) for p in unknowns.parameters]
        self.curvatures = unknowns.zeros()

    def add(self, frames: Tensor, signs: Tensor | None) -> None:
        """Take in these frames, and the other processes' shares of them.

        With `signs` to probe the parameters with, it also looks at their curvatures.
        """
        looks, drawn = signs is not None, dict[Tensor, list[Tensor]]()
        if signs is not None:
            drawn = {p: with_flipped(signs[: p.numel()], p) for p in self.unknowns.parameters}
        for chunk in self.problem.source.chunks(frames.sort().values):
            with torch.set_grad_enabled(bool(self.unknowns.parameters)):
                part = self.problem.part(chunk)
            if looks or self.form != "bound":
                self.light += light_of(part, self.form, self.x)
            self._add_slopes(part, chunk, drawn)
        sums = [*self.slopes, *(self.curvatures if looks else ())]
        self.problem.source.add_up(self.slope, self.light, *sums)

    def _add_slopes(self, part: Problem, frames: Tensor, drawn: dict[Tensor, list[Tensor]]) -> None:
        parameters = self.unknowns.parameters
        if not parameters:  # then the operator's own adjoint serves, and need not be autograd's
            self.slope += part.weighted_by(self.x, partial(self._weights, part, frames))
            return
        with torch.enable_grad():
            x = self.x.detach().requires_grad_()
            u = part.field(x) if drawn else None
            a = part.predict(x) if u is None else part.intensity(u)
        if u is not None:
            found = self.unknowns.curvatures(part, u, a.new_ones(()), drawn.__getitem__)
            for total, each in zip(self.curvatures, found, strict=True):
                total += each
        w = part.masked(self._weights(part, frames, a.detach())) / 2
        slopes = grad(a, [x, *parameters], w, materialize_grads=True)
        for total, each in zip([self.slope, *self.slopes], slopes, strict=True):
            total += each

    def _weights(self, part: Problem, frames: Tensor, a: Tensor) -> Tensor:
        self.misfits.note(part, frames, a)
        return EASED_AMPLITUDE(a, part.b) if part.noise.fits_amplitudes else part.slope(a) / 2


def _no_light(problem: ScanProblem, x: Tensor) -> Tensor:
    """Zeros for a diagonal of AᴴA. Slices share one."""
    return torch.zeros_like((x[0] if problem.depth_regularization is None else x[0, 0]).real)


def _signs(unknowns: Unknowns, plan: steps.Plan, like: Tensor) -> Sequence[Tensor | None]:
    """A row for each batch, made on the device: windows that slide along one random sequence.

    The first is of ones, which finds the curvature of numbers that all act alike, such as the
    weights of a blur.
    """
    size, count = max((p.numel() for p in unknowns.parameters), default=1), len(plan.batches)
    start = plan.number * count % _SIGNS
    sequence = scramble((start + count + size,), like.dtype, like.device).round() * 2 - 1
    return [like.new_ones(size), *(sequence[start + k :][:size] for k in range(1, count))]


def _step_in_x(problem: Problem, slope: Tensor, curvature: Tensor, form: str) -> Tensor:
    gram = FourierGram(curvature) if form == "frequency" else DiagonalGram(curvature)
    step = gram.prepare(problem.dtype, problem.ndim).solve(slope)
    return steps.share(spectral=form == "frequency") * step
