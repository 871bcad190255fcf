"""PhaseLift (Candès, Strohmer and Voroninski, 2013), on a low-rank factor of its matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.loop.gradients import no_fixed_point
from torchpr.tensors import as_count, divide, full_precision, inner, scramble

_RIDGE = 0.3  # times the RMS misfit; anything from 0.03 to 1 converges about as fast
_ROUNDING = 4  # times the machine's ε: what the sums leave of a misfit of 0
_NEWTON_STEPS = 3  # of the line search, whose quartic is close to a parabola
_MOST_RANK = 64  # far above any solution's, and a step holds 3·rank fields


class Lifted(NamedTuple):
    x: Tensor  # the leading eigenvector of X = VVᴴ, times the root of its eigenvalue
    y: Tensor  # the one before
    length: Tensor | float  # of the last step
    factor: Tensor  # V, with its columns along axis 1
    fields: Tensor  # AV
    direction: Tensor  # of the last step
    gradient: Tensor  # before it
    slope: Tensor  # that gradient's squared norm in the preconditioner's metric


class PhaseLift(Solver):
    """Minimise ‖diag(AXAᴴ) − b‖² over positive semidefinite X; return X's leading eigenvector.

    X stands for xxᴴ, which makes the problem convex. It has no trace penalty, since the sum of b
    already fixes the trace of AXAᴴ. X is held as VVᴴ and never formed, so images fit in memory. V
    takes conjugate gradient steps, each of which applies A and Aᴴ `rank` times.

    Args:
        op: The measurement operator, or None to pass one in each call.
        steps: Depth of the layer.
        rank: Columns of V. The result is the convex problem's if that has a solution of lower
            rank. Noise raises the solution's rank; 1 is plain least squares, and not convex.
        **options: As for `Solver`, but for `gradient="implicit"`. A prior acts on the leading
            eigenvector.

    Example:
        >>> op, x = pr.GaussianMatrix(128, 16), torch.randn(16, dtype=torch.complex64)
        >>> bool(pr.relative_error(pr.PhaseLift(op)(op(x)), x) < 1e-4)
        True
    """

    rescales_start = True
    takes_detector = True
    needs_linear = True

    def __init__(
        self, op: Operator | None, steps: int = 200, *, rank: int = 3, **options: Any
    ) -> None:
        super().__init__(op, steps, **{"noise": "gaussian", **options})
        self.rank = as_count(rank, "rank")
        if rank > _MOST_RANK:
            raise ValueError(f"rank must be at most {_MOST_RANK}, not {rank}")
        if self.gradient == "implicit":
            raise no_fixed_point("a line search, whose length is 0/0 at rest", "another solver")

    def begin(self, problem: Problem, x: Tensor) -> Lifted:
        """V holds x, and random-looking columns that are as large as x is wrong."""
        parts = scramble((2, self.rank - 1, *x.shape[1:]), problem.b.dtype, x.device) - 0.5
        others = parts[0] if problem.real else torch.complex(parts[0], parts[1])
        misfit = problem.intensity(problem.field(x)) - problem.b
        size = sqrt(problem.mean(misfit.square())).clamp_max(1) * sqrt(problem.dot(x, x))
        v = torch.cat([x[:, None], size[:, None] * others / x[0].numel() ** 0.5], dim=1)
        zeros = torch.zeros_like(v).flatten(2)
        return Lifted(x, x, 0.0, v, _each(problem.field, v), zeros, zeros, _dot(zeros, zeros))

    def step(self, problem: Problem, state: Lifted, index: int) -> Lifted:
        v, u = state.factor, state.fields
        a = problem.intensity(u[:, 0]) + _per_pixel(problem, abs2(u[:, 1:]))
        misfit = problem.masked(problem.misfit(a))
        gradient = _each(problem.adjoint, problem.spread(misfit)[:, None] * u)
        descent = -_precondition(problem, gradient, u, misfit)
        gradient = gradient.flatten(2)
        slope = -_dot(gradient, descent)
        beta = divide(slope + _dot(state.gradient, descent), state.slope)  # Polak and Ribière's
        direction = descent + beta.clamp_min(0) * state.direction

        w = _each(problem.field, direction.view_as(v))
        length = _line_search(problem, misfit, u, w)
        v = v + (length * direction).view_as(v)
        u = u + (length * w.flatten(2)).view_as(u)

        # One step of the power method keeps up with the leading eigenvector x = Vc.
        c = (v.conj() * (problem.gain() * state.x)[:, None]).flatten(2).sum(2, keepdim=True)
        c = divide(c, sqrt(_dot(c, c)))
        leading = (c * v.flatten(2)).sum(1).view_as(state.x)
        x = self.regularize(problem, leading, index)
        if self.prior is not None:
            v = v + (c.conj() * (x - leading).flatten(1)[:, None]).view_as(v)
            u = _each(problem.field, v)
        return Lifted(x, state.x, length.view_as(problem.scale), v, u, direction, gradient, slope)


@full_precision
def _precondition(problem: Problem, gradient: Tensor, u: Tensor, misfit: Tensor) -> Tensor:
    """(AᴴA)⁻¹·gradient·(UᴴU/N + η)⁻¹, without which spare columns would shrink only as 1/√step."""
    seen = u if problem.valid is None else u * problem.spread(problem.valid)[:, None]
    gram = _each(problem.recorded, seen).flatten(2) @ u.flatten(2).mH / problem.count.view(-1, 1, 1)
    eta = _RIDGE * sqrt(problem.mean(misfit.square())) + _ROUNDING * torch.finfo(u.dtype).eps
    gram = gram + torch.diag_embed(eta.view(-1, 1).expand(-1, u.shape[1]))
    inverse = torch.linalg.inv_ex(gram.real if problem.real else gram).inverse
    return inverse @ _each(problem.precondition, gradient).flatten(2)


def _line_search(problem: Problem, misfit: Tensor, u: Tensor, w: Tensor) -> Tensor:
    """The t that minimises ‖misfit + 2t·p + t²·q‖², which is the objective at the fields u + tw."""
    p, q = (problem.masked(_per_pixel(problem, t)) for t in ((u.conj() * w).real, abs2(w)))
    rp, rq, pp, pq, qq = (
        _dot(*pair) for pair in ((misfit, p), (misfit, q), (p, p), (p, q), (q, q))
    )
    # Once only rounding is left, t is noise over noise, and its gradient would be enormous.
    moving = _dot(misfit, misfit) > torch.finfo(p.dtype).eps ** 2 * _dot(problem.b, problem.b)
    t = torch.zeros_like(rp)
    for _ in range(_NEWTON_STEPS):
        bend = t * (2 * pq + t * qq)
        curvature = 2 * (pp + bend) + (rq + bend).clamp_min(0)
        t = t - divide(rp + t * (2 * pp + rq + t * pq + bend), curvature * moving)
    return t


def _each(function: Callable[[Tensor], Tensor], columns: Tensor) -> Tensor:
    return torch.stack([function(column) for column in columns.unbind(1)], dim=1)


def _per_pixel(problem: Problem, t: Tensor) -> Tensor:
    """The sum over the columns, as the detector records it."""
    return problem.detect(t.sum(1))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """Re⟨a, b⟩, in the shape (items, 1, 1)."""
    return inner(a.flatten(1), b.flatten(1), 1)[..., None]
