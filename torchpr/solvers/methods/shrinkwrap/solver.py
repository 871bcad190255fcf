"""`Shrinkwrap`: search from several starts, average those that agree, and polish the mean."""

import warnings
from collections.abc import Iterator
from typing import Any, cast

import torch
from torch import Tensor

from torchpr.limits import require_memory
from torchpr.metrics.twin import twin_align
from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem
from torchpr.solvers.loop.reporting import Reporter
from torchpr.solvers.loop.solving import solve
from torchpr.solvers.loop.stopping import stopping_rule
from torchpr.solvers.methods.shrinkwrap.consensus import Average, Consensus, averaged
from torchpr.solvers.methods.shrinkwrap.search import (
    Pattern,
    coarse_to_fine,
    kept,
    learned_kernel,
    random_starts,
    search,
)
from torchpr.solvers.methods.shrinkwrap.steps import POLISH, Model, ShrinkwrapSteps
from torchpr.solvers.methods.shrinkwrap.support import shadow
from torchpr.solvers.results import STALLED, STATUSES, Callback
from torchpr.tensors import as_count

AGREED = 0.3  # the highest disagreement of starts that have found one object

_LONGER = 5  # times the steps, in a second search if they have not
_PLATEAU = 0.05  # a gain in the residual below which the polish only fits noise
_BRIGHT = 0.25  # of the peak magnitude: more than the ringing beside an edge
_FAR_OFF = -0.5  # the correlation of neighbouring voxels at which their signs plainly alternate
_BYTES = 20  # of the working arrays, for each start and each byte of the pattern


class Shrinkwrap(ShrinkwrapSteps):
    """Hybrid input–output on a support that follows the object (Marchesini et al., 2003).

    Every few steps, the support becomes the region where the blurred magnitude is above a
    threshold. As a layer, this takes `steps` steps from one start. `solve` runs several starts as
    a batch, from coarse to fine, and returns the polished mean of the best with their agreement.

    Args:
        op: An `OversampledFourier` in 2-D or 3-D, whose support is only an outer bound, or None to
            pass one in each call. It may have a `parts.Blur` as its detector, for partial
            coherence. If that has `learn=True`, `solve` fits a Gaussian and puts it there.
        steps: Of the search. If its starts disagree, `solve` tries again with five times as many.
        starts: How many `solve` runs. The better half are kept.
        threshold: The share of the peak magnitude at which the object ends. Lower it for an object
            with faint parts.
        beta: The strength of the feedback, in (0, 1].
        seed: Of the starts. Another seed gives an independent run.
        **options: As for `Solver`, but for `gradient="implicit"`.

    Example:
        >>> x = torch.zeros(32, 32)
        >>> x[6:22, 8:24] = torch.ones(16, 16).tril() * torch.linspace(0.6, 1, 16)
        >>> op = pr.OversampledFourier(torch.ones(32, 32))
        >>> result = pr.Shrinkwrap(op).solve(op(x))
        >>> bool(pr.twin_error(result.x, x, dim=(0, 1)) < 0.05), bool(result.disagreement < 0.2)
        (True, True)
    """

    def __init__(
        self,
        op: Operator | None,
        steps: int = 200,
        *,
        starts: int = 8,
        threshold: float = 0.1,
        beta: float = 0.9,
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(op, steps, threshold=threshold, beta=beta, **options)
        self.starts, self.seed = as_count(starts, "starts"), as_count(seed, "seed", least=0)
        if isinstance(self.prior, torch.nn.ModuleList):
            raise ValueError("Shrinkwrap takes one prior for all its steps, not a list.")

    @torch.no_grad()
    def solve(
        self,
        b: Tensor,
        x0: Tensor | None = None,
        valid: Tensor | None = None,
        *,
        op: Operator | None = None,
        tol: float = 1e-3,
        max_steps: int = 5000,
        validation: float = 0.0,
        history: bool = False,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> Consensus:
        """Find each item's object and support. With `x0`, that is the only start.

        The arguments are those of `Solver.solve`. Those from `tol` on concern the polish of the
        mean, which follows the search.
        """
        rule = stopping_rule(tol, max_steps)._replace(plateau=_PLATEAU)
        solver = cast(Shrinkwrap, self._using(op))
        model, polish = Model.of(solver.op), solver._method(solver.op, POLISH, True)
        polish.momentum = 0.0  # which would soon fit the noise that averaging has taken out
        problem, given = polish.prepare(b, x0, valid, validation=validation)
        solver._check_search(model, problem)
        items = list(solver._searches(model, problem, None if x0 is None else given))
        means, starts, disagreement = map(torch.stack, zip(*(i[0] for i in items), strict=True))

        problem, x = polish.prepare(b, problem.unflatten(means), valid, validation=validation)
        reporter = Reporter(solver, problem, b, valid, callback, history, progress)
        end = solve(polish, problem, x, rule, reporter)
        x, axes = end.x.reshape(-1, *means.shape[1:]), tuple(range(-problem.ndim, 0))
        starts = starts.transpose(0, 1)[:, : len(x)]
        starts = twin_align(starts, x, dim=axes, subpixel=True) if len(x) else starts
        disagreement = problem.unflatten(disagreement)
        lost = (disagreement > AGREED) | _fills_its_box(x).view_as(disagreement)
        steps = problem.unflatten(end.steps.new_tensor([item[1] for item in items]))
        changed = {"status": _stalled(end.status, lost), "converged": end.converged & ~lost}
        return Consensus(
            **vars(end) | changed | {"steps": end.steps + steps},
            support=end.x != 0,
            starts=starts.reshape(len(starts), *end.x.shape),
            disagreement=disagreement,
        )

    def _method(self, op: Operator, steps: int, whole: bool) -> ShrinkwrapSteps:
        """The same method for one start. The prior and the noise model need the `whole` pattern."""
        options: dict[str, Any] = {"real": self.real, "prior": self.prior if whole else None}
        if op is self.op:
            options |= {"noise": self.noise, "check": self.check}
        return ShrinkwrapSteps(op, steps, threshold=self.threshold, beta=self.beta, **options)

    def _check_search(self, model: Model, problem: Problem) -> None:
        if model.blur is not None and model.learns_blur:
            if len(problem.b) > 1:
                raise ValueError(
                    "A blur with learn=True is fitted to one pattern. Solve the items one at a "
                    "time, or fix the blur with op.requires_grad_(False)."
                )
            taps = model.blur.weights().shape
            if len(taps) != problem.ndim or not all(n % 2 for n in taps):
                raise ValueError(
                    f"A kernel that is fitted needs {problem.ndim} axes of odd lengths, so that it "
                    f"has a centre. This one has {tuple(taps)}."
                )
        needed = _BYTES * kept(self.starts) * problem.b[0].nbytes
        what = f"{self.starts} starts on a pattern of {tuple(problem.measurement_shape)}"
        require_memory(needed, what, "Use fewer starts, or crop the pattern.", problem.b.device)

    def _searches(
        self, model: Model, problem: Problem, given: Tensor | None
    ) -> Iterator[tuple[Average, int]]:
        """Each item's starts in the user's units, and the steps that one of them has taken."""
        light = (problem.b - problem.dark_frames()).clamp_min(0)
        for item, scale in enumerate(problem.scale):
            b, valid = light[item], None if problem.valid is None else problem.valid[item] > 0
            b = b * scale**2
            if model.fourier.centered:
                b = torch.fft.ifftshift(b)
                valid = None if valid is None else torch.fft.ifftshift(valid)
            pattern = Pattern(b, valid, model.fourier.support().to(b))
            if b.any():
                _check_centre(b, model.fourier.centered)
                yield self._search(model, pattern, None if given is None else given[item] * scale)
            else:
                count = 1 if given is not None else kept(self.starts)
                dark = b.new_zeros(count, *pattern.bound.shape, dtype=problem.dtype)
                yield Average(dark[0], dark, b.new_zeros(())), 0

    def _search(self, model: Model, pattern: Pattern, x0: Tensor | None) -> tuple[Average, int]:
        generator = torch.Generator().manual_seed(self.seed)
        grids, spent = coarse_to_fine(pattern) if x0 is None else [pattern], 0
        kernel = None if model.blur is None else model.blur.weights()

        def starts(count: int) -> Tensor:
            return random_starts(grids[0], count, generator) if x0 is None else x0[None]

        for steps in (self.steps, _LONGER * self.steps):
            if kernel is not None and model.learns_blur:
                few = starts(kept(self.starts))
                kernel = learned_kernel(self._method, grids[0], few, steps, kernel)
            found = search(self._method, grids, starts(self.starts), steps, kernel)
            average, spent = averaged(found.x, found.residual), spent + found.steps
            if not average.disagreement > AGREED:
                break
        if model.blur is not None and kernel is not None and model.learns_blur:
            model.blur.values().copy_(kernel)
        return average, spent


def _check_centre(b: Tensor, centered: bool) -> None:
    """Warn of light half a pattern away from b's origin. It fits too, with alternating signs."""
    neighbours = torch.fft.ifftn(b).real  # the object's autocorrelation
    beside = [neighbours.select(axis, 1).flatten()[0] for axis in range(b.ndim) if b.size(axis) > 1]
    if beside and all(each < _FAR_OFF * b.mean() for each in beside):
        warnings.warn(
            f"The light is in the {'corners' if centered else 'middle'} of the pattern, so the "
            f"object's phase will jump by π from each pixel to the next. Set centered to "
            f"{not centered}.",
            stacklevel=5,
        )


def _fills_its_box(x: Tensor) -> Tensor:
    """For each item, whether it is bright at both ends of an axis; with a warning if any is."""
    bright = x.abs() > _BRIGHT * x.abs().amax(tuple(range(1, x.ndim)), keepdim=True)
    ends = [shadow(bright, axis)[:, [0, -1]].all(1) for axis in range(1, x.ndim)]
    if axes := [str(axis) for axis, full in enumerate(ends) if full.any()]:
        warnings.warn(
            f"The object fills its outer bound along axis {' and '.join(axes)}, so it may be cut "
            "off. Give a larger bound. If that is half the pattern already, the pattern is too "
            "little oversampled.",
            stacklevel=4,
        )
    return torch.stack(ends).any(0)


def _stalled(status: Any, lost: Tensor) -> Any:
    """The nested statuses, with "stalled" for the items that are `lost`."""
    if isinstance(status, list):
        return [_stalled(*pair) for pair in zip(status, lost, strict=True)]
    return STATUSES[STALLED] if lost and status != "diverged" else status
