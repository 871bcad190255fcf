"""Refining an operator's unknowns, such as a probe or a pupil, together with the signal."""

import torch
from torch import Tensor

from torchpr.calibration.refinement import Refinement
from torchpr.calibration.search import Search, coarse_search, searched_parameters
from torchpr.noise.model import Model
from torchpr.noise.named import Noise
from torchpr.operators.base import Operator
from torchpr.solvers.loop.reporting import Reporter
from torchpr.solvers.loop.solving import solve
from torchpr.solvers.loop.stopping import REVIEW, StoppingRule
from torchpr.solvers.regularizing import Prior
from torchpr.solvers.results import Callback, Result
from torchpr.tensors import as_count

_WINDOW = 20  # steps over which `tol` is measured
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
    search: Search = True,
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
        search: Before the steps, look for each learned distance or defocus, and for each single
            number of your own, within 25% of its value. False turns that off, and a dict such
            as `{"distance": (1e-4, 5e-4)}` says what to search and where.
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
    if not solver.learned.parameters:
        raise ValueError(
            f"This {type(op).__name__} has nothing to refine. Name its unknowns with learn= "
            "when you build it, or use a solver if it is known."
        )
    wanted = searched_parameters(op, search)
    problem, x = solver.prepare(b, x0, valid, validation=validation)
    if max_steps and coarse_search(problem, wanted, None if x0 is None else x, solver.prior):
        problem, x = solver.prepare(b, x0, valid, validation=validation)
    rule = StoppingRule(_AT_REST, max_steps, plateau=tol * REVIEW / _WINDOW)
    return solve(
        solver, problem, x, rule, Reporter(solver, problem, b, valid, callback, history, progress)
    )
