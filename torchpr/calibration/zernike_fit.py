"""Wavefront sensing: fitting the Zernike coefficients of a pupil to its images."""

import math
from collections import deque
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchpr import zernike
from torchpr.functional import abs2, sqrt
from torchpr.operators.base import Operator
from torchpr.operators.point_spread import PointSpread
from torchpr.parts.optics import phasor
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.loop.method import Escape
from torchpr.solvers.loop.state import Shared
from torchpr.solvers.starts.choice import choose_start, fitted
from torchpr.solvers.starts.reflections import reflect
from torchpr.tensors import as_count, divide, full_precision

EPSILON = 0.05  # of the mean intensity: the faint tails, where models fail first, count less
_LENGTHS = 1.5, 0.6  # of the first step in phase and amplitude, whose curvatures reach 1.3 and 2
_FARTHEST = 0.3  # radians RMS in one step, within which the likelihood is nearly quadratic
_SEARCH = 20  # reflections, which capture 0.6 waves RMS
_ESCAPES = 40, 120  # reflections after a stall


class Basis(NamedTuple):
    """The polynomials of the phase and of the amplitude, each (terms, samples²)."""

    phase: Tensor
    amplitude: Tensor


class Expansion(NamedTuple):
    """The coefficients of the phase in radians, then those of the amplitude in `unit`s."""

    x: Tensor
    turn: Tensor  # exp(iφ)
    coefficients: Tensor  # (items, 1, terms), as are the next two
    move: Tensor  # in the last step
    slope: Tensor  # before it
    inverse: Tensor  # of the Hessian, as far as the steps have shown it
    unit: Tensor
    basis: Shared[Basis]


class ZernikeFit(Solver):
    """Fit x = a·exp(2πi W), where the wavefront W and the amplitude a are sums of Zernike terms.

    The start is `start_steps` (20) reflections of a free pupil from a flat one, unwrapped. Each
    step is then a quasi-Newton (BFGS) step of the coefficients on the likelihood.
    `coefficients(b)` returns them in place of x.

    Args:
        op: The point-spread operator, or None to pass one in each call.
        steps: Depth of the layer. Each step applies A and Aᴴ once.
        order: The highest radial order of the wavefront; 7 has 36 terms.
        amplitude_order: That of the amplitude. With 0 it is the aperture's, at any brightness.
        **options: As for `Solver`, but for `real` and `prior`. `noise` is "shot" by default.

    Example:
        >>> op = pr.PointSpread(
        ...     (32, 32), wavelength=600e-9, na=0.8, pixel=150e-9, defocus=[-1e-6, 0, 1e-6]
        ... )
        >>> b = op(op.pupil(torch.tensor([0, 0, 0, 0, 0.2, 0, -0.1])))
        >>> pr.ZernikeFit(op).coefficients(b)[[4, 6]].round(decimals=2)
        tensor([ 0.2000, -0.1000])
    """

    op: PointSpread
    polynomials: Tensor | None  # on the grid of the held operator
    memoryless = True

    def __init__(
        self,
        op: PointSpread | None,
        steps: int = 20,
        *,
        order: int = 7,
        amplitude_order: int = 0,
        **options: Any,
    ) -> None:
        options.setdefault("noise", "shot")
        super().__init__(op, steps, **options)
        if self.real or self.prior is not None:
            raise ValueError("ZernikeFit takes neither real nor prior: its orders limit the pupil.")
        self.order = as_count(order, "order")
        self.amplitude_order = as_count(amplitude_order, "amplitude_order", least=0)
        self.terms = [len(zernike.indices(n)) for n in (order, amplitude_order)]
        self.unknowns = sum(self.terms) - 1
        polynomials = None if op is None else self._on_grid(op)
        self.register_buffer("polynomials", polynomials, persistent=False)

    def check_operator(self, op: Operator) -> None:
        if not isinstance(op, PointSpread):
            raise TypeError(f"ZernikeFit needs a PointSpread, not {type(op).__name__}")

    def coefficients(
        self,
        b: Tensor,
        x0: Tensor | None = None,
        valid: Tensor | None = None,
        *,
        op: PointSpread | None = None,
    ) -> Tensor:
        """The wavefront after `steps` steps, (*batch, terms), as `op.pupil` takes it."""
        solver = cast(ZernikeFit, self._using(op))
        if self.gradient == "implicit":
            return solver.op.coefficients(solver(b, x0, valid), self.order)
        problem, x = solver.prepare(b, x0, valid)
        (state,) = deque(solver.iterate(problem, x), maxlen=1)
        radians = state.coefficients[:, 0, 1 : self.terms[0]]
        return problem.unflatten(torch.nn.functional.pad(radians / (2 * math.pi), (1, 0)))

    def initial(self, problem: Problem, x0: Tensor | None) -> Tensor:
        if x0 is not None:
            return fitted(problem, super().initial(problem, x0))
        x = choose_start(problem, self.start, None)
        return deque(reflect(problem, x, self.start_steps or _SEARCH), maxlen=1)[0].x

    @full_precision
    def begin(self, problem: Problem, x: Tensor) -> Expansion:
        """The sums of polynomials that are nearest to x."""
        op = cast(PointSpread, problem.op)
        held = self.polynomials if op is self._held_operator() else None
        polynomials = (self._on_grid(op) if held is None else held).to(x.real)
        aperture = op.aperture().to(x.real)
        basis = Basis(*(polynomials[:terms].flatten(1) for terms in self.terms))
        weights = abs2(aperture).flatten() / abs2(aperture).sum()
        inverses = [
            zernike.invert_normal(z * weights @ z.T) for z in (basis.phase, basis.amplitude)
        ]

        energy = problem.energy(x)
        unit = sqrt(abs2(x).flatten(1) @ weights).view_as(energy)
        size = divide(sqrt(abs2(x)), unit).flatten(1)
        amplitude = size * weights @ basis.amplitude.T @ inverses[1]
        phase = zernike.fit_slopes(aperture * x, polynomials[1 : self.terms[0]])
        turn = phasor(phase / (2 * math.pi) @ basis.phase[1:]).view_as(x)
        piston = problem.phase_between(turn, x).angle().flatten(1)
        coefficients = torch.cat([piston, phase, amplitude], 1)[:, None]

        first = torch.block_diag(*(n * each for n, each in zip(_LENGTHS, inverses, strict=True)))
        zero = torch.zeros_like(coefficients)
        return self._at(
            Expansion(x, x, coefficients, zero, zero, divide(first, energy), unit, basis)
        )

    @full_precision
    def step(self, problem: Problem, state: Expansion, index: int) -> Expansion:
        gradient = problem.gradient(state.x, EPSILON)
        in_phase = (state.x.conj() * gradient).imag.flatten(1) @ state.basis.phase.T
        in_amplitude = (state.turn.conj() * gradient).real.flatten(1) @ state.basis.amplitude.T
        slope = torch.cat([in_phase[:, None], state.unit * in_amplitude[:, None]], -1)

        inverse = _bfgs(state.inverse, state.move, slope - state.slope)
        move = -slope @ inverse
        move = move * (move @ move.mT / _FARTHEST**2).clamp_min(1).rsqrt()
        coefficients = state.coefficients + move
        return self._at(
            state._replace(coefficients=coefficients, move=move, slope=slope, inverse=inverse)
        )

    def escapes(self, problem: Problem) -> list[Escape]:
        return [Escape(partial(reflect, steps=n), n) for n in _ESCAPES]

    def extra_repr(self) -> str:
        return f"steps={self.steps}, order={self.order}, amplitude_order={self.amplitude_order}"

    def _on_grid(self, op: PointSpread) -> Tensor:
        highest = max(self.order, self.amplitude_order)
        return zernike.on_grid(highest, op.signal_shape[0], op.aperture())

    def _at(self, state: Expansion) -> Expansion:
        """The state, with the pupil that its coefficients describe."""
        phase, amplitude = state.coefficients.split(self.terms, -1)
        turn = phasor(phase / (2 * math.pi) @ state.basis.phase).view_as(state.x)
        size = (state.unit * amplitude @ state.basis.amplitude).view_as(state.x)
        return state._replace(x=size * turn, turn=turn)


def _bfgs(inverse: Tensor, s: Tensor, y: Tensor) -> Tensor:
    """H ← (I − ρsᵀy) H (I − ρyᵀs) + ρsᵀs, with ρ = 1/syᵀ, for a move s and the slope's change y.

    A move that saw no upward curvature, or is too short to stand out of rounding, is passed over.
    """
    curvature = s @ y.mT
    usable = (curvature > 0) & (s @ s.mT > torch.finfo(s.dtype).eps)
    rho_s = s / torch.where(usable, curvature, 1) * usable
    left = inverse - rho_s.mT @ (y @ inverse)
    return left + (s.mT - left @ y.mT) @ rho_s
