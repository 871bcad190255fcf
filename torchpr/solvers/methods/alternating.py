"""The rank-one alternating gradient method of Cai, Liu and Wang, tuned to need no constants."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpr.noise.model import EPSILON
from torchpr.operators.base import Operator
from torchpr.problem.flat import FlatProblem, flattened
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.light import fixed_magnitude
from torchpr.solvers.loop.gradients import no_fixed_point
from torchpr.solvers.loop.method import Escape
from torchpr.solvers.methods.escapes import escapes
from torchpr.solvers.methods.paper import PaperAlternatingGradient
from torchpr.tensors import as_choice, choose, divide

# Each pair is the over-relaxation ω and the coupling 1 + λ.
_REAL_MATRIX = 1.0, 2.0  # no phases are left to find, and this step is Gauss–Newton's
_STRUCTURED = 1.5, 1.05  # the fastest that was stable on all of the optical models
_MOST_UNKNOWNS = 0.42  # cap on p = d/N; nearer ½, ω tends to 2 and the steps ring
_NO_ENERGY = 1e-6  # keeps the balance of a dark item at 1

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
    energy: Tensor | None = None  # ‖Ay‖²; None skips the balance for one step
    balance: Tensor | float = 0.25  # the power of the energies' ratio that evens them; 0 for none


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
            # Each moves its constant away from the tuned value, within a range: see `_constants`.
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
            return Factors(x, x, 0.0, *_STRUCTURED, problem.energy(x), 0.0)
        # For a random operator, the ω at which the alternation is the best heavy-ball method.
        p = (problem.unknowns / (2 * problem.count)).clamp_max(_MOST_UNKNOWNS)
        radius = 1 - (1 - 2 * (p * (1 - p)).sqrt()) / problem.noise.condition(problem)
        omega, coupling = _best_omega(radius), torch.ones_like(p)
        real = problem.op.is_real(problem.b)
        for applies, tuned in ((problem.is_structured(), _STRUCTURED), (real, _REAL_MATRIX)):
            omega, coupling = choose(applies, tuned[0], omega), choose(applies, tuned[1], coupling)
        energy, balance = problem.energy(x), choose(real, 0.0, 0.25)
        if self._is_hologram(problem):  # a target dimmer than the beam makes the steps overshoot
            excess = problem.count / problem.b[0].numel() - divide(problem.count, energy)
            omega = torch.full_like(excess, _HOLOGRAM[0])
            coupling = _HOLOGRAM[1] + _PER_EXCESS * excess.clamp_min(0)
            balance = 0.0  # the prior gives both factors the same energy
        return Factors(x, x, 0.0, omega, coupling, energy, balance)

    def step(self, problem: Problem, state: Factors, index: int) -> Factors:
        x, y = state.y, state.x  # the factors swap roles
        if problem.regularized and not (problem.real or self._is_hologram(problem)):
            x = problem.turn(x, y)  # a prior can make the phase drift
        length, coupling, eps = self._constants(problem, state, index)
        energy = problem.energy(y) if state.energy is None else state.energy
        data = flattened(problem, eps)
        update = _update if data is problem else _update_compiled_once
        if data is not problem and x is y:  # traced as one input, they would be one in every step
            x = x.clone()
        x, y, energy = update(data, x, y, energy, state.balance, length, coupling, eps)
        x = self.regularize(problem, x, index, length=length)
        return state._replace(x=x, y=y, length=length, energy=energy)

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

    def _constants(self, problem: Problem, state: Factors, index: int) -> tuple[Any, Any, Any]:
        """The step length, the coupling and the weights' ε of step `index`."""
        omega, coupling = state.omega if index else 1.0, state.coupling
        eps = _BLACK if self._is_hologram(problem) else EPSILON
        if self.learn and index < self.steps:
            odds = omega / (2 - omega) * (_LOG_ODDS_RANGE * self.length[index].tanh()).exp()
            omega = 2 * odds / (1 + odds)  # in (0, 2)
            coupling = coupling * _COUPLING_RANGE ** self.coupling[index].tanh()
            return omega / coupling, coupling, eps * _EPSILON_RANGE ** self.weighting[index].tanh()
        return omega / coupling, coupling, eps


def _update(
    problem: Problem | FlatProblem,
    x: Tensor,
    y: Tensor,
    energy: Tensor,
    balance: Tensor | float,
    length: Any,
    coupling: Any,
    eps: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    """The new x, and y with its energy once it is in balance with an x of this `energy`."""
    # (x/c, cy) fits b as well as (x, y) for any c. Take the one that gives them equal energy.
    c: Any = 1.0
    if isinstance(balance, Tensor) or balance or torch.compiler.is_compiling():
        of_y = problem.energy(y)
        c = ((energy + _NO_ENERGY) / (of_y + _NO_ENERGY)) ** balance
        y, energy = problem.move((c, y)), of_y * c * c
    # x/c − length·((AᴴA)⁻¹gradient + coupling·(x/c − y))
    pull, gradient = length * coupling, problem.gradient(y, eps)
    x = problem.move(((1 - pull) / c, x), (pull, y), length=length, gradient=gradient)
    return x, y, energy


_update_compiled_once = torch.compiler.nested_compile_region(_update)


def _best_omega(radius: Tensor) -> Tensor:
    """The best over-relaxation of an iteration that, without it, converges at rate `radius`."""
    return 2 / (1 + (1 - radius**2).sqrt())
