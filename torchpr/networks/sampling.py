"""Posterior samples from expectation-consistent inference, by stochastic localization.

A diffusion model draws x by revealing it bit by bit. It keeps a glimpse y = x + noise, and makes
the noise weaker in each step, which takes only the mean of x given y. Here that mean is also given
b: the glimpse is one more measurement, and one step of the solver updates the mean. With a Gaussian
prior and a linear model, the draws tend to the exact posterior as the steps get finer.

One step of the solver cannot follow the parts of x that b hardly constrains. So the first glimpse
holds those in place, and they are drawn apart:

- Frequencies or pixels that get too little light come first, from a diffusion with the denoiser
  alone. Left empty, they would look to the denoiser like the proof of a smooth picture.
- Coarse phase, which a microscope sees faintly, comes last, from the Gaussian of `coarse_phase`.

Draws come in antithetic pairs, with opposite noise. Each is a true draw, and their mean settles far
sooner than that of independent ones.
"""

from collections import deque
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchpr.limits import require_memory
from torchpr.networks import coarse_phase
from torchpr.problem.problem import Problem
from torchpr.solvers.methods.expectation_consistent import (
    Belief,
    Beliefs,
    ExpectationConsistent,
    Glimpse,
    parts_of,
)
from torchpr.tensors import as_count, as_tensor, readable

RandnLike = Callable[[Tensor], Tensor]

_FIRST, _LAST = 0.03, 10.0  # the glimpse's precision over the data's: from no say to nearly all
_SETTLING, _SHARPENING = 3, 22  # steps with the first glimpse, and from there to the last
_FILLING = 10  # steps of the diffusion for the parts without light
_BLURRIEST = 0.5  # σ at its start, over the root mean square of x
_AT_ONCE = 2**21  # entries of b or x in a group of samples: enough to keep a GPU busy


@torch.no_grad()
def sample(
    solver: ExpectationConsistent,
    b: Tensor,
    n: int,
    x0: Tensor | None = None,
    valid: Tensor | None = None,
    *,
    generator: torch.Generator | None = None,
    progress: bool = False,
) -> Tensor:
    """n draws, (n, *batch, *signal_shape), with the global phase of the estimate."""
    from tqdm.auto import tqdm

    n, op = as_count(n, "n"), solver.op
    if not isinstance(generator, torch.Generator | None):
        raise TypeError(
            f"generator must be a torch.Generator, not {type(generator).__name__}. For a seed, "
            "pass torch.Generator().manual_seed(seed)."
        )
    problem, start = solver.prepare(b, x0, valid)
    if problem.valid is not None and readable(start) and not problem.valid.flatten(1).any(1).all():
        raise ValueError(
            "An item has no valid pixel, so nothing sets the size of its samples. Leave it out, or "
            "check that valid is True for the pixels to use."
        )
    require_memory(
        2 * n * start.numel() * start.element_size(),
        f"Drawing {n} samples",
        "Draw fewer at a time.",
        start.device,
    )
    (point,) = deque(solver.iterate(problem, start), maxlen=1)
    b, x0 = as_tensor(b, "b", start.device), problem.export(point.x)

    def randn_like(x: Tensor) -> Tensor:
        """For the copies of the batch in x. Each second one gets the opposite of the one before."""
        source = x.device if generator is None else generator.device
        shape = (len(x) // len(start) + 1) // 2, 1, len(start), *x.shape[1:]
        z = torch.randn(shape, dtype=x.dtype, device=source, generator=generator).to(x.device)
        return torch.cat([z, -z], 1).flatten(0, 2)[: len(x)]

    group, drawn = 2 * max(_AT_ONCE // (2 * max(problem.b.numel(), start.numel())), 1), []
    hidden = not progress
    with tqdm(desc="sampling", total=n * _SHARPENING, unit=" steps", disable=hidden) as bar:
        for first in range(0, n, group):
            count = min(group, n - first)
            frames = b.expand(count, *problem.batch_shape, *op.measurement_shape)
            copies, _ = solver.prepare(frames, x0, valid)
            points = _repeated(point, len(copies.b))
            x = _draw(solver, copies, points, randn_like, partial(bar.update, count))
            drawn.append(_exported(solver, copies, points, x, randn_like))
    return torch.cat(drawn)


def _draw(
    solver: ExpectationConsistent,
    problem: Problem,
    point: Beliefs,
    randn_like: RandnLike,
    advance: Callable[[], object],
) -> Tensor:
    """One draw for each item, given the solver's last state."""
    coverage, information = point.coverage, parts_of(problem) * point.fit.information
    typical = information * coverage.typical()
    # What each part lacks of the precision that the denoiser is told. The glimpse makes up for it.
    lack = information * (solver.light_for_denoiser(coverage) - coverage.light).clamp_min(0)
    gain = _FIRST * typical

    x, y, variance = point.x, point.x, 1 / (gain + lack)
    if not readable(lack) or (lack > information * coverage.light).any():
        x, y = _filled(solver, problem, point, x, randn_like)
        variance = (variance - 1 / typical).clamp_min(0)
    y = y + coverage.divided(randn_like(x), variance.rsqrt())

    fit = point.fit._replace(x=x, score=torch.zeros_like(point.fit.score))
    state = point._replace(fit=fit, belief=Belief(x, point.belief.precision))
    for index in range(1, 1 + _SETTLING):
        state = solver.step(problem, state._replace(glimpse=Glimpse(y, gain + lack, gain)), index)
    ratio, before = (_LAST / _FIRST) ** (1 / _SHARPENING), state.x
    for index in range(1 + _SETTLING, 1 + _SETTLING + _SHARPENING):
        news = _news(y, state.x, before, gain, ratio, randn_like)
        gain, before = ratio * gain, state.x
        y = y + coverage.divided(news, gain + lack)
        state = solver.step(problem, state._replace(glimpse=Glimpse(y, gain + lack, gain)), index)
        advance()
    return state.x + randn_like(x) * (state.belief.precision + gain + typical).rsqrt()


def _filled(
    solver: ExpectationConsistent,
    problem: Problem,
    point: Beliefs,
    x: Tensor,
    randn_like: RandnLike,
) -> tuple[Tensor, Tensor]:
    """x with its dim parts drawn anew, and a glimpse of it with the data's typical precision."""
    coverage, information = point.coverage, parts_of(problem) * point.fit.information
    last = information * coverage.typical()
    precision = (1 / (_BLURRIEST**2 * point.power)).minimum(last / 2)
    ratio = (last / precision) ** (1 / _FILLING)
    y, mean = x + randn_like(x) * precision.rsqrt(), x
    for index in range(_FILLING):
        change = solver.denoise(problem, y, precision.rsqrt(), index)[0] - x
        before = mean
        mean = x + coverage.divided(change, 1 + information * coverage.light / precision)
        news = _news(y, mean, before if index else mean, precision, ratio, randn_like)
        precision = ratio * precision
        y = y + news / precision
    return mean, y


def _news(
    y: Tensor,
    mean: Tensor,
    before: Tensor,
    precision: Tensor,
    ratio: Tensor | float,
    randn_like: RandnLike,
) -> Tensor:
    """The move of a glimpse y whose precision grows by `ratio`, times its new precision.

    The last step took the mean to be constant. Half of its change since `before` makes up for that,
    as in the trapezoidal rule. Without it the draws would spread too little.
    """
    added = (ratio - 1) * precision
    return added * (mean + (mean - before) / (2 * ratio) - y) + added.sqrt() * randn_like(y)


def _repeated(state: Beliefs, items: int) -> Beliefs:
    """The state of a batch, again and again up to this many items."""
    return tree_map_only(Tensor, lambda t: torch.cat([t] * (items // len(t))), state)


def _exported(
    solver: ExpectationConsistent,
    problem: Problem,
    point: Beliefs,
    x: Tensor,
    randn_like: RandnLike,
) -> Tensor:
    """x in the user's terms. The usual rule for the phase would add a spread of its own."""
    if coarse_phase.is_faint(problem):
        x = coarse_phase.refit_phase(problem, x, point.fit.noise, randn_like)
        x = x * torch.exp(1j * coarse_phase.harmonic_draw(problem, point.x, randn_like))
    else:
        x = solver.estimate(problem, point._replace(x=x))
    if not problem.real:
        seen = x if point.coverage.spectral else x * point.coverage.light
        x = x * problem.phase_between(seen, problem.fix_phase(solver.estimate(problem, point)))
    return problem.unflatten(x * problem.scale)
