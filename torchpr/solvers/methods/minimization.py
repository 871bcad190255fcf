"""The exact alternating minimisation of the paper's section 2."""

from typing import Any

from torch import Tensor

from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.krylov import conjugate_gradients
from torchpr.solvers.results import State
from torchpr.tensors import as_count


class AlternatingMinimization(Solver):
    """Minimise (1/N)‖u v̄ − b‖² + λ‖x − y‖² over x, with u = Ax and v = Ay; then swap x and y.

    Each half is the linear system (Aᴴ|v|²A/N + λ)x = Aᴴ(bv)/N + λy, solved by conjugate
    gradients, so a step applies A and Aᴴ `cg_steps` + 1 times.

    Args:
        op: The measurement operator, or None to pass one in each call.
        steps: Halves to solve.
        coupling: λ, as a multiple of the mean curvature of the data term.
        cg_steps: Iterations of conjugate gradients in each step.
        **options: As for `Solver`.

    Example:
        >>> op, x = pr.GaussianMatrix(128, 16), torch.randn(16, dtype=torch.complex64)
        >>> bool(pr.relative_error(pr.AlternatingMinimization(op)(op(x)), x) < 1e-4)
        True
    """

    rescales_start = True
    takes_detector = True
    needs_linear = True

    def __init__(
        self,
        op: Operator | None,
        steps: int = 200,
        *,
        coupling: float = 0.2,
        cg_steps: int = 8,
        **options: Any,
    ) -> None:
        super().__init__(op, steps, **{"noise": "gaussian", **options})
        if not coupling > 0:
            raise ValueError(f"coupling must be positive, or x and y never meet; got {coupling}")
        self.coupling, self.cg_steps = coupling, as_count(cg_steps, "cg_steps")

    def step(self, problem: Problem, state: State, index: int) -> State:
        y = state.x
        v = problem.field(y)
        a, pull = problem.masked(problem.intensity(v)), self.coupling * problem.gain()  # pull is Nλ
        weight = problem.spread(a)

        def hessian(p: Tensor) -> Tensor:
            return problem.adjoint(weight * problem.field(p)) + pull * p

        descent = -problem.adjoint(
            problem.spread(problem.masked(problem.misfit(a))) * v
        )  # at x = y
        x = y + conjugate_gradients(
            hessian, descent, problem.precondition, problem.ndim, self.cg_steps
        )
        return State(self.regularize(problem, x, index), y)
