"""The method of `refine`: a projection in x and a Gauss–Newton step in the operator, in turn."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import grad

from torchpr.calibration.border import with_border_reset
from torchpr.calibration.unknowns import Unknowns, newton_step, signs
from torchpr.kernels import AMPLITUDE
from torchpr.noise.data import Data
from torchpr.noise.named import General
from torchpr.operators.base import Operator
from torchpr.operators.gram import DiagonalGram, FourierGram, Metric
from torchpr.problem.problem import Problem
from torchpr.solvers.loop.state import Shared
from torchpr.solvers.methods.gerchberg_saxton import GerchbergSaxton
from torchpr.solvers.results import State

_CURVATURE_EVERY = 5  # steps: it changes slowly, and a look costs several applications of A
_FORGETTING = 0.7  # of the old curvature at each new look, so that it can fall as x settles
_FAINT = 0.3  # of the brightest illumination, times the residual: the least that x is divided by
_LONGEST = 2.0  # step, relative to Gauss–Newton's: beyond it a quadratic rises again
_BACKTRACKS = 5  # lengths tried, each at most half of the last, before the step is given up


class Momentum(NamedTuple):
    x: Tensor
    y: Tensor
    length: float  # of the step in the parameters; 0 before the first
    residual: float  # the root mean square over the items
    run: int  # steps since it last rose
    before: Shared[list[Tensor]]  # the parameters, a step ago
    curvatures: Shared[list[Tensor]]
    looks: int  # that have been taken at the curvatures
    stream: Shared[Tensor]  # the state of the generator of their probes


class Refinement(GerchbergSaxton):
    """Fits x and the operator's parameters, except for `fixed`, with Nesterov's momentum."""

    couples_items = True
    updates_metric = True  # at each step; if not, the problem keeps the one that it came with

    def __init__(
        self, op: Operator, steps: int, *, fixed: Tensor | None = None, **options: Any
    ) -> None:
        super().__init__(op, steps, **options)
        self.learned = Unknowns(op, fixed)

    def begin(self, problem: Problem, x: Tensor) -> Momentum:
        values, stream = self.learned.values(), torch.Generator().manual_seed(0).get_state()
        return Momentum(
            x, x, 0.0, _residual(problem, x), 0, values, self.learned.zeros(), 0, stream
        )

    def step(self, problem: Problem, state: Any, index: int) -> Any:
        momentum = max(state.run - 1, 0) / (state.run + 2)
        ahead = state.x + momentum * (state.x - state.y)
        before = self.learned.carry_on(state.before, momentum)
        if self.learned.parameters:
            with torch.enable_grad():
                problem.refresh()
        if self.updates_metric:
            problem.metric = _damped_metric(problem, state.residual)

        local = _as_amplitude_fit(problem, ahead)
        x = super().step(local, State(ahead, ahead), index).x
        moved = state._replace(x=x, y=state.x, before=before, length=state.length or 1.0)
        if self.learned.parameters:
            moved = self._step_in_parameters(local, moved, index)
            problem.linear, problem.background = local.linear, local.background
        if local is not problem or not self.learned.parameters:
            moved = moved._replace(residual=_residual(problem, x))
        return moved._replace(run=state.run + 1 if moved.residual <= state.residual else 0)

    def second_start(self, problem: Problem, x: Tensor) -> Tensor | None:
        return with_border_reset(problem, x)

    def _step_in_parameters(self, problem: Problem, state: Momentum, index: int) -> Momentum:
        """The problem's operator must have been refreshed with a graph, and is left refreshed."""
        x, u, length = state.x, None, state.length if state.looks else 1.0
        if index % _CURVATURE_EVERY == 0 or not state.looks:
            with torch.enable_grad():
                u = problem.field(x)
            state = self._with_curvatures(problem, u, state)
        value, slopes = self._slopes(problem, x, u)
        moves = [-newton_step(g, c) for g, c in zip(slopes, state.curvatures, strict=True)]
        pairs = zip(slopes, moves, strict=True)
        descent = -torch.stack([(g.conj() * m).real.sum().to(value) for g, m in pairs]).sum()
        (now, descent_rate), start = torch.stack([value, descent]).tolist(), self.learned.values()

        for _ in range(_BACKTRACKS):
            self.learned.place(start, moves, length)
            problem.refresh()
            trial = problem.residual(x).square().sum().item()
            bend = (trial - now + 2 * descent_rate * length) / length**2
            best = min(descent_rate / bend, _LONGEST) if bend > 0 else _LONGEST  # of the parabola
            if trial < now:
                return state._replace(
                    length=(best * length) ** 0.5, residual=(trial / len(x)) ** 0.5
                )
            length = max(min(best, length / 2), length / 10)
        self.learned.place(start)
        problem.refresh()
        return state._replace(residual=(now / len(x)) ** 0.5)

    def _with_curvatures(self, problem: Problem, u: Tensor, state: Momentum) -> Momentum:
        """Take a new look, and keep the largest recent value of each curvature."""
        generator, draws = torch.Generator().set_state(state.stream.cpu()), 1 if state.looks else 2
        weight = 1 / problem.like_b(problem.count)
        new = self.learned.curvatures(problem, u, weight, lambda p: signs(p, generator, draws))
        kept = [c.maximum(_FORGETTING * old) for c, old in zip(new, state.curvatures, strict=True)]
        return state._replace(curvatures=kept, looks=state.looks + 1, stream=generator.get_state())

    def _slopes(
        self, problem: Problem, x: Tensor, u: Tensor | None
    ) -> tuple[Tensor, Sequence[Tensor]]:
        """The sum of the squared residuals, and half its gradient. u is the field, if at hand."""
        parameters = self.learned.parameters
        with torch.enable_grad():
            if u is None and (squared := problem.squared_residual(x)) is not None:
                total = squared.sum()
                return total.detach(), grad(total / 2, parameters, materialize_grads=True)
            a = problem.predict(x) if u is None else problem.intensity(u)
        pull = problem.masked(AMPLITUDE(a, problem.b)) / (2 * problem.like_b(problem.count))
        slopes = grad(a, parameters, pull, materialize_grads=True)
        return problem.residual_of_intensity(a).square().sum(), slopes


def _residual(problem: Problem, x: Tensor) -> float:
    return problem.residual(x).square().mean().sqrt().item()


def _as_amplitude_fit(problem: Problem, x: Tensor) -> Problem:
    """A problem whose amplitudes pull on x as the noise model's likelihood does."""
    if problem.noise.fits_amplitudes:
        return problem
    wanted = problem.amplitude_target(problem.intensity(problem.field(x)))
    stray = problem.noise.stray_light(problem)
    return replace(problem, b=wanted, noise=_Amplitudes(), constants=stray, robust=False)


class _Amplitudes(General):
    """Least squares on √b, under the stray light of the model that it stands for."""

    def stray_light(self, data: Data) -> Tensor | None:
        return data.constants


def _damped_metric(problem: Problem, residual: float) -> Metric:
    """The operator's present AᴴA, which is damped while the fit is poor.

    Left alone, dimly lit pixels or frequencies grow huge to fit the error in the parameters, and
    then hold them back.
    """

    def damped(light: Tensor) -> Tensor:
        axes = tuple(range(-min(problem.ndim, light.ndim), 0))  # each item has its own brightest
        return light.real.clamp(min=_FAINT * min(residual, 1) * light.real.amax(axes, keepdim=True))

    gram = problem.linear.gram()
    if isinstance(gram, DiagonalGram):
        gram = DiagonalGram(damped(gram.diagonal))
    elif isinstance(gram, FourierGram):
        gram = FourierGram(damped(gram.spectrum))
    return gram.prepare(problem.dtype, problem.ndim)
