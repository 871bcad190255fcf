"""The contract that a method fills in, and the two ways to call one."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, cast, get_args

import torch
from torch import Tensor, nn

from torchpr.noise.model import Model
from torchpr.noise.named import Noise, as_model
from torchpr.operators.base import Operator
from torchpr.problem.inputs import for_validation, pose, read, warn_if_too_few
from torchpr.problem.problem import Problem
from torchpr.solvers.light import fixed_magnitude, rescaling
from torchpr.solvers.loop import gradients
from torchpr.solvers.loop.implicit import attach_implicit
from torchpr.solvers.loop.method import Escape
from torchpr.solvers.loop.reporting import Reporter
from torchpr.solvers.loop.solving import solve
from torchpr.solvers.loop.stopping import stopping_rule
from torchpr.solvers.regularizing import Prior, apply_prior, as_prior, check_axes, follow_device
from torchpr.solvers.results import Callback, Result, State
from torchpr.solvers.starts.choice import Start, choose_start, given_start
from torchpr.tensors import Module, as_choice, as_count, as_tensor


class Solver(Module, ABC):
    """A phase retrieval method as a layer. A method writes `step`; the rest is shared.

    Args:
        op: The measurement operator, or None for a layer that is given one in each call, as
            `layer(b, op=op)`. Such a layer holds no operator, and saves none.
        steps: Depth of the layer. Each step applies A and Aᴴ once, unless the method says not.
        noise: What to expect in b: "general", "shot" (Poisson), "gaussian" (the same variance
            everywhere), "robust" (some pixels are outliers), or any `noise.Model`.
        real: The signal is real, and so is the tensor returned.
        start: "spectral", "paper" (the paper's Algorithm 1), "flat" or "random". "auto" is the
            operator's own guess if it has one, and spectral for a random operator. For any other
            it is flat or spectral, whichever fits b better.
        start_steps: A fixed number of iterations for the spectral starts, with no device sync.
        prior: A module or function applied to x after each step, or a list with one (or None)
            for each step. It sees x in the units and batch shape of the result.
        gradient: "unrolled", "checkpoint" (the same gradients in less memory) or "implicit"
            (those of the converged solution, in constant memory).
        check: Look for NaN and infinity in the input, at one device sync a call.

    Attributes:
        rescales_start: Rescale an x0 whose intensities are off by more than a factor of two.
        memoryless: At a solution, `begin` rebuilds all of the state from x. Implicit gradients
            then solve for x alone, and otherwise for the whole state.
        couples_items: The items share unknowns, so `solve` ends them all together.
        takes_detector: `step` is right for an operator with a detector after the square: it meets
            b only through `gradient`, `project`, `intensity` and `spread`.
        needs_linear: `step` relies on A being a linear map, so a nonlinear operator is refused.
        unknowns: The real numbers that the method fits for an item, if not those of x.
    """

    rescales_start = False
    memoryless = False
    couples_items = False
    takes_detector = False
    needs_linear = False
    unknowns: int | None = None

    def __init__(
        self,
        op: Operator | None,
        steps: int = 30,
        *,
        noise: Noise | Model = "general",
        real: bool = False,
        start: Start = "auto",
        start_steps: int | None = None,
        prior: Prior | Sequence[Prior | None] | None = None,
        gradient: gradients.Gradient = "unrolled",
        check: bool = True,
    ) -> None:
        super().__init__()
        self.op = cast(Operator, None if op is None else as_operator(op))  # never None in a call
        self.steps = as_count(steps, "steps", least=0)
        self._noise_model = (as_model(noise),)  # apart from what a subclass calls `noise`
        self.noise = noise
        self.real = real
        self.start = as_choice(start, "start", get_args(Start))
        self.start_steps = None if start_steps is None else as_count(start_steps, "start_steps")
        self.prior = as_prior(prior, self.steps)
        self.gradient = as_choice(gradient, "gradient", get_args(gradients.Gradient))
        self.check = check
        if gradient == "implicit" and isinstance(self.prior, nn.ModuleList):
            raise gradients.no_fixed_point("a different prior at each step", "share one prior")
        if op is not None:
            self.check_operator(op)
            follow_device(op._device(), self.prior, *self._noise_model)

    def check_operator(self, op: Operator) -> None:
        """Raise if the method cannot take `op`, which is the held one or that of a call.

        For a held one, this runs at the end of `Solver.__init__`.
        """
        check_axes(self.prior, len(op.signal_shape))
        if not op.linear and (self.needs_linear or self.start == "spectral"):
            name = type(self).__name__ if self.needs_linear else 'start="spectral"'
            raise ValueError(
                f"{name} needs a linear operator, and this {type(op).__name__} is nonlinear. Use "
                "AlternatingGradient with its own start, refine or MinibatchPIE."
            )
        if op._has_detector() and not self.takes_detector:
            raise ValueError(
                f"{type(self).__name__} compares each pixel of the field with one of b, so it "
                "cannot take an operator with a detector. Use AlternatingGradient. A method of "
                "your own sets takes_detector = True, once it carries weights from b to the field "
                "with problem.spread."
            )

    def has_prior(self) -> bool:
        """Whether anything but b has a say in x. Return True if your `step` denoises by itself."""
        return self.prior is not None

    def initial(self, problem: Problem, x0: Tensor | None) -> Tensor:
        """The start, given the user's x0 in the problem's units, or None."""
        if x0 is None:
            return choose_start(problem, self.start, self.start_steps)
        return given_start(problem, x0, rescale=self.rescales_start)

    def begin(self, problem: Problem, x: Tensor) -> Any:
        """The state at the start x."""
        return State(x, x)

    @abstractmethod
    def step(self, problem: Problem, state: Any, index: int) -> Any:
        """The state after step number `index`, counted from 0.

        `solve` and implicit gradients count on past `steps`. A method that has run out of layers
        there, and raises IndexError, is given its last layer again.
        """

    def estimate(self, problem: Problem, state: Any) -> Tensor:
        """The method's answer in this state."""
        return state.x

    def known_residuals(self, problem: Problem, state: Any) -> tuple[Tensor, Tensor] | None:
        """Each item's residual and validation residual, if `step` has found them on its way.

        Callbacks and `validation` then use these, which saves an application of A.
        """
        return None

    def adapt(self, problem: Problem, state: Any, moved: Tensor, rate: Tensor) -> Any:
        """Retune during a long `solve`, given how far x `moved` lately and its `rate` a step."""
        return state

    def may_stop(self, problem: Problem, state: Any, tol: float) -> Tensor | bool:
        """False for the items, along one axis, whose x may pause while other state moves on."""
        return True

    def escapes(self, problem: Problem) -> Iterable[Escape] | None:
        """Ways out of a stall, which `solve` tries in turn; None to accept the stall."""
        return None

    def second_start(self, problem: Problem, x: Tensor) -> Tensor | None:
        """A start for all the items, made from where they came to rest, if it may end better."""
        return None

    def learned_constants(self) -> dict[str, Tensor]:
        """What `monitor.LayerCurves` plots, by name: tensors with one real number for each step.

        By default these are the solver's own parameters that have that many entries.
        """
        own = self.named_parameters(recurse=False)
        return {
            name: p.detach().flatten()
            for name, p in own
            if p.numel() == self.steps and not p.is_complex()
        }

    def regularize(
        self, problem: Problem, x: Tensor, index: int, *, length: Tensor | float = 0.5
    ) -> Tensor:
        """x after the prior of step `index`. A `step` that takes `prior=` ends with this.

        A learned prior removes noise in proportion to the `length` of the step, as a multiple of
        the preconditioned `problem.gradient`. A projection on the measured magnitudes has ½.
        """
        return apply_prior(self.prior, problem, x, index, length)

    def prepare(
        self,
        b: Tensor,
        x0: Tensor | None = None,
        valid: Tensor | None = None,
        *,
        op: Operator | None = None,
        validation: float = 0.0,
    ) -> tuple[Problem, Tensor]:
        """The checked and scaled problem, and the start."""
        solver = self._using(op)
        op, (noise,) = solver.op, solver._noise_model
        data = read(op, b, x0, valid, noise=noise, check=self.check)
        data = for_validation(data, validation) if validation else data
        problem = pose(op, data, noise, real=self.real, regularized=solver.has_prior())
        if self.check and (factor := rescaling(self.prior, problem)) is not None:
            scaled = factor * as_tensor(b, "b", factor.device)
            return Solver.prepare(solver, scaled, x0, valid, validation=validation)
        problem.parameters, fixed = solver.unknowns, fixed_magnitude(self.prior)
        if fixed is not None:  # only the phases are left to find
            problem.parameters = solver.unknowns or op.signal_shape.numel()
        if self.check and not problem.regularized:
            warn_if_too_few(problem)
        x = solver.initial(problem, data.x)
        x = x if fixed is None else problem.in_user_terms(fixed, x)
        problem.start_at(x)
        return problem, x

    def iterate(self, problem: Problem, x: Tensor) -> Iterator[Any]:
        """The state at the start x, and after each of `steps` steps."""
        return gradients.unroll(self._using(problem.op) if self.op is None else self, problem, x)

    def forward(
        self,
        b: Tensor,
        x0: Tensor | None = None,
        valid: Tensor | None = None,
        *,
        op: Operator | None = None,
        callback: Callback | None = None,
    ) -> Tensor:
        """Take exactly `steps` steps, differentiably.

        Args:
            b: Intensities, (*batch, *op.measurement_shape).
            x0: A start to use in place of the solver's own.
            valid: True for the pixels to use; broadcasts against b.
            op: The operator for this call, in place of the solver's own. Gradients reach it.
            callback: Called with a `Step` at the start and after each step.
        """
        solver = self._using(op)
        problem, x = solver.prepare(b, x0, valid)
        reporter = Reporter(solver, problem, b, valid, callback)
        implicit = self.gradient == "implicit" and not torch.compiler.is_exporting()
        with torch.no_grad() if implicit else nullcontext():
            for state in solver.iterate(problem, x):
                reporter.see(problem, state)
        reporter.finish()
        if implicit and torch.is_grad_enabled():
            return problem.export(attach_implicit(solver, problem, x, state))
        return problem.export(solver.estimate(problem, state))

    def estimates(
        self,
        b: Tensor,
        x0: Tensor | None = None,
        valid: Tensor | None = None,
        *,
        op: Operator | None = None,
    ) -> Tensor:
        """The start and the estimate after each step, (steps + 1, *batch, *op.signal_shape).

        All are differentiable, for a loss at every depth. The last is what `forward` returns.
        """
        if self.gradient == "implicit" and torch.is_grad_enabled():
            raise ValueError(
                'gradient="implicit" has no gradients for the steps on the way. '
                'Use gradient="checkpoint", or call estimates under torch.no_grad().'
            )
        solver = self._using(op)
        problem, x = solver.prepare(b, x0, valid)
        states = solver.iterate(problem, x)
        return torch.stack([problem.export(solver.estimate(problem, state)) for state in states])

    @torch.no_grad()
    def solve(
        self,
        b: Tensor,
        x0: Tensor | None = None,
        valid: Tensor | None = None,
        *,
        op: Operator | None = None,
        tol: float = 1e-6,
        max_steps: int = 5000,
        validation: float = 0.0,
        history: bool = False,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> Result:
        """Step until each item has converged, without a graph.

        Args:
            b: Intensities, (*batch, *op.measurement_shape).
            x0: A start to use in place of the solver's own.
            valid: True for the pixels to use; broadcasts against b.
            op: The operator for this call, in place of the solver's own.
            tol: Stop an item when its estimated relative distance from where it is heading is
                below this, or when rounding keeps it from getting nearer.
            max_steps: The most steps that any item may take.
            validation: Keep this share of the pixels, such as 0.02, out of the fit, and also stop
                an item when they are predicted no better.
            history: Keep the residual of every step, at one more application of A a step.
            progress: Show a progress bar.
            callback: Called with a `Step` at the start and after each step.
        """
        rule = stopping_rule(tol, max_steps)
        solver = self._using(op)
        problem, x = solver.prepare(b, x0, valid, validation=validation)
        reporter = Reporter(solver, problem, b, valid, callback, history, progress)
        return solve(solver, problem, x, rule, reporter)

    def extra_repr(self) -> str:
        names = ("steps", "real", "start", "gradient")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if "_original" in self.__dict__:  # what a hook notes on a stand-in outlasts the call
            setattr(self.__dict__["_original"], name, value)

    def _held_operator(self) -> Operator | None:
        """The operator that the solver was built with, whichever one this call has."""
        return self.__dict__.get("_original", self).op

    def _using(self, op: Operator | None) -> "Solver":
        """The solver for one call: this one, or a stand-in whose `op` is the call's.

        The stand-in shares all else with this solver. So every hook may read `self.op`, also when
        the backward pass redoes a step, and calls with other operators can run meanwhile.
        """
        if op is None and self.op is None:
            raise ValueError(
                "This layer was built with op=None, so each call needs an "
                "operator. Pass it by name, as in layer(b, op=op) or layer.solve(b, op=op)."
            )
        if op is None or op is self.op:
            return self
        self.check_operator(as_operator(op))
        follow_device(op._device(), self.prior, *self._noise_model)
        stand_in = object.__new__(type(self))
        original = self.__dict__.get("_original", self)
        own = {"op": op, "_modules": {**self._modules, "op": op}, "_original": original}
        for name, value in {**self.__dict__, **own}.items():
            object.__setattr__(stand_in, name, value)
        return stand_in


def as_operator(op: Any) -> Operator:
    """Check that `op` is an operator."""
    if not isinstance(op, Operator):
        raise TypeError(
            f"op must be a torchpr Operator, not {type(op).__name__}. Wrap a matrix in "
            "DenseMatrix and masks in CodedDiffraction, or subclass Operator."
        )
    return op
