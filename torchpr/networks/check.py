"""The check that a learned result still explains its data."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.networks import memory, sampling
from torchpr.networks.common import require_images
from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.loop.gradients import unroll
from torchpr.solvers.loop.noise_floor import SLACK, noise_floor
from torchpr.solvers.loop.stopping import EXACT_FIT
from torchpr.solvers.methods.expectation_consistent import ExpectationConsistent
from torchpr.tensors import divide, readable

_MOST_BACKGROUND = 0.5  # of b. A wrong model's way out is to call nearly all of it background.
_OUTLIER = 17.0  # times the residual: a lone photon gets that far only at 0.003 photons a pixel
_GROSS = 0.3  # a miss in √b, over the pixel's own amplitude or the mean one, that is no small error
_PILE = 10  # pixels at the highest value, beyond those that chance puts there
_HEAVY, _FAR_MORE = 0.1, 12  # a residual, and a factor: clipped Gaussian noise leaves a quarter
_NOTICEABLE = 0.01  # a residual below which saturation has done no harm

_WRONG_MODEL = (
    "Either the operator is wrong, or the prior has overruled the data: compare with a solver "
    "that has no prior."
)
_BAD_PIXELS = "Such pixels spoil the whole result: leave them out with valid=."


class MisfitWarning(UserWarning):
    """A network's result does not explain b down to its noise, so it may be invented."""


class Checked(Solver):
    """A network that, with `check`, ends each call by holding its result against b."""

    def check_operator(self, op: Operator) -> None:
        require_images(op)
        super().check_operator(op)

    def sample(
        self,
        b: Tensor,
        n: int,
        x0: Tensor | None = None,
        valid: Tensor | None = None,
        *,
        op: Operator | None = None,
        generator: torch.Generator | None = None,
        progress: bool = False,
    ) -> Tensor:
        """Draw n reconstructions from the posterior: (n, *batch, *op.signal_shape), with no graph.

        All have the global phase of the point estimate. They come in antithetic pairs, so that
        their mean settles quickly; `samples[::2]` are independent. Their spread comes from the
        noise and from what the operator cannot see. It leaves out a wrong operator, and most other
        solutions far from the point estimate.

        Args:
            b: Intensities, (*batch, *op.measurement_shape).
            n: The number of samples.
            x0: A start to use in place of the network's own.
            valid: True for the pixels to use; broadcasts against b.
            op: The operator for this call, in place of the network's own.
            generator: The source of chance, on any device. By default, PyTorch's global one.
            progress: Show a progress bar.
        """
        solver = self.sampler(op)
        return sampling.sample(solver, b, n, x0, valid, generator=generator, progress=progress)

    def sampler(self, op: Operator | None) -> ExpectationConsistent:
        """The solver that draws this network's samples, for a call's operator."""
        raise ValueError(
            "Sampling needs a denoiser, and these weights are of another design. Leave weights= "
            "out, or train the design 'denoiser'."
        )

    def background(self, state: Any) -> Tensor | None:
        """The background that the network has fitted by itself."""
        return None

    def graph_sizes(self, problem: Problem) -> list[float]:
        """For each costly step, the numbers that its graph keeps for each pixel."""
        return memory.of_unets(self)

    def redoes_steps(self, problem: Problem, x: Tensor | None) -> bool:
        """Whether a call from x takes checkpoints. Raises if its graph cannot fit even so."""
        if not torch.is_grad_enabled() or torch.compiler.is_compiling():
            return False
        inputs = chain(self.parameters(), problem.op.buffers(), (problem.b, x))
        if not any(t is not None and t.requires_grad for t in inputs):
            return False
        asked = self.gradient == "checkpoint"
        return memory.needs_checkpoints(problem, self.graph_sizes(problem), asked)

    def iterate(self, problem: Problem, x: Tensor) -> Iterator[Any]:
        solver = self._using(problem.op) if self.op is None else self
        for state in unroll(solver, problem, x, redo=self.redoes_steps(problem, x)):
            yield state
        if self.check:
            _warn_of_misfit(problem, self.estimate(problem, state), self.background(state))


@torch.no_grad()
def _warn_of_misfit(problem: Problem, x: Tensor, background: Tensor | None = None) -> None:
    """Warn if the residual of an item's x, over any fitted background, is more than noise."""
    if torch.compiler.is_compiling() or not readable(x):
        return
    light = problem.predict(x)
    lit = light if background is None else light + background
    a = problem.noise.expected(lit, problem)
    stray = problem.mean(a.maximum(lit) - light).flatten()
    rough = problem.residual_of_intensity(lit).flatten()
    saturated, outliers = _saturated(problem, rough), _outliers(problem, a, rough)
    saturated = saturated * ~(a < lit).flatten(1).any(1)  # unless the model allows for that
    if problem.robust:
        saturated, outliers = 0 * saturated, 0 * outliers
    unrelated = _lacks_zeros(problem, a, rough)
    if background is not None:
        problem = replace(problem, b=problem.masked(problem.b - background))
    residual, floor = problem.residual(x).flatten(), noise_floor(problem, x).floor
    unexplained = (residual > SLACK * floor.clamp_min(EXACT_FIT)) | (stray > _MOST_BACKGROUND)
    items = (unexplained | unrelated | (saturated + outliers > 0)).nonzero().flatten().tolist()
    if not items:
        return
    k = items[0]
    if saturated[k]:
        cause = f"{saturated[k]} pixels seem to be saturated. {_BAD_PIXELS}"
    elif stray[k] > _MOST_BACKGROUND:
        cause = f"it leaves {stray[k]:.0%} of the light to a background. {_WRONG_MODEL}"
    elif outliers[k]:
        cause = f"it misses {outliers[k]} pixel(s) by far, as hot or dead ones. {_BAD_PIXELS}"
    elif unexplained[k]:
        cause = f"its residual is {residual[k]:.2g}, and noise accounts for {floor[k]:.2g}. "
        cause += _WRONG_MODEL
    else:
        cause = f"its residual is {rough[k]:.2g}, and b shows no such noise. {_WRONG_MODEL}"
    which = f" for {len(items)} of {len(x)} items; in item {k}" if len(x) > 1 else ":"
    message = f"The result does not explain b down to its noise{which} {cause}"
    warnings.warn(message, MisfitWarning, stacklevel=2)


def _lacks_zeros(problem: Problem, a: Tensor, residual: Tensor) -> Tensor:
    """Whether noise this heavy would leave far more zeros. That tells it from wrong masks."""
    chance = (-divide(a, 4 * problem.like_b(residual).square())).exp()
    expected = problem.masked(chance).flatten(1).sum(1)
    zeros = problem.masked(problem.b <= 0).flatten(1).sum(1)
    return (residual > _HEAVY) & (expected > _FAR_MORE * (zeros + 1))


def _outliers(problem: Problem, a: Tensor, residual: Tensor) -> Tensor:
    """How many pixels of each item miss grossly. Their misfit is white, and passes for noise."""
    predicted, measured = sqrt(a), sqrt(problem.b)
    limit = _GROSS * predicted.maximum(measured).clamp_min(1)
    limit = limit.maximum(_OUTLIER * problem.like_b(residual))
    return (problem.masked(predicted - measured).abs() > limit).flatten(1).sum(1)


def _saturated(problem: Problem, residual: Tensor) -> Tensor:
    """How many pixels of each item pile up at its highest value; 0 if it is only the last count."""
    b = problem.b.flatten(1)
    top = b == b.amax(1, keepdim=True)
    below = b == b.masked_fill(top, -torch.inf).amax(1, keepdim=True)
    return top.sum(1) * (top.sum(1) > 2 * below.sum(1) + _PILE) * (residual > _NOTICEABLE)
