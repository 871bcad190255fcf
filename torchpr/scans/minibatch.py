"""A scan, solved over shuffled batches of its frames."""

from contextlib import ExitStack
from typing import Any, cast

import torch
from torch import Tensor

from torchpr.calibration.border import with_border_reset
from torchpr.calibration.search import Search, coarse_search, plain_start, searched_parameters
from torchpr.functional import abs2
from torchpr.noise.model import Model
from torchpr.noise.named import Noise
from torchpr.operators.base import Operator
from torchpr.operators.fourier_ptychography import FourierPtychography
from torchpr.operators.scanning import Scanning
from torchpr.operators.separable import why_inseparable
from torchpr.problem.problem import Problem
from torchpr.problem.validation import Fit
from torchpr.scans import any_scan, probe_scan
from torchpr.scans.posing import pose_scan
from torchpr.scans.probe_scan import ProbeScan
from torchpr.scans.problem import ScanProblem
from torchpr.scans.sources import FrameSource
from torchpr.scans.steps import BATCH, Plan
from torchpr.solvers.base import Solver
from torchpr.solvers.regularizing import Prior
from torchpr.solvers.results import Result
from torchpr.solvers.starts.choice import choose_start, given_start
from torchpr.tensors import as_count, full_precision

VALIDATION = 0.02  # share of the pixels: enough to judge by, and too few to be missed

_BATCHES = 32  # a pass, at the most, so that the work on the whole canvas stays a small share
_MICROSCOPE_BATCHES = 8  # fewer, so that most hold one of the few bright-field frames
_THICK_BATCH = 4  # LEDs: each sees other frequencies of a volume, so more would only shorten steps
_MOMENTUM = 0.9  # the most; beyond it the noise of the batches piles up
_SHRINK, _GROW = 0.55, 1.05  # of the steps, after a pass that gains nothing and after a fast one
_PACE = 3.5  # between them, so that the steps keep their length while a pass gains 13%
_SHORT = 2.0  # over the batches + 1: a pass then does about as much as two steps on all the frames
_ROUNDING = 1e-5  # a gain whose sign is chance, as when a first pass has only one batch
_SHORTEST = 0.05  # step, however often the residual rises


class MinibatchPIE(Solver):
    """Solves a scan a batch of frames at a time, and fits its instrument on the way.

    A step is one pass through the frames in shuffled batches. After each batch, the signal and
    the instrument move by the slope of the misfit over its curvature. That takes far fewer
    passes than steps on all the frames at once, and memory follows the signal and not the scan.
    Whatever `op` learns is fitted in place, with no rates to set. It has no gradients.

    Args:
        op: A `Ptychography`, a `FourierPtychography`, a `Chain` whose frames do not mix, or an
            operator with `per_frame`. None, to pass one in each call.
        steps: Passes, when it is called as a layer.
        noise: What to expect in b, as for any solver. The default fits the amplitudes.
        real: The signal is real.
        prior: A module or function applied to x after each pass. It keeps its strength while the
            steps shorten, so without `validation` a smoothing prior goes on smoothing.
        batch: Frames in a batch. By default at least 12, in at most 32 batches (8 of LEDs).
            A known microscope with slices takes 4.
        search: The coarse search for a learned distance or the like, as for `refine`.
        group: A `torch.distributed` process group whose members share out the frames. Each makes
            the same call, and gets the same result.

    Example:
        >>> scan = torch.cartesian_prod(*[torch.arange(6) * 3e-7] * 2) + 1e-7 * torch.rand(36, 2)
        >>> optics = dict(wavelength=1e-10, distance=1.6, pixel=1e-4)
        >>> op = pr.Ptychography(torch.randn(16, 16, dtype=torch.complex64), scan, **optics)
        >>> b = op(torch.exp(0.3j * torch.randn(op.signal_shape)))
        >>> pr.MinibatchPIE(op).solve(b, tol=1e-3).status
        'converged'
    """

    takes_detector = True

    def __init__(
        self,
        op: Operator | None,
        steps: int = 30,
        *,
        noise: Noise | Model = "general",
        real: bool = False,
        prior: Prior | None = None,
        batch: int | None = None,
        search: Search = True,
        group: Any = None,
    ) -> None:
        super().__init__(op, steps, noise=noise, real=real, prior=prior)
        self.batch = None if batch is None else as_count(batch, "batch")
        self.search, self.group = search, group

    def check_operator(self, op: Operator) -> None:
        super().check_operator(op)
        if reason := self.cannot_solve(op):
            raise ValueError(f"MinibatchPIE {reason}. Use `refine`, or another solver.")

    @staticmethod
    def cannot_solve(op: Operator) -> str | None:
        """Why not, or None if it can."""
        return why_inseparable(op)

    def solve(self, *data: Any, validation: float = VALIDATION, **options: Any) -> Result:
        """`Solver.solve`, with `validation` on. b may be a stack that reads frames on demand."""
        return super().solve(*data, validation=validation, **options)

    def prepare(
        self,
        b: Tensor,
        x0: Tensor | None = None,
        valid: Tensor | None = None,
        *,
        op: Operator | None = None,
        validation: float = 0.0,
    ) -> tuple[Problem, Tensor]:
        if torch.is_grad_enabled() and any(getattr(t, "requires_grad", False) for t in (b, x0)):
            raise ValueError("MinibatchPIE has no gradients. Detach b, or use AlternatingGradient.")
        solver = self._using(op)
        op, wanted = solver.op, searched_parameters(solver.op, self.search)
        with torch.no_grad():
            source, (noise,) = FrameSource(op, b, valid, self.group), self._noise_model
            known = {"real": self.real, "regularized": self.has_prior()}
            problem, x = pose_scan(op, source, x0, noise, validation=validation, **known)
            if wanted:
                coarse_search(problem.sample(), wanted, x, self.prior)
                problem.refresh()
            x = solver.initial(problem, x)
            if isinstance(problem, ProbeScan):
                peak = problem.scanner.scan().probe.abs().max()
                problem.unit = peak if op.linear else problem.scale.view(())
            return problem, x

    def initial(self, problem: Problem, x0: Tensor | None) -> Tensor:
        """The operator's guess, at the level of b. An unknown probe takes that level on instead."""
        problem = cast(ScanProblem, problem)
        op, sample = problem.op, problem.sample()
        if x0 is not None:
            return given_start(sample, x0, rescale=False)
        lights_itself = isinstance(op, Scanning) and "probe" in op.learned()
        if not (op.linear or lights_itself):
            return plain_start(sample)
        if isinstance(op, Scanning) and not op._has_detector():
            guess = cast(Tensor, op.guess(problem.mean_frame[None]))[None]
        elif sample.structured:
            guess = plain_start(sample)
        else:  # behind random masks a flat field can be as far off as any other
            guess = choose_start(sample, "auto", None)
        x = (guess.real if self.real else guess) / guess.abs().max()
        field = (
            sample.field(x)
            if op.linear
            else problem.scale.view(()) * sample.field(x / problem.scale)
        )
        light = sample.detect(abs2(field))
        level = (sample.mean(sample.b) / sample.mean(light)).sqrt().view(())
        if not level.isfinite():
            raise ValueError("The probe, pupil or gains let no light through. Start them nonzero.")
        if not (isinstance(op, Scanning) and lights_itself):
            return x * level
        scan = op.scan()
        op.set_scan(scan._replace(probe=scan.probe * (level * problem.scale.view(()))))
        problem.refresh()
        return x / problem.scale

    @torch.no_grad()
    def begin(self, problem: Problem, x: Tensor) -> Any:
        rough = problem.sample().residual(x).flatten()  # a whole pass would be wasted on the start
        cast(ScanProblem, problem).as_number(rough)  # so that the first pass need not wait for it
        return _passes(problem).begin(problem, x, Fit(rough, rough))

    @torch.no_grad()
    @full_precision
    def step(self, problem: Problem, state: Any, index: int) -> Any:
        scan = cast(ScanProblem, problem)
        momentum = min(max(state.run - 1, 0) / (state.run + 2), _MOMENTUM)  # Nesterov's
        residual, batches = scan.as_number(state.fit.residual), self._batches(scan, index)
        ahead = torch.lerp(state.y, state.x, 1 + momentum)
        plan = Plan(index, batches, momentum, state.length, residual)
        with ExitStack() as held:
            for microscope in () if isinstance(problem, ProbeScan) else _microscopes(problem):
                held.enter_context(microscope._holding_band())
            after = _passes(problem).take_pass(problem, state, ahead, plan)

        gain = 1 - scan.as_number(after.fit.residual) / residual if residual else 0.0
        gain = gain if abs(gain) > _ROUNDING else 0.0
        unsteady = gain < 0 and not momentum  # a rise that momentum cannot be blamed for
        least = _SHORTEST if unsteady else _SHORT / (len(batches) + 1)
        return after._replace(
            x=self.regularize(problem, after.x, index),
            y=state.x,
            length=_next_length(state.length, gain, least),
            run=state.run + 1 if gain > 0 else 0,
        )

    def known_residuals(self, problem: Problem, state: Any) -> Fit:
        return state.fit

    def second_start(self, problem: Problem, x: Tensor) -> Tensor | None:
        scan = cast(ScanProblem, problem)
        return with_border_reset(problem, x, lambda: scan.misfits(x).sums[scan.used, 0])

    def _batches(self, problem: ScanProblem, index: int) -> tuple[Tensor, ...]:
        size, most = BATCH, _BATCHES
        if _microscopes(problem):
            learns = any(p.requires_grad for p in problem.op.parameters())
            thick = not (learns or problem.op.linear)
            size, most = (_THICK_BATCH, most) if thick else (size, _MICROSCOPE_BATCHES)
        count = len(problem.used) // (self.batch or size)
        count = count if self.batch else min(count, most)
        return problem.shuffled(index).tensor_split(max(count, 1))


def _microscopes(problem: Problem) -> list[FourierPtychography]:
    return [each for each in problem.op.modules() if isinstance(each, FourierPtychography)]


def _passes(problem: Problem) -> Any:
    """The module whose passes suit the problem."""
    return probe_scan if isinstance(problem, ProbeScan) else any_scan


def _next_length(length: float, gain: float, least: float) -> float:
    """Shorter after a pass that gained little, down to `least`, to which it also grows back."""
    change = min(max(_SHRINK + _PACE * gain, _SHRINK), _GROW)
    return min(max(length * change, min(_GROW * length, least)), 1.0)
