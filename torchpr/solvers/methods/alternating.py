"""The rank-one alternating gradient method of Cai, Liu and Wang, tuned to need no constants."""

from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor, nn

from torchpr.functional import abs2
from torchpr.operators.base import Operator
from torchpr.problem import noise_models as weights
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.loop.driver import Outcome
from torchpr.solvers.loop.gradients import no_fixed_point
from torchpr.solvers.loop.reporting import Watcher
from torchpr.solvers.methods.escapes import settle_and_escape
from torchpr.tensors import add_scaled, as_choice, mix

_EPSILON = 1e-3  # of the mean intensity


class Factors(NamedTuple):
    x: Tensor  # the factor that was updated last
    y: Tensor  # the other one, whose turn it is
    length: Tensor | float  # of the last step
    omega: Tensor | float = 1.0  # over-relaxation ω
    coupling: Tensor | float = 1.0  # 1 + λ
    energy: Tensor | None = None  # ‖Ay‖², if the factors are kept in balance
    u: Tensor | None = None  # Ay, if the method needs it


class AlternatingGradient(Solver):
    """Fit b with the product (Ax)·conj(Ay) of two factors, which take gradient steps in turn.

    Args:
        op: The measurement operator.
        steps: Depth of the layer. Each step applies A and Aᴴ once.
        noise: What to expect in b: "general", "shot" (Poisson), "gaussian" (the same variance
            everywhere) or "robust" (some pixels are outliers).
        learn: Make each step's length, coupling and weighting trainable, from the tuned values.
        **options: `real`, `start`, `start_steps`, `prior`, `gradient` and `check`; see `Solver`.

    Example:
        >>> op = pr.CodedDiffraction.random((32, 32), num_masks=6)
        >>> x = torch.randn(32, 32, dtype=torch.complex64)
        >>> layer = pr.AlternatingGradient(op)
        >>> bool(pr.relative_error(layer(op(x)), x, dim=(-2, -1)) < 1e-5)
        True
        >>> layer.solve(op(x)).status
        'converged'
    """

    _refits_start = True

    def __init__(
        self,
        op: Operator,
        steps: int = 30,
        *,
        noise: weights.Noise = "general",
        learn: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(op, steps, **options)
        self.noise = as_choice(noise, "noise", get_args(weights.Noise))
        self._robust, self._signed = noise == "robust", noise == "gaussian"
        self.learn = as_choice(learn, "learn", (False, True))
        if learn:
            if self.gradient == "implicit":
                raise no_fixed_point("learn=True, which makes the steps differ", "learn=False")
            like = op._own_tensor()
            zeros = torch.zeros(steps) if like is None else like.real.new_zeros(steps)
            # Each moves its constant away from the tuned value, within a range: see `_constants`.
            self.length = nn.Parameter(zeros.clone())
            self.coupling = nn.Parameter(zeros.clone())
            self.weighting = nn.Parameter(zeros.clone())

    @staticmethod
    def paper(op: Operator, steps: int = 2500, **options: Any) -> "AlternatingGradient":
        """The algorithm as published, with its start and its schedules.

        Args:
            op: The measurement operator, at any scale.
            steps: Two for each of the paper's iterations.
            **options: The constants `tau0`, `mu_max`, `lambda0` and `xi` of the schedules
                μ = min(1 − exp(−τ/tau0), mu_max) and λ = lambda0·exp(−xi·τ), by default those
                for Gaussian data; and the options of `Solver`.
        """
        from torchpr.solvers.methods.paper import PublishedAlternatingGradient

        return PublishedAlternatingGradient(op, steps, **options)

    def begin(self, problem: Problem, x: Tensor) -> Factors:
        if self.op._is_real(problem.b):
            # No phases are left to find, and with λ = 1 the step is Gauss–Newton's.
            return Factors(x, x, 0.0, omega=1.0, coupling=2.0)
        if problem.guess is not None:
            return Factors(x, x, 0.0, omega=1.5, coupling=1.05, energy=problem.energy(x))
        # For a random operator, the ω at which the alternation is the best heavy-ball method.
        p = (problem.unknowns / (2 * problem.count)).clamp_max(0.42)
        radius = 2 * (p * (1 - p)).sqrt()
        if self.noise == "gaussian":  # whose curvature varies from pixel to pixel
            radius = 1 - (1 - radius) / 7
        return Factors(x, x, 0.0, _best_omega(radius), 1.0, problem.energy(x))

    def step(self, problem: Problem, state: Factors, index: int) -> Factors:
        state = self._balance(problem, state)
        x, y = state.y, state.x  # the factors swap roles
        length, coupling, eps = self._constants(problem, state, index)
        slope, state = self._slope(problem, state, eps)
        # x − length·(slope + coupling·(x − y)), in two passes
        x = add_scaled(mix(x, y, length * coupling), -length, slope)
        return state._replace(x=self.regularize(problem, x, index), y=y, length=length)

    def adapt(self, problem: Problem, state: Factors, moved: Tensor, rate: Tensor) -> Factors:
        omega, coupling = (t * torch.ones_like(problem.scale) for t in state[3:5])
        moved, rate = moved.view_as(omega), rate.view_as(omega).clamp(0.5, 1)
        gap = problem.distance(state.x, state.y)
        # Steps that undo each other are too long. Steps that add up, slowly, want momentum.
        swinging = (moved < 1.3 * gap) & (rate > 0.9)
        creeping = (moved > 2 * gap) & (self.prior is None)
        radius = ((rate**2 + omega - 1) / (omega * rate)).clamp_max(0.995)
        omega = torch.where(creeping, torch.maximum(omega, _best_omega(radius)), omega)
        coupling = torch.where(swinging, (1.3 * coupling).clamp_max(16), coupling)
        return state._replace(omega=omega, coupling=coupling)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, noise={self.noise!r}, learn={self.learn}"

    def _slope(self, problem: Problem, state: Factors, eps: Any) -> tuple[Tensor, Factors]:
        """The preconditioned gradient of the data term, (AᴴA)⁻¹Aᴴ(w·(|v|² − b)·v)."""
        if self.noise in ("general", "shot"):
            general = weights.general_in_place if problem.in_pieces else weights.general
            weigh = general if self.noise == "general" else weights.shot
            gradient = problem.back_project(state.x, lambda v, b: weigh(abs2(v), b, eps))
        else:  # these weights depend on the whole of an item, so it cannot go piece by piece
            v = problem.field(state.x)
            whole = weights.robust if self.noise == "robust" else weights.gaussian
            misfit = whole(abs2(v), problem.b, eps, problem)
            gradient = problem.adjoint(problem.masked(misfit) * v)
        return problem.precondition(gradient), state

    def _constants(self, problem: Problem, state: Factors, index: int) -> tuple[Any, Any, Any]:
        """The step length, the coupling and the weights' ε of step `index`."""
        omega, coupling, eps = state.omega if index else 1.0, state.coupling, _EPSILON
        if self.learn and index < self.steps:
            odds = omega / (2 - omega) * (3 * self.length[index].tanh()).exp()
            omega = 2 * odds / (1 + odds)  # in (0, 2)
            coupling = coupling * 3 ** self.coupling[index].tanh()
            return omega / coupling, coupling, eps * 1000 ** self.weighting[index].tanh()
        return omega / coupling, coupling, eps

    def _balance(self, problem: Problem, state: Factors) -> Factors:
        """Give the factors equal energy: (cx, y/c) fits b as well as (x, y), for any c."""
        if problem.regularized and not problem.real:  # a prior can make the phase drift
            state = state._replace(y=problem.turn(state.y, state.x))
        if state.energy is None:
            return state
        energy = problem.energy(state.x)
        c = ((state.energy + 1e-6) / (energy + 1e-6)) ** 0.25
        return state._replace(x=state.x * c, y=state.y * c.reciprocal(), energy=energy * c * c)

    def _converge(
        self, problem: Problem, x: Tensor, tol: float, budget: Tensor, watcher: Watcher
    ) -> Outcome:
        return settle_and_escape(self, problem, x, tol, budget, watcher)


def _best_omega(radius: Tensor) -> Tensor:
    """The best over-relaxation of an iteration that, without it, converges at rate `radius`."""
    return 2 / (1 + (1 - radius**2).sqrt())
