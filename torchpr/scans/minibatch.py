"""Ptychography of either kind, solved over shuffled batches of frames."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.noise.model import Model
from torchpr.noise.named import Noise
from torchpr.operators.base import Operator
from torchpr.operators.scanning import Scan, Scanning
from torchpr.problem.problem import Problem
from torchpr.problem.validation import Fit
from torchpr.scans import steps as steps_in
from torchpr.scans.batches import Batch, Misfits, illumination
from torchpr.scans.border import mended
from torchpr.scans.problem import ScanProblem, pose_scan
from torchpr.scans.sources import FrameSource
from torchpr.solvers.base import Solver
from torchpr.solvers.loop.state import Shared
from torchpr.solvers.regularizing import Prior
from torchpr.solvers.results import Result
from torchpr.solvers.starts.choice import given_start
from torchpr.tensors import as_count

VALIDATION = 0.02  # share of the pixels: enough to judge by, and too few to be missed

_BATCH = 12  # frames, at the least: with fewer the probe's step is too noisy
_BATCHES = 32  # a pass, at the most, so that the work on the whole canvas stays a small share
_MICROSCOPE_BATCHES = 8  # fewer, so that most hold one of the few bright-field frames
_ROUGH_PASSES, _ROUGH_FIT = 3, 0.1  # so early, at such a residual, a part of a pixel is no matter
_MOMENTUM = 0.9  # the most; beyond it the noise of the batches piles up
_SHRINK, _GROW = 0.55, 1.05  # of the steps, after a pass that gains nothing and after a fast one
_PACE = 3.5  # between them, so that the steps keep their length while a pass gains 13%
_SHORT = 2.0  # over the batches + 1: a pass then does about as much as two steps on all the frames
_ROUNDING = 1e-5  # a gain whose sign is chance, as when a first pass has only one batch
_SHORTEST = 0.05  # step, however often the residual rises


class Pass(NamedTuple):
    x: Tensor
    y: Tensor  # before the last pass
    scan: Shared[Scan]
    before: Shared[Scan]
    length: float  # 1 trusts each batch fully; a shorter step averages over several
    run: int  # passes since the residual last rose
    fit: Fit  # as the last pass found it, frame by frame
    slopes: Shared[Tensor]  # by each position, in the last pass
    reach: Shared[Tensor]  # of each position's step


class MinibatchPIE(Solver):
    """Ptychography and Fourier ptychography, a batch of frames at a time, with their instrument.

    A step is one pass through the frames in shuffled batches. After each batch, the signal and
    the probe (or pupil) move by the slope of the misfit over its curvature. That takes far fewer
    passes than steps on all the frames at once, and memory follows the signal and not the scan.
    Whatever `op` learns among probe, pupil, positions, gains and background is fitted in place.
    There are no gradients through it.

    Args:
        op: A `Ptychography` or a `FourierPtychography`, or None to pass one in each call.
        steps: Passes, when it is called as a layer.
        noise: What to expect in b, as for any solver. The default fits the amplitudes.
        real: The signal is real.
        prior: A module or function applied to x after each pass.
        batch: Frames in a batch. By default at least 12, in at most 32 batches (8 of LEDs).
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

    op: Scanning

    def __init__(
        self,
        op: Operator | None,
        steps: int = 30,
        *,
        noise: Noise | Model = "general",
        real: bool = False,
        prior: Prior | None = None,
        batch: int | None = None,
        group: Any = None,
    ) -> None:
        super().__init__(op, steps, noise=noise, real=real, prior=prior)
        self.batch = None if batch is None else as_count(batch, "batch")
        self.group = group

    def check_operator(self, op: Operator) -> None:
        super().check_operator(op)
        if reason := self.cannot_solve(op):
            raise ValueError(f"MinibatchPIE {reason}. Use `refine`, or another solver.")

    @staticmethod
    def cannot_solve(op: Operator) -> str | None:
        """Why not, or None if it can."""
        if not isinstance(op, Scanning) or not op.comes_apart():
            return (
                f"takes an unchanged Ptychography or FourierPtychography, not {type(op).__name__}"
            )
        if others := op.learned() - set(op.scan_names):
            return f"fits {', '.join(op.scan_names)}, and not {', '.join(sorted(others))}"
        return None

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
        scanner = cast(Scanning, solver.op)
        with torch.no_grad():
            source, (noise,) = FrameSource(scanner, b, valid, self.group), self._noise_model
            known = {"real": self.real, "regularized": self.has_prior()}
            problem, x = pose_scan(scanner, source, x0, noise, validation=validation, **known)
            x = solver.initial(problem, x)
            problem.unit = scanner.scan().probe.abs().max()
            return problem, x

    def initial(self, problem: Problem, x0: Tensor | None) -> Tensor:
        """The operator's guess, at the level of b. An unknown probe takes that level on instead."""
        problem = cast(ScanProblem, problem)
        op, sample = problem.scanner, problem.sample()
        if x0 is not None:
            return given_start(sample, x0, rescale=False)
        guess = cast(Tensor, op.guess(problem.mean_frame[None]))[None]
        x = (guess.real if self.real else guess) / guess.abs().max()
        u = sample.field(x)
        light = abs2(u).sum(1, keepdim=True) if u.shape != sample.b.shape else abs2(u)
        level = (sample.mean(sample.b) / sample.mean(light)).sqrt().view(())
        if not level.isfinite():
            raise ValueError("The probe, pupil or gains let no light through. Start them nonzero.")
        if "probe" not in op.learned():
            return x * level
        scan = op.scan()
        op.set_scan(scan._replace(probe=scan.probe * (level * problem.scale.view(()))))
        return x / problem.scale

    def begin(self, problem: Problem, x: Tensor) -> Pass:
        scan = cast(ScanProblem, problem).scan()
        still = torch.zeros_like(scan.positions)
        rough = problem.sample().residual(x).flatten()  # a whole pass would be wasted on the start
        return Pass(x, x, scan, scan, 1.0, 0, Fit(rough, rough), still, still + 1)

    @torch.no_grad()
    def step(self, problem: Problem, state: Pass, index: int) -> Pass:
        problem = cast(ScanProblem, problem)
        op = problem.scanner
        unknowns = {"canvas", *(op.scan_names[name] for name in op.learned())}
        momentum = min(max(state.run - 1, 0) / (state.run + 2), _MOMENTUM)  # Nesterov's
        canvas = problem.canvas(torch.lerp(state.y, state.x, 1 + momentum))
        scan = steps_in.carried_on(state.scan, state.before, momentum)
        residual = state.fit.residual.item()
        rough = index < _ROUGH_PASSES and residual > _ROUGH_FIT
        if rough or not index:  # an empty sample says nothing about the positions
            unknowns.discard("positions")

        batches, misfits = self._batches(problem, index), Misfits.zeros(problem)
        light = illumination(scan, canvas.shape, problem.used)
        damping = steps_in.damping(problem, light / len(batches), state.length, residual)
        boost = steps_in.boost(problem, canvas, light)
        for frames in batches:
            batch = Batch(problem, canvas, scan, misfits, unknowns, rough=rough).add(frames)
            steps_in.canvas(batch, damping)
            share = state.length * min(len(frames) / _BATCH, 1)
            if "probe" in unknowns:
                steps_in.probe(batch, share, boost)
            if "background" in unknowns:
                steps_in.background(batch, share)

        problem.source.add_up(*misfits)
        slopes, reach = misfits.slopes[:, :2], state.reach
        if "gains" in unknowns:
            steps_in.gains(scan, misfits)
        if "positions" in unknowns:
            reach = steps_in.positions(scan, canvas, light, slopes, state.slopes, reach)
        problem.set_scan(scan)

        x = self.regularize(problem, problem.signal(canvas), index)
        fit = misfits.fit()
        gain = 1 - fit.residual.item() / residual if residual else 0.0
        gain = gain if abs(gain) > _ROUNDING else 0.0
        unsteady = gain < 0 and not momentum  # a rise that momentum cannot be blamed for
        length = _next_length(
            state.length, gain, _SHORTEST if unsteady else _SHORT / (len(batches) + 1)
        )
        run = state.run + 1 if gain > 0 else 0
        return Pass(x, state.x, scan, state.scan, length, run, fit, slopes, reach)

    def known_residuals(self, problem: Problem, state: Pass) -> Fit:
        return state.fit

    def second_start(self, problem: Problem, x: Tensor) -> Tensor | None:
        return mended(problem, x)

    def _batches(self, problem: ScanProblem, index: int) -> tuple[Tensor, ...]:
        """An order of its own for each pass, the same in every process and after a resume."""
        frames = problem.used
        most = _BATCHES if problem.layout.aperture is None else _MICROSCOPE_BATCHES
        order = torch.randperm(
            len(frames), generator=torch.Generator().manual_seed(index), device="cpu"
        )
        count = len(frames) // (self.batch or _BATCH)
        return frames[order].tensor_split(max(count if self.batch else min(count, most), 1))


def _next_length(length: float, gain: float, least: float) -> float:
    """Shorter after a pass that gained little, down to `least`, to which it also grows back."""
    change = min(max(_SHRINK + _PACE * gain, _SHRINK), _GROW)
    return min(max(length * change, min(_GROW * length, least)), 1.0)
