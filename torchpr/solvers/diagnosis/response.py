"""Frames that hold amplitudes in place of intensities, or that were squared once too often.

Either bends b against the prediction, but so does a background. So a bend only prompts a trial: a
short fit to the corrected frames, which must explain b far better than the same fit to b itself.
The roots of whole counts need no trial to be known: their values crowd together as they grow.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchpr.kernels import AMPLITUDE
from torchpr.noise.model import Model
from torchpr.noise.named import NAMED
from torchpr.problem.problem import Problem
from torchpr.solvers.diagnosis.frames import Frames, frame_shape
from torchpr.solvers.results import Cause
from torchpr.solvers.starts.choice import fitted
from torchpr.tensors import divide

_BENT = 0.03  # share of the squared misfit that a bend must explain to earn a trial
_NOISY = 0.25  # of the zeros of shot noise: with that many, it is noise that bends b
_STEPS, _MOMENTUM = 25, 0.6  # of a trial
_REGAIN = 3  # steps between new gains
_EARLY = 6  # steps after which a trial is given up, if it is still worse than the fit itself
_BETTER = 0.6  # of the squared misfit; noise alone leaves more after the correction, not less
_GLANCE = 2048  # pixels whose values are sorted, to see how they are spaced
_FEWEST_LEVELS = 12  # of neighbouring counts; by chance, that many are never spaced as roots are
_EVENER = 0.2  # the scatter of the steps between values of b², over that between values of b


def wrong_power(problem: Problem, x: Tensor, frames: Frames, poor: Tensor) -> list[list[Cause]]:
    """The cause of each item, if there is one. `poor` is True for those known to be a misfit."""
    causes = _by_trial(problem, x, frames, poor)
    # Where no trial has shown it, no share of the misfit is known to be due to it.
    roots = holds_roots_of_counts(problem).tolist()
    return [
        [Cause("amplitudes", 0.0)] if certain and "amplitudes" not in (c.name for c in own) else own
        for own, certain in zip(causes, roots, strict=True)
    ]


def holds_roots_of_counts(problem: Problem) -> Tensor:
    """Whether each item's b² rises in equal steps, of any size, while b itself does not."""
    b = problem.b.flatten(1)
    values = b[:, :: max(b.shape[1] // _GLANCE, 1) | 1].clamp_min(0).sort(1).values
    linear = type(problem.noise).expected is Model.expected  # or the detector may record roots
    if values.shape[1] <= _FEWEST_LEVELS or not linear:
        return torch.zeros(len(b), dtype=torch.bool, device=b.device)
    steps = values.diff(dim=1)
    of_squares = steps * (values[:, 1:] + values[:, :-1])
    least = torch.where(of_squares > 0, of_squares, torch.inf).amin(1, keepdim=True)
    single = (of_squares > 0) & (of_squares < 1.5 * least)  # from one count to the next

    def scatter(t: Tensor) -> Tensor:
        logs = torch.where(single, t, torch.nan).log()
        return (logs - logs.nanmean(1, keepdim=True)).abs().nanmean(1)

    return (single.sum(1) >= _FEWEST_LEVELS) & (scatter(of_squares) < _EVENER * scatter(steps))


def _by_trial(problem: Problem, x: Tensor, frames: Frames, poor: Tensor) -> list[list[Cause]]:
    causes: list[list[Cause]] = [[] for _ in x]
    root, misfit = frames.predicted.flatten(1), frames.misfit.flatten(1)
    bend = root * root.clamp_min(1e-6).log()  # how √b changes with the exponent
    bend = bend.addcmul_(root, divide(_dot(root, bend), _dot(root, root))[:, None], value=-1)
    overlap, total = _dot(bend, misfit), _dot(misfit, misfit)
    bent = overlap.square() > _BENT * _dot(bend, bend) * total
    # A sample of low contrast absorbs the bend: the roots of its frames suit a weaker sample.
    poor = poor & bool(problem.structured)
    bent = (bent | poor) & (problem.count.flatten() > problem.unknowns)
    if not bent.any():
        return causes
    bent &= frames.zeros_over_shot_noise((1, 2)) < _NOISY
    for name, power, sign in (
        ("amplitudes", 2.0, (overlap < 0) | poor),
        ("squared", 0.5, overlap > 0),
    ):
        if not len(ids := (bent & sign).nonzero().flatten()):
            continue
        part = problem if len(ids) == len(x) else problem.take(ids)
        now = total[ids]
        corrected = _trial(part, x[ids], power, to_beat=now)
        if (corrected < _BETTER * now).any():
            left = divide(corrected, _trial(part, x[ids], 1.0).minimum(now))
            for item, ratio in zip(ids.tolist(), left.tolist(), strict=True):
                causes[item] += [Cause(name, 1 - ratio)] if ratio < _BETTER else []
    return causes


def _dot(s: Tensor, t: Tensor) -> Tensor:
    return (s * t).sum(1)


def _trial(problem: Problem, x: Tensor, power: float, to_beat: Tensor | None = None) -> Tensor:
    """Σ(√a − √b)² after a short fit, if the intensities are b to this power.

    Each frame has a gain of its own, since any that the operator has were fitted to the wrong b.
    """
    b = problem.b.clamp_min(0)
    corrected, pixels = b**power, frame_shape(problem).numel()
    plain = replace(problem, noise=NAMED["general"], robust=False, background=None)

    def gains(a: Tensor) -> Tensor:
        light, wanted = (t.reshape(len(b), -1, pixels) for t in (problem.masked(a), corrected))
        return divide(wanted.sum(2, True), light.sum(2, True)).expand_as(light).reshape(b.shape)

    def misfit(x: Tensor) -> Tensor:
        a = plain.predict(x)
        misses = problem.masked((gains(a) * a) ** (0.5 / power) - b.sqrt())
        return torch.nan_to_num(misses.square().flatten(1).sum(1), torch.inf)

    if power == 2 and problem.structured:  # twice the contrast may be the nearer start
        stronger = fitted(plain, x * x)
        x = torch.where((misfit(stronger) < misfit(x)).view_as(problem.scale), stronger, x)
    before, hopeless = x, torch.zeros_like(problem.scale, dtype=torch.bool).flatten()
    for step in range(_STEPS):
        if step == _EARLY and to_beat is not None and (hopeless := misfit(x) > to_beat).all():
            break
        if step % _REGAIN == 0:
            trial = replace(plain, b=divide(corrected, gains(plain.predict(x))))
        ahead = x + _MOMENTUM * (x - before)
        x, before = ahead - trial.precondition(trial.back_project(ahead, AMPLITUDE)), x
    return misfit(x).masked_fill(hopeless, torch.inf)
