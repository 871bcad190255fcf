"""The step in an operator's parameters that `refine` alternates with the signal's."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.autograd import grad

from torchpr.functional import sqrt
from torchpr.noise.model import EPSILON
from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem

_DAMPING = 1e-3  # of a parameter's mean curvature, so that what is barely seen stays put
_LONGEST = 2.0  # step, relative to Gauss–Newton's: beyond it a quadratic rises again
_BACKTRACKS = 5  # lengths tried, each at most half of the last, before the step is given up
_FORGETTING = 0.7  # of the old curvature at each new look, so that it can fall as x settles


class Instrument:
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

    def step(self, problem: Problem, x: Tensor, *, measure: bool) -> float:
        """Move downhill, and return the root mean square of the items' residuals.

        The problem's operator must have been refreshed with a graph, and is left refreshed.
        """
        # A resumed solve has no curvatures yet.
        value, slopes = self._slopes(problem, x, measure or not self.curvatures)
        moves = [
            -torch.where(c.mean() > 0, g / (c + _DAMPING * c.mean()), 0)
            for g, c in zip(slopes, self.curvatures, strict=True)
        ]
        descent = -sum((g.conj() * m).real.sum().item() for g, m in zip(slopes, moves, strict=True))
        start = [p.clone() for p in self.parameters]
        length = self.length
        for _ in range(_BACKTRACKS):
            self._place(start, moves, length)
            problem.refresh()
            trial = problem.residual(x).square().sum().item()
            bend = (trial - value + 2 * descent * length) / length**2
            best = min(descent / bend, _LONGEST) if bend > 0 else _LONGEST  # of the parabola
            if trial < value:
                self.length = (best * length) ** 0.5
                return (trial / len(x)) ** 0.5
            length = max(min(best, length / 2), length / 10)
        self._place(start, moves, 0.0)
        problem.refresh()
        return (value / len(x)) ** 0.5

    def _slopes(self, problem: Problem, x: Tensor, measure: bool) -> tuple[float, Sequence[Tensor]]:
        """The sum of the squared residuals, and half its gradient."""
        with torch.enable_grad():
            if not measure and (squared := problem.squared_residual(x)) is not None:
                total = squared.sum()
                return total.item(), grad(total / 2, self.parameters, materialize_grads=True)
            u = problem.field(x)  # the curvatures need the field itself
            outputs, misfit = _linearized(problem, u)
            if measure:
                self._measure_curvatures(problem, outputs)
        weight = 1 / problem.like_b(problem.count)
        slopes = grad(outputs, self.parameters, weight * misfit, materialize_grads=True)
        return problem.residual_of(u).square().sum().item(), slopes

    def _measure_curvatures(self, problem: Problem, u: Tensor) -> None:
        """Track the largest recent |JᴴJv| for random signs v, with J = ∂u/∂(one parameter).

        That is the diagonal of JᴴJ where it has nothing else, as for a probe or for gains, and
        otherwise the size of each row. Jv comes from differentiating the linear map Jᴴ.
        """
        weight = problem.masked(1 / problem.like_b(problem.count))
        if weight.shape[1] not in (1, u.shape[1]):  # a background has joined the frames
            weight = torch.cat([weight, weight], 1)
        dummy = torch.zeros_like(u, requires_grad=True)
        pulled = grad(u, self.parameters, dummy, create_graph=True, materialize_grads=True)
        draws = 1 if self.curvatures else 2
        self.curvatures = self.curvatures or [torch.zeros_like(p.real) for p in self.before]
        for p, back, curvature in zip(self.parameters, pulled, self.curvatures, strict=True):
            curvature *= _FORGETTING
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


def _linearized(problem: Problem, u: Tensor) -> tuple[Tensor, Tensor]:
    """What depends on the parameters, and its misfit.

    That is the field. A background that is learned joins it, as the amplitude that it adds.
    """
    misfit = problem.masked(u - problem.project(u)).detach()
    if problem.background is None or not problem.background.requires_grad:
        return u, misfit
    a = problem.intensity(u).detach()
    root = (a + EPSILON).sqrt()
    pull = problem.masked(a.sqrt() - sqrt(problem.b)) * root / a.sqrt().clamp_min(EPSILON)
    added = problem.background / (2 * root)
    return torch.cat([u, added.to(u.dtype)], 1), torch.cat([misfit, pull.to(u.dtype)], 1)
