"""The rank-one alternating gradient method of Cai, Liu and Wang, tuned to need no constants."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpr.kernels.step import NO_ENERGY
from torchpr.noise.model import EPSILON
from torchpr.operators.base import Operator
from torchpr.problem import flat
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.light import fixed_magnitude
from torchpr.solvers.loop.gradients import no_fixed_point
from torchpr.solvers.loop.method import Escape
from torchpr.solvers.methods.escapes import escapes
from torchpr.solvers.methods.paper import PaperAlternatingGradient
from torchpr.solvers.methods.schedule import Schedule
from torchpr.tensors import as_choice, choose, divide

# Each pair is the over-relaxation ω and the coupling 1 + λ.
_REAL_MATRIX = 1.0, 2.0  # no phases are left to find, and this step is Gauss–Newton's
_STRUCTURED = 1.5, 1.05  # the fastest that was stable on all of the optical models
_MOST_UNKNOWNS = 0.42  # cap on p = d/N; nearer ½, ω tends to 2 and the steps ring

# A hologram: |x| is fixed, and b has no more values than x has.
_HOLOGRAM = 1.6, 1.15  # the fastest pair, over wide and narrow free regions
_PER_EXCESS = 1.3  # more coupling for each share of the light that has to leave the picture
_BLACK = 1e-7  # its ε: a target's black pixels are exact, and a larger ε would slow them down

# Retuning in a long solve, from how far x moved in three steps over the gap between the factors.
_OSCILLATING, _CREEPING = 1.3, 2.0  # steps that undo each other give 1, and ones that add up 3
_SLOW = 0.9  # a rate a step at which an oscillation is not dying by itself
_STIFFENING, _STIFFEST = 1.3, 16.0  # the coupling grows gently, and stops short of freezing x
_SLOWEST = 0.995  # the rate that ω is tuned for at most, which keeps it below 1.82

# How far learning can move each constant: a factor either way, which keeps training stable.
_LOG_ODDS_RANGE, _COUPLING_RANGE, _EPSILON_RANGE = 3, 3, 1000


class Factors(NamedTuple):
    x: Tensor  # the factor that was updated last
    y: Tensor  # the other one, whose turn it is
    length: Tensor | float  # of the last step
    omega: Tensor | float = 1.0  # over-relaxation ω
    coupling: Tensor | float = 1.0  # 1 + λ
    energy: Tensor | None = None  # ‖Ay‖², or None if the factors are not balanced
    balance: Tensor | float = 0.25  # the power of the energies' ratio that evens them
    schedule: Schedule | None = None  # all steps' constants, which follow from the fields above


class AlternatingGradient(Solver):
    """Fit b with the product (Ax)·conj(Ay) of two factors, which take gradient steps in turn.

    Args:
        op: The measurement operator, or None to pass one in each call.
        steps: Depth of the layer. Each step applies A and Aᴴ once.
        learn: Make each step's length, coupling and weighting trainable, from the tuned values.
        **options: `noise`, `real`, `start`, `start_steps`, `prior` and more; see `Solver`.

    Example:
        >>> op = pr.CodedDiffraction.random((32, 32), num_masks=6)
        >>> x = torch.randn(32, 32, dtype=torch.complex64)
        >>> layer = pr.AlternatingGradient(op)
        >>> bool(pr.relative_error(layer(op(x)), x, dim=(-2, -1)) < 1e-5)
        True
        >>> layer.solve(op(x)).status
        'converged'
    """

    rescales_start = True
    takes_detector = True
    memoryless = True

    def __init__(
        self,
        op: Operator | None,
        steps: int = 30,
        *,
        learn: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(op, steps, **options)
        self.learn = as_choice(learn, "learn", (False, True))
        if learn:
            if self.gradient == "implicit":
                raise no_fixed_point("learn=True, which makes the steps differ", "learn=False")
            like = None if op is None else op._own_tensor()
            zeros = torch.zeros(steps) if like is None else like.real.new_zeros(steps)
            # Each moves its constant away from the tuned value, within a range: see `_schedule`.
            self.length = nn.Parameter(zeros.clone())
            self.coupling = nn.Parameter(zeros.clone())
            self.weighting = nn.Parameter(zeros.clone())

    @staticmethod
    def paper(op: Operator | None, steps: int = 2500, **options: Any) -> Solver:
        """The algorithm as published, with its start and its schedules.

        Args:
            op: The measurement operator, at any scale, or None to pass one in each call.
            steps: Two for each of the paper's iterations.
            **options: The constants `tau0`, `mu_max`, `lambda0` and `xi` of the schedules
                μ = min(1 − exp(−τ/tau0), mu_max) and λ = lambda0·exp(−xi·τ), by default those
                for Gaussian data; and the options of `Solver`.
        """
        return PaperAlternatingGradient(op, steps, **options)

    def begin(self, problem: Problem, x: Tensor) -> Factors:
        if not problem.op.linear:  # b is no product of two factors, so they have no balance
            state = Factors(x, x, 0.0, *_STRUCTURED)
        elif self._is_hologram(problem):  # nor do they need one: the prior fixes their energy
            # A target that is dimmer than the beam makes the steps overshoot.
            excess = problem.count / problem.b[0].numel() - divide(problem.count, problem.energy(x))
            coupling = _HOLOGRAM[1] + _PER_EXCESS * excess.clamp_min(0)
            state = Factors(x, x, 0.0, _HOLOGRAM[0], coupling)
        else:
            real = problem.op.is_real(problem.b)
            energy = None if real is True else problem.energy(x) + NO_ENERGY
            state = Factors(x, x, 0.0, *_tuned(problem, real), energy, choose(real, 0.0, 0.25))
        return state._replace(schedule=self._schedule(problem, state))

    def step(self, problem: Problem, state: Factors, index: int) -> Factors:
        x, y, energy = state.y, state.x, state.energy  # the factors swap roles
        if problem.regularized and not (problem.real or self._is_hologram(problem)):
            x = problem.turn(x, y)  # a prior can make the phase drift
        schedule = self._schedule(problem, state)
        length, pull, eps, fused = schedule[index]
        if fused is not None and energy is not None and flat.fits(fused, x, y):  # the lines below
            x, y, energy = flat.take(fused, x, y, energy)
        else:
            c: Any = 1.0
            if energy is not None:  # (x/c, cy) fits b as well for any c: make their energies equal
                c = (energy / (problem.energy(y) + NO_ENERGY)) ** state.balance
                y, energy = problem.move((c, y)), energy / c**2
            gradient = problem.gradient(y, eps)
            x = problem.move(((1 - pull) / c, x), (pull, y), length=length, gradient=gradient)
        x = self.regularize(problem, x, index, length=length)
        return Factors(x, y, length, state.omega, state.coupling, energy, state.balance, schedule)

    def adapt(self, problem: Problem, state: Factors, moved: Tensor, rate: Tensor) -> Factors:
        omega, coupling = (t * torch.ones_like(problem.scale) for t in state[3:5])
        moved, rate = moved.view_as(omega), rate.view_as(omega).clamp(0.5, 1)
        gap = problem.distance(state.x, state.y)
        # Steps that undo each other are too long. Steps that add up, slowly, want momentum.
        oscillating = (moved < _OSCILLATING * gap) & (rate > _SLOW)
        creeping = (moved > _CREEPING * gap) & (self.prior is None)
        radius = ((rate**2 + omega - 1) / (omega * rate)).clamp_max(_SLOWEST)
        omega = torch.where(creeping, torch.maximum(omega, _best_omega(radius)), omega)
        coupling = torch.where(oscillating, (_STIFFENING * coupling).clamp_max(_STIFFEST), coupling)
        return state._replace(omega=omega, coupling=coupling)

    def escapes(self, problem: Problem) -> Iterable[Escape] | None:
        return escapes(self, problem) if problem.op.linear else None

    def learned_constants(self) -> dict[str, Tensor]:
        """With `learn`, the factor by which each step's constants differ from the tuned ones."""
        raw = super().learned_constants()
        ranges = {
            "length": math.exp(_LOG_ODDS_RANGE),
            "coupling": _COUPLING_RANGE,
            "weighting": _EPSILON_RANGE,
        }
        learned = ranges if self.learn else ()
        return raw | {name: ranges[name] ** raw[name].tanh() for name in learned}

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, noise={self.noise!r}, learn={self.learn}"

    def _is_hologram(self, problem: Problem) -> bool:
        if not problem.regularized or problem.b.shape[1:].numel() > problem.unknowns:
            return False
        return problem.op.linear and fixed_magnitude(self.prior) is not None

    def _schedule(self, problem: Problem, state: Factors) -> Schedule:
        """The state's own if it still holds, and otherwise a new one."""
        learned = (self.length, self.coupling, self.weighting) if self.learn and self.steps else ()
        sources = (state.omega, state.coupling, state.balance, *learned)
        if state.schedule is not None and state.schedule.is_for(problem, sources):
            return state.schedule
        ones = torch.ones_like(problem.scale)
        pull = torch.stack([ones, *[state.omega * ones] * (self.steps if learned else 1)])
        coupling = state.coupling
        eps: Tensor | float = _BLACK if self._is_hologram(problem) else EPSILON
        if learned:  # and then a row of zeros, for the steps that `solve` takes past the last
            moves = nn.functional.pad(torch.stack(learned).to(ones).tanh(), (0, 1))
            by_length, by_coupling = moves[:2].view(2, -1, *[1] * ones.ndim).unbind()
            odds = pull / (2 - pull) * (_LOG_ODDS_RANGE * by_length).exp()
            pull = 2 * odds / (1 + odds)  # in (0, 2)
            coupling = coupling * _COUPLING_RANGE**by_coupling
            eps = eps * _EPSILON_RANGE ** moves[2]
        balance = None if state.energy is None else state.balance
        return Schedule(problem, sources, balance, pull / coupling, pull, eps)


def _tuned(problem: Problem, real: Tensor | bool) -> tuple[Any, Any]:
    """ω and the coupling. For a random operator, they make this the best heavy-ball method."""
    p = (problem.unknowns / (2 * problem.count)).clamp_max(_MOST_UNKNOWNS)
    radius = 1 - (1 - 2 * (p * (1 - p)).sqrt()) / problem.noise.condition(problem)
    omega, coupling = _best_omega(radius), torch.ones_like(p)
    for applies, tuned in ((problem.is_structured(), _STRUCTURED), (real, _REAL_MATRIX)):
        omega, coupling = choose(applies, tuned[0], omega), choose(applies, tuned[1], coupling)
    return omega, coupling


def _best_omega(radius: Tensor) -> Tensor:
    """The best over-relaxation of an iteration that, without it, converges at rate `radius`."""
    return 2 / (1 + (1 - radius**2).sqrt())
