"""Refining an operator's unknowns, such as a probe or a pupil, together with the signal."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.calibration.instrument import Instrument
from torchpr.noise.data import Data
from torchpr.noise.model import Model
from torchpr.noise.named import General, Noise
from torchpr.operators.base import Operator
from torchpr.operators.gram import DiagonalGram, FourierGram, Metric
from torchpr.problem.problem import Problem
from torchpr.scans.border import mended
from torchpr.solvers.loop.reporting import Reporter
from torchpr.solvers.loop.solving import solve
from torchpr.solvers.loop.stopping import REVIEW, StoppingRule
from torchpr.solvers.methods.gerchberg_saxton import GerchbergSaxton
from torchpr.solvers.regularizing import Prior
from torchpr.solvers.results import Callback, Result, State
from torchpr.tensors import as_count

_WINDOW = 20  # steps over which `tol` is measured
_CURVATURE_EVERY = 5  # steps: it changes slowly, and a look costs several applications of A
_FAINT = 0.3  # of the brightest illumination, times the residual: the least that x is divided by
_AT_REST = 1e-6  # the distance still to go that ends a solve whose residual keeps falling


@torch.no_grad()
def refine(
    op: Operator,
    b: Tensor,
    x0: Tensor | None = None,
    valid: Tensor | None = None,
    *,
    noise: Noise | Model = "general",
    real: bool = False,
    prior: Prior | None = None,
    tol: float = 1e-3,
    max_steps: int = 500,
    validation: float = 0.0,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
) -> Result:
    """Find the signal together with the parameters of `op`, which are changed in place.

    Each step lowers the residual ‖|Ax| − √b‖/‖√b‖ by a projection in x and then a Gauss–Newton
    step in the parameters, and momentum carries both on until the residual rises. There is no
    learning rate, so any operator with an `nn.Parameter` will do, in any units. The items of a
    batch share the parameters, so here they do influence each other.

    Args:
        op: An operator with parameters that require a gradient; see its `learn` argument.
        b: Intensities, (*batch, *op.measurement_shape).
        x0: A start to use in place of the operator's own.
        valid: True for the pixels to use; broadcasts against b.
        noise: What to expect in b, as for a solver. The default fits the amplitudes.
        real: The signal is real.
        prior: A module or function applied to x after each step.
        tol: Stop when twenty steps lower the residual by less than this fraction of it.
        max_steps: The most steps to take.
        validation: A share of the pixels to keep out of the fit, and to stop by, as for `solve`.
        history: Keep the residual of every step.
        progress: Show a progress bar.
        callback: Called with a `Step` at the start and after each step.

    Example:
        >>> optics = dict(wavelength=500e-9, pixel=2e-6)
        >>> x = 1 + 0.2 * torch.randn(32, 32, dtype=torch.complex64)
        >>> b = pr.Propagation((32, 32), distance=[1e-5, 40e-6, 90e-6], **optics)(x)
        >>> op = pr.Propagation((32, 32), distance=[1e-5, 43e-6, 86e-6], learn="distance", **optics)
        >>> result = pr.refine(op, b)
        >>> (1e6 * op.distance().detach().diff()).round()
        tensor([30., 50.])
    """
    if not 0 <= tol < 1:
        raise ValueError(f"tol is a fraction of the residual, so it must be in [0, 1), not {tol}")
    max_steps = as_count(max_steps, "max_steps", least=0)
    solver = Refinement(op, max_steps, noise=noise, real=real, prior=prior)
    problem, x = solver.prepare(b, x0, valid, validation=validation)
    rule = StoppingRule(_AT_REST, max_steps, plateau=tol * REVIEW / _WINDOW)
    return solve(
        solver, problem, x, rule, Reporter(solver, problem, b, valid, callback, history, progress)
    )


class Momentum(NamedTuple):
    x: Tensor
    y: Tensor
    length: float  # of the step in the parameters
    residual: float  # the root mean square over the items
    run: int  # steps since it last rose


class Refinement(GerchbergSaxton):
    """A projection in x and a Gauss–Newton step in the operator's parameters, in turn."""

    couples_items = True

    def __init__(self, op: Operator, steps: int, **options: Any) -> None:
        super().__init__(op, steps, **options)
        self.instrument = Instrument(op)

    def begin(self, problem: Problem, x: Tensor) -> Momentum:
        return Momentum(x, x, 0.0, problem.residual(x).square().mean().sqrt().item(), 0)

    def step(self, problem: Problem, state: Any, index: int) -> Any:
        momentum = max(state.run - 1, 0) / (state.run + 2)  # Nesterov's
        ahead = state.x + momentum * (state.x - state.y)
        self.instrument.carry_on(momentum)
        with torch.enable_grad():
            problem.refresh()
        problem.metric = _damped_metric(problem, state.residual)

        local = _as_amplitude_fit(problem, ahead)
        x = super().step(local, State(ahead, ahead), index).x
        residual = self.instrument.step(local, x, measure=index % _CURVATURE_EVERY == 0)
        problem.linear, problem.background = local.linear, local.background
        if local is not problem:
            residual = problem.residual(x).square().mean().sqrt().item()
        run = state.run + 1 if residual <= state.residual else 0
        return Momentum(x, state.x, self.instrument.length, residual, run)

    def second_start(self, problem: Problem, x: Tensor) -> Tensor | None:
        return mended(problem, x)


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
        return light.real.clamp(min=_FAINT * min(residual, 1) * light.real.max())

    gram = problem.linear.gram()
    if isinstance(gram, DiagonalGram):
        gram = DiagonalGram(damped(gram.diagonal))
    elif isinstance(gram, FourierGram):
        gram = FourierGram(damped(gram.spectrum))
    return gram.prepare(problem.dtype, problem.ndim)
