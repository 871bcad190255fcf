"""The coarse search for a parameter, such as a distance, that is too far off for a local fit.

Each trial fixes the parameter at one value, fits x and the other unknowns for a few steps, and
scores the residual. The trials lie as close together as it takes for neighbours to give similar
frames. A start that already sits in a clear dip is left alone, at the cost of three trials.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpr.calibration.light import form_of_light, light_of
from torchpr.calibration.refinement import Refinement
from torchpr.operators.base import Operator
from torchpr.operators.gram import DiagonalGram
from torchpr.operators.separable import central_frames, why_inseparable
from torchpr.parts.adjoints import probe
from torchpr.parts.coefficients import Stored
from torchpr.problem.problem import Problem
from torchpr.solvers.starts.choice import choose_start
from torchpr.tensors import divide

Search = bool | Mapping[str, tuple[float, float] | None]

_FOCUS = ("distance", "source_distance", "defocus", "height")  # searched without being asked
_SPAN = 0.25  # of the value, on each side: more than a ruler or a data sheet is off by
_DEFOCUS = 6.0  # depths of focus on each side, at the least, since a defocus may start at 0
_FEWEST, _MOST = 5, 40  # trials on each side
_DIFFERENT = 0.75  # of the change between unrelated frames: neighbouring trials differ by less
_FRAMES = 24  # of a trial, at the most: 16 behind a 2×2 binning were enough
_STEPS = 8  # of a trial: by then the residuals are in their final order
_HALVINGS = 4  # of the spacing, round the best trial; the local fit does the rest
_EXTENSIONS = 3  # by one more span each, while the best trial is the last on its side
_DIP = 0.8  # of the residuals on both sides: a start that fits this well needs no search
_CLEAR = 0.9  # of the typical trial's residual: such a dip is real, however the trials scatter
_SCATTERS = 6  # and so is a shallower one that is this many times their scatter
_BETTER = 0.99  # of another trial's residual: a smaller gain is none
_SURPLUS = 1.25  # measurements for each unknown, below which any value can be fitted
_EACH = 8  # numbers of one parameter, up to which each is also searched by itself


class Wanted(NamedTuple):
    name: str
    parameter: nn.Parameter
    limits: tuple[float, float] | None  # the user's
    least_span: float
    asked: bool  # by name


def searched_parameters(op: Operator, search: Search) -> list[Wanted]:
    """The parameters that `search` stands for."""
    if not isinstance(search, bool | Mapping):
        raise TypeError('search is True, False, or a dict such as {"distance": (1e-4, 5e-4)}.')
    found, usual = [], []
    for path, p in op.named_parameters():
        if not p.requires_grad or p.is_complex():
            continue
        holder = op.get_submodule(path.rpartition(".")[0])
        name = path.removesuffix(".values")
        limit = holder.step_limit if isinstance(holder, Stored) else None
        least = _DEFOCUS * float(limit.scale) if limit and limit.name == "defocus" else 0.0
        found.append(Wanted(name, p, None, least, False))
        is_own_number = p.numel() == 1 and not isinstance(holder, Stored)
        if is_own_number or name.rpartition(".")[2] in _FOCUS:
            usual.append(found[-1])
    if isinstance(search, bool):
        return usual if search else []
    return [_asked_for(found, name, limits) for name, limits in search.items()]


def coarse_search(
    problem: Problem, wanted: list[Wanted], x0: Tensor | None, prior: nn.Module | None = None
) -> bool:
    """Set each parameter to its best trial value. Return whether any has changed.

    If one has, the problem is out of date.
    """
    if wanted and (problem.count <= _SURPLUS * problem.unknowns).all():
        wanted = [each for each in wanted if each.asked]
    if not wanted:
        return False
    changed, problem = False, _with_few_frames(problem)
    problem.refresh()
    form = form_of_light(problem)
    for each in wanted:
        p = each.parameter
        places = list(range(p.numel())) if 1 < p.numel() <= _EACH else []
        for place in (None, *places):  # first all its numbers together, as a wrong scale moves them
            limits = each.limits if place is None else None
            changed |= _search(problem, each._replace(limits=limits), place, form, x0, prior)
    return changed


def plain_start(problem: Problem) -> Tensor:
    """The operator's guess if it has one, and otherwise an empty sample."""
    b = problem.b.reshape(*problem.filled_batch, *problem.measurement_shape)
    return choose_start(problem, "flat" if problem.op.guess(b) is None else "auto", None)


def _with_few_frames(problem: Problem) -> Problem:
    """The frames at the middle of the scan, if the operator and the noise model come apart."""
    op, axis = problem.op, -len(problem.measurement_shape)
    per_frame_noise = problem.constants is not None or problem.measured is not None
    if op.measurement_shape[0] <= _FRAMES or per_frame_noise or why_inseparable(op):
        return problem
    valid = torch.ones_like(problem.b) if problem.valid is None else problem.valid
    used = valid.movedim(axis, 0).flatten(1).any(1).nonzero().flatten().cpu()
    frames = central_frames(op, used, _FRAMES)
    b, valid = (t.index_select(axis, frames.to(t.device)) for t in (problem.b, valid))
    count = valid.flatten(1).sum(1).view_as(problem.count).clamp_min(1)
    return replace(problem, op=op.subset(frames), b=b, valid=valid, count=count, held_out=None)


def _search(
    problem: Problem,
    wanted: Wanted,
    place: int | None,
    form: str,
    x0: Tensor | None,
    prior: nn.Module | None,
) -> bool:
    """Search one number of a parameter, or with no `place` the largest, which scales them all."""
    p, first = wanted.parameter, wanted.parameter.detach().clone()
    start = first.flatten()[first.abs().argmax() if place is None else place].item()
    span = max(_SPAN * abs(start), wanted.least_span)
    low, high = wanted.limits or (start - span, start + span)
    if low == high:
        return False

    def set_to(value: float) -> None:
        if place is not None:
            p.view(-1)[place] = value
        else:
            p.copy_(first * (value / start) if start else first + value)

    method = Refinement(problem.op, _STEPS, fixed=p, real=problem.real, prior=prior)
    others, method.updates_metric = method.learned.values(), form != "bound"

    def posed(value: float) -> Problem:
        method.learned.place(others)
        set_to(value)
        trial = replace(problem)
        trial.refresh()
        return trial

    @cache
    def score(value: float) -> float:
        trial = posed(value)
        if not method.updates_metric and trial.op.linear:
            trial.metric = DiagonalGram(light_of(trial, form)).prepare(trial.dtype, trial.ndim)
        x = plain_start(trial) if x0 is None else x0
        trial.start_at(x)
        state = method.begin(trial, x)
        for index in range(_STEPS):
            state = method.step(trial, state, index)
        return state.residual if math.isfinite(state.residual) else math.inf

    best = start
    try:
        spacing = _spacing(posed, min(max(start, low), high), (high - low) / 2)
        sides = (start - 2 * spacing, start + 2 * spacing)
        if wanted.limits or not score(start) < _DIP * min(map(score, sides)):
            best = _best(score, wanted, start, low, high, spacing)
    finally:  # also if the user interrupts it
        method.learned.place(others)
        p.copy_(first)
    if best != start:
        set_to(best)
    return best != start


def _spacing(posed: Callable[[float], Problem], value: float, span: float) -> float:
    """The widest spacing of the trials at which the frames of a rough signal stay alike."""
    problem = posed(value)
    x = probe((len(problem.b), *problem.op.signal_shape), problem.b.new_zeros(()) * 1j)
    x = x if problem.op.linear else divide(x, problem.scale)
    here = problem.predict(x).sqrt()
    unrelated = (here - problem.predict(x.flip(-1)).sqrt()).norm()
    count = _FEWEST
    while count < _MOST:
        there = posed(value + span / count).predict(x).sqrt()
        if (there - here).norm() <= _DIFFERENT * unrelated:
            break
        count *= 2
    return span / count


def _best(
    score: Callable[[float], float],
    wanted: Wanted,
    start: float,
    low: float,
    high: float,
    spacing: float,
) -> float:
    """The value to go on with. That is `start`, unless another one is clearly better."""
    values = [low + k * spacing for k in range(round((high - low) / spacing) + 1)]
    side = len(values) // 2
    for _ in range(0 if wanted.limits else _EXTENSIONS):
        best, ends = min(values, key=score), (values[0], values[-1])
        if best not in ends or not score(best) < _BETTER * max(map(score, ends)):
            break
        more = (best + math.copysign(k * spacing, best - start) for k in range(1, side + 1))
        values = sorted(values + [v for v in more if wanted.least_span or v * start > spacing**2])

    best, ends = min(values, key=score), (values[0], values[-1])
    tried = f"The search for {wanted.name}, from {ends[0]:.4g} to {ends[1]:.4g},"
    advice = f'Pass search={{"{wanted.name}": (low, high)}} with another range, or search=False.'
    if not _has_dip([score(value) for value in values]):
        if wanted.asked:
            warnings.warn(f"{tried} found no clear best, so it stays. {advice}", stacklevel=2)
        return start
    if best in ends:
        kept = best if wanted.limits else start
        text = f"{tried} fits best at its edge, {best:.4g}. The fit goes on from {kept:.4g}."
        warnings.warn(f"{text} {advice}", stacklevel=2)
        return kept
    for _ in range(_HALVINGS):
        spacing /= 2
        best = min((best, best - spacing, best + spacing), key=score)
    inside = low <= start <= high
    return start if inside and not score(best) < _BETTER * score(start) else best


def _has_dip(scores: list[float]) -> bool:
    """Whether the least of these scores, which are in order, is lower than chance would make it."""
    best, typical = min(scores), median(scores)
    threes = zip(scores, scores[1:], scores[2:], strict=False)
    scatter = median(abs(middle - (left + right) / 2) for left, middle, right in threes)
    return best < max(_CLEAR * typical, min(_BETTER * typical, typical - _SCATTERS * scatter))


def _asked_for(found: list[Wanted], name: str, limits: tuple[float, float] | None) -> Wanted:
    matches = [each for each in found if f".{each.name}".endswith(f".{name}")]
    if len(matches) != 1:
        raise ValueError(
            f"search names {name!r}, which fits {len(matches)} of the operator's learned "
            f"parameters: {', '.join(each.name for each in found) or 'it has none'}. Give one of "
            "those names, or add it to learn=."
        )
    if limits is None and not (matches[0].parameter.any() or matches[0].least_span):
        raise ValueError(f"{name} is 0, so its search needs a range: (low, high).")
    if limits is not None:
        pair = isinstance(limits, tuple | list) and len(limits) == 2
        if not (pair and -math.inf < limits[0] < limits[1] < math.inf):
            raise ValueError(f"The range for {name} must be (low, high), not {limits!r}.")
        limits = float(limits[0]), float(limits[1])
    return matches[0]._replace(limits=limits, asked=True)
