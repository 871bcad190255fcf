"""The driver that every method shares: its settings, its start, and its loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor, nn

from torchpr.operators.base import Operator
from torchpr.problem.inputs import pose, read, warn_if_too_few
from torchpr.problem.problem import Problem
from torchpr.solvers.loop import gradients
from torchpr.solvers.loop.driver import Outcome, settle
from torchpr.solvers.loop.reporting import Watcher
from torchpr.solvers.results import CONVERGED, UNDERDETERMINED, Callback, Result, status_names
from torchpr.solvers.starts.choice import Start, choose_start, given_start
from torchpr.tensors import Module, as_choice, as_count

Prior = Callable[[Tensor], Tensor]


class State(NamedTuple):
    """What changes from step to step. A method may use its own tuple with these fields."""

    x: Tensor  # the newest iterate
    y: Tensor  # the one before
    length: Tensor | float = 1.0  # of the step between them


class Solver(Module, ABC):
    """A phase retrieval method as a layer. A method writes `step`; the rest is shared.

    Args:
        op: The measurement operator.
        steps: Depth of the layer. Each step applies A and Aᴴ once, unless the method says not.
        real: The signal is real, and so is the tensor returned.
        start: "spectral", "paper" (the paper's Algorithm 1), "flat" or "random". "auto" is the
            operator's own guess if it has one, and otherwise spectral.
        start_steps: A fixed number of iterations for the spectral starts, with no device sync.
        prior: A module or function applied to x after each step, or a list with one (or None)
            for each step. It sees x in the units and batch shape of the result.
        gradient: "unrolled", "checkpoint" (the same gradients in less memory) or "implicit"
            (those of the converged solution, in constant memory).
        check: Look for NaN and infinity in the input, at one device sync a call.
    """

    _refits_start = False  # rescale an x0 that is far too bright or too faint
    _robust = False  # b may hold outliers
    _signed = False  # negative b is noise to fit, not 0

    def __init__(
        self,
        op: Operator,
        steps: int = 30,
        *,
        real: bool = False,
        start: Start = "auto",
        start_steps: int | None = None,
        prior: Prior | Sequence[Prior | None] | None = None,
        gradient: gradients.Gradient = "unrolled",
        check: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(op, Operator):
            raise TypeError(
                f"op must be a torchpr Operator, not {type(op).__name__}. Wrap a matrix in "
                "DenseMatrix and masks in CodedDiffraction, or subclass Operator."
            )
        self.op = op
        self.steps = as_count(steps, "steps", least=0)
        self.real = real
        self.start = as_choice(start, "start", get_args(Start))
        self.start_steps = None if start_steps is None else as_count(start_steps, "start_steps")
        self.prior = _as_module(prior, self.steps)
        for part in () if self.prior is None else self.prior.modules():
            if isinstance(ndim := getattr(part, "ndim", 0), int) and ndim > len(op.signal_shape):
                raise ValueError(
                    f"{type(part).__name__} works on {ndim} axes and the signal has "
                    f"{len(op.signal_shape)}, so it would mix batch items. Set its ndim= to match."
                )
        self.gradient = as_choice(gradient, "gradient", get_args(gradients.Gradient))
        self.check = check
        if gradient == "implicit" and isinstance(self.prior, nn.ModuleList):
            raise gradients.no_fixed_point("a different prior at each step", "share one prior")

    def begin(self, problem: Problem, x: Tensor) -> Any:
        """The state at the start x."""
        return State(x, x)

    @abstractmethod
    def step(self, problem: Problem, state: Any, index: int) -> Any:
        """The state after step number `index`, counted from 0."""

    def estimate(self, problem: Problem, state: Any) -> Tensor:
        """The method's answer in this state."""
        return state.x

    def adapt(self, problem: Problem, state: Any, moved: Tensor, rate: Tensor) -> Any:
        """Retune during a long `solve`, given how far x `moved` lately and its `rate` a step."""
        return state

    def regularize(self, problem: Problem, x: Tensor, index: int) -> Tensor:
        """x after the prior of step `index`."""
        prior = self.prior
        if isinstance(prior, nn.ModuleList):
            prior = prior[min(index, len(prior) - 1)]
        if prior is None or isinstance(prior, nn.Identity):
            return x

        def checked(x: Tensor) -> Tensor:
            y = prior(x)
            if not isinstance(y, Tensor) or y.shape != x.shape:
                got = f"shape {tuple(y.shape)}" if isinstance(y, Tensor) else type(y).__name__
                raise ValueError(
                    f"The prior returned {got} for x of shape {tuple(x.shape)}; it must keep "
                    "the shape. Wrap a (B, C, H, W) network in torchpr.priors.Denoiser."
                )
            return (y.real if self.real else y).to(x.dtype)

        return problem.in_user_terms(checked, x)

    def forward(
        self,
        b: Tensor,
        x0: Tensor | None = None,
        valid: Tensor | None = None,
        *,
        callback: Callback | None = None,
    ) -> Tensor:
        """Take exactly `steps` steps, differentiably.

        Args:
            b: Intensities, (*batch, *op.measurement_shape).
            x0: A start to use in place of the solver's own.
            valid: True for the pixels to use; broadcasts against b.
            callback: Called with a `Step` at the start and after each step.
        """
        problem, x = self._prepare(b, x0, valid)
        watcher = Watcher(self, problem, b, valid, callback)
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.gradient != "implicit"):
            for state in gradients.unroll(self, problem, x):
                watcher.see(problem, state)
            x = self.estimate(problem, state)
        watcher.finish()
        if self.gradient == "implicit":
            x = gradients.attach_implicit(self, problem, x)
        return problem.export(x)

    def estimates(self, b: Tensor, x0: Tensor | None = None, valid: Tensor | None = None) -> Tensor:
        """The start and the estimate after each step, (steps + 1, *batch, *op.signal_shape).

        All are differentiable, for a loss at every depth. The last is what `forward` returns.
        """
        if self.gradient == "implicit" and torch.is_grad_enabled():
            raise ValueError(
                'gradient="implicit" has no gradients for the steps on the way. '
                'Use gradient="checkpoint", or call estimates under torch.no_grad().'
            )
        problem, x = self._prepare(b, x0, valid)
        states = gradients.unroll(self, problem, x)
        return torch.stack([problem.export(self.estimate(problem, state)) for state in states])

    @torch.no_grad()
    def solve(
        self,
        b: Tensor,
        x0: Tensor | None = None,
        valid: Tensor | None = None,
        *,
        tol: float = 1e-6,
        max_steps: int = 5000,
        history: bool = False,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> Result:
        """Step until each item has converged, without a graph.

        Args:
            b: Intensities, (*batch, *op.measurement_shape).
            x0: A start to use in place of the solver's own.
            valid: True for the pixels to use; broadcasts against b.
            tol: Stop an item when its estimated relative distance from where it is heading is
                below this, or when rounding keeps it from getting nearer.
            max_steps: The most steps that any item may take.
            history: Keep the residual of every step, at one more application of A a step.
            progress: Show a progress bar.
            callback: Called with a `Step` at the start and after each step.
        """
        if not 0 <= tol < 1:
            raise ValueError(f"tol is a relative error, so it must be in [0, 1), not {tol}")
        max_steps = as_count(max_steps, "max_steps", least=0)
        problem, x = self._prepare(b, x0, valid)
        if x.is_meta:
            raise ValueError("solve has to look at values. On the meta device call layer(b).")
        budget = torch.full((len(x),), max_steps, device=x.device)
        with Watcher(self, problem, b, valid, callback, history, progress) as watcher:
            x, residual, steps, status = self._converge(problem, x, tol, budget, watcher)
        if self.prior is None:
            ambiguous = (problem.count <= problem.unknowns).flatten()
            status = torch.where(ambiguous & (status == CONVERGED), UNDERDETERMINED, status)
        batch = problem.batch_shape
        return Result(
            x=problem.export(x),
            residual=residual.view(batch),
            steps=steps.view(batch),
            converged=(status == CONVERGED).view(batch),
            status=status_names(status.view(batch).tolist()),
            history=watcher.history(),
        )

    def extra_repr(self) -> str:
        names = ("steps", "real", "start", "gradient")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def _converge(
        self, problem: Problem, x: Tensor, tol: float, budget: Tensor, watcher: Watcher
    ) -> Outcome:
        return settle(self, problem, x, tol, budget, watcher)

    def _prepare(
        self, b: Tensor, x0: Tensor | None, valid: Tensor | None
    ) -> tuple[Problem, Tensor]:
        op, robust = self.op, self._robust
        data = read(op, b, x0, valid, robust=robust, signed=self._signed, check=self.check)
        problem = pose(op, data, real=self.real, robust=robust, regularized=self.prior is not None)
        if self.check and self.prior is None:
            warn_if_too_few(problem)
        if data.x is None:
            return problem, choose_start(problem, self.start, self.start_steps)
        return problem, given_start(problem, data.x, refit=self._refits_start)


class _Function(nn.Module):
    def __init__(self, function: Prior) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)


def _as_module(prior: Any, steps: int) -> nn.Module | None:
    if isinstance(prior, Sequence | nn.ModuleList) and not isinstance(prior, str):
        if len(prior) != steps or not steps:
            raise ValueError(
                f"prior lists {len(prior)} priors for {steps} steps. Give one for each step, "
                "with None for no prior; to chain priors, use nn.Sequential."
            )
        modules = [_as_module(each, steps) for each in prior]
        return nn.ModuleList(nn.Identity() if each is None else each for each in modules)
    if prior is None or isinstance(prior, nn.Module):
        return prior
    if isinstance(prior, type) or not callable(prior):
        raise TypeError(
            f"prior must be a module or a function, such as NonNegative(), not {prior!r}"
        )
    return _Function(prior)
