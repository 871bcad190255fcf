"""Refining an operator's unknowns, such as a probe or a pupil, together with the signal."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.autograd import grad

from torchpr.functional import abs2, sgn, sqrt
from torchpr.operators.base import Operator
from torchpr.operators.gram import DiagonalGram, FourierGram
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Prior, State
from torchpr.solvers.loop.reporting import Watcher
from torchpr.solvers.loop.stopping import suspicious
from torchpr.solvers.methods.gerchberg_saxton import GerchbergSaxton
from torchpr.solvers.results import CONVERGED, MAX_STEPS, STALLED, Callback, Result, status_names
from torchpr.tensors import as_count

_PATIENCE = 20  # steps over which the residual must keep falling
_REFRESH = 5  # steps between looks at the curvature
_DAMPING = 1e-3  # of a parameter's mean curvature, so that what is barely seen stays put
_FAINT = 0.3  # of the brightest illumination, times the residual: the least that x is divided by
_LONGEST = 2.0  # step, relative to Gauss–Newton's


@torch.no_grad()
def refine(
    op: Operator,
    b: Tensor,
    x0: Tensor | None = None,
    valid: Tensor | None = None,
    *,
    real: bool = False,
    prior: Prior | None = None,
    tol: float = 1e-3,
    max_steps: int = 500,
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
        real: The signal is real.
        prior: A module or function applied to x after each step.
        tol: Stop when twenty steps lower the residual by less than this fraction of it.
        max_steps: The most steps to take.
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
    solver = GerchbergSaxton(op, max_steps, real=real, prior=prior)
    unknowns = _Unknowns(op)
    problem, x = solver._prepare(b, x0, valid)
    exact = 10 * torch.finfo(x.dtype).eps
    lowest = [problem.residual(x).square().mean().sqrt().item()]
    level, run, steps, settled = lowest[0], 0, 0, lowest[0] <= exact
    state = State(x, x, 0.0)

    with Watcher(solver, problem, b, valid, callback, history, progress) as watcher:
        watcher.see(problem, state)
        while steps < max_steps and not settled:
            momentum = max(run - 1, 0) / (run + 2)  # Nesterov's, counted from the last rise
            ahead = state.x + momentum * (state.x - state.y)
            unknowns.carry_on(momentum)
            x = solver.step(_with_metric(problem, level), State(ahead, ahead), steps).x
            before, level = level, unknowns.step(problem, x, refresh=steps % _REFRESH == 0)
            state, steps = State(x, state.x, unknowns.length), steps + 1
            watcher.see(problem, state)
            run = run + 1 if level <= before else 0
            lowest.append(min(level, lowest[-1]))
            idle = steps >= _PATIENCE and lowest[-1] >= (1 - tol) * lowest[-1 - _PATIENCE]
            settled = idle or level <= exact

    residual, batch = problem.residual(state.x).flatten(), problem.batch_shape
    plausible = (residual <= suspicious(problem)) | (prior is not None)
    status = torch.where(plausible, CONVERGED, STALLED).view(batch)
    status = status if settled else torch.full_like(status, MAX_STEPS)
    return Result(
        x=problem.export(state.x),
        residual=residual.view(batch),
        steps=torch.full_like(status, steps),
        converged=status == CONVERGED,
        status=status_names(status.tolist()),
        history=watcher.history(),
    )


def _with_metric(problem: Problem, residual: float) -> Problem:
    """The problem with the operator's present AᴴA, which is damped while the fit is poor.

    Left alone, dimly lit pixels or frequencies grow huge to fit the error in the parameters, and
    then hold them back.
    """

    def damped(light: Tensor) -> Tensor:
        return light.real.clamp(min=_FAINT * min(residual, 1) * light.real.max())

    gram = problem.op.gram()
    if isinstance(gram, DiagonalGram):
        gram = DiagonalGram(damped(gram.diagonal))
    elif isinstance(gram, FourierGram):
        gram = FourierGram(damped(gram.spectrum))
    return replace(problem, metric=gram.prepare(problem.dtype, problem.ndim))


class _Unknowns:
    """An operator's parameters, and what is remembered in order to move them."""

    def __init__(self, op: Operator) -> None:
        self.parameters = [p for p in op.parameters() if p.requires_grad]
        if not self.parameters:
            raise ValueError(
                f"This {type(op).__name__} has nothing to refine. Name its unknowns with learn= "
                "when you build it, or use a solver if it is known."
            )
        self.before = [p.clone() for p in self.parameters]
        self.curvatures: list[Tensor] = []
        self.length = 1.0  # to try first
        self.generator = torch.Generator().manual_seed(0)

    def carry_on(self, momentum: float) -> None:
        """Repeat a share of the last move."""
        now = [p.clone() for p in self.parameters]
        self._place(now, [p - old for p, old in zip(now, self.before, strict=True)], momentum)
        self.before = now

    def step(self, problem: Problem, x: Tensor, *, refresh: bool) -> float:
        """Move downhill, and return the root mean square of the items' residuals."""
        with torch.enable_grad():
            u = problem.field(x)
            if refresh:
                self._measure_curvatures(problem, u)
        weight = 1 / problem.count.view(-1, *[1] * (u.ndim - 1))
        misfit = problem.masked(u - sqrt(problem.b) * sgn(u))
        slopes = grad(u, self.parameters, weight * misfit, materialize_grads=True)
        moves = [
            -torch.where(c.mean() > 0, g / (c + _DAMPING * c.mean()), 0)
            for g, c in zip(slopes, self.curvatures, strict=True)
        ]
        descent = -sum((g.conj() * m).real.sum().item() for g, m in zip(slopes, moves, strict=True))
        start = [p.clone() for p in self.parameters]
        value, length = problem.mean(abs2(misfit)).sum().item(), self.length
        for _ in range(5):
            self._place(start, moves, length)
            trial = problem.residual(x).square().sum().item()
            bend = (trial - value + 2 * descent * length) / length**2
            best = min(descent / bend, _LONGEST) if bend > 0 else _LONGEST  # of the parabola
            if trial < value:
                self.length = (best * length) ** 0.5
                return (trial / len(x)) ** 0.5
            length = max(min(best, length / 2), length / 10)
        self._place(start, moves, 0.0)
        return (value / len(x)) ** 0.5

    def _measure_curvatures(self, problem: Problem, u: Tensor) -> None:
        """Track the largest recent |JᴴJv| for random signs v, with J = ∂u/∂(one parameter).

        That is the diagonal of JᴴJ where it has nothing else, as for a probe or for gains, and
        otherwise the size of each row. Jv comes from differentiating the linear map Jᴴ.
        """
        weight = problem.masked(1 / problem.count.view(-1, *[1] * (u.ndim - 1)))
        dummy = torch.zeros_like(u, requires_grad=True)
        pulled = grad(u, self.parameters, dummy, create_graph=True, materialize_grads=True)
        draws = 1 if self.curvatures else 2
        self.curvatures = self.curvatures or [torch.zeros_like(p.real) for p in self.before]
        for p, back, curvature in zip(self.parameters, pulled, self.curvatures, strict=True):
            curvature *= 0.7
            for signs in self._signs(p, draws if back.grad_fn else 0):
                (pushed,) = grad(back, dummy, signs, retain_graph=True)
                curvature.clamp_(min=grad(u, p, weight * pushed, retain_graph=True)[0].abs())

    def _signs(self, like: Tensor, draws: int) -> Iterator[Tensor]:
        """Each draw, and then the same with every second sign flipped.

        A position's row and column can cancel in one of the two, which would fling it far away.
        """
        for _ in range(draws):
            signs = torch.randn(like.numel(), generator=self.generator, device="cpu").sign()
            flipped = signs.clone()
            flipped[1::2] *= -1
            yield from (each.view(like.shape).to(like) for each in (signs, flipped))

    def _place(self, start: list[Tensor], moves: list[Tensor], length: float) -> None:
        for p, value, move in zip(self.parameters, start, moves, strict=True):
            p.copy_(value + length * move if length else value)
