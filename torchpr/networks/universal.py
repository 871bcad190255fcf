"""The design for any operator: expectation-consistent inference with the learned prior."""

from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from torchpr.networks import coarse_phase, memory
from torchpr.networks.check import Checked
from torchpr.networks.colour_search import search_in_colour
from torchpr.networks.common import in_range, require_unit_range
from torchpr.networks.search import search
from torchpr.operators.base import Operator
from torchpr.operators.oversampled import OversampledFourier
from torchpr.priors import Learned
from torchpr.priors.colour import InColour
from torchpr.priors.external import External
from torchpr.priors.views import view_for
from torchpr.problem.coverage import Coverage
from torchpr.problem.inputs import require_finite
from torchpr.problem.problem import Problem
from torchpr.solvers.methods.expectation_consistent import Beliefs, ExpectationConsistent
from torchpr.solvers.starts.smooth import smooth_start
from torchpr.tensors import divide


class Universal(Checked, ExpectationConsistent):
    """Recovers a real image in [0, 1], or a complex object in any units, under unknown noise.

    Attributes:
        rgb: The last batch axis holds the three channels of one picture.
        bounded: A real image lies in [0, 1].
    """

    rgb = False
    bounded = True

    @property
    def adaptive(self) -> bool:
        """Whether to turn the picture from step to step, and to fit the coarse phase apart.

        The design "denoiser" is stored and trained without these, and so keeps its results.
        """
        return not isinstance(self.denoiser, Learned) or self.denoiser.network.colour

    def initial(self, problem: Problem, x0: Tensor | None) -> Tensor:
        if self.rgb and problem.batch_shape[-1:] != (3,):
            frames = ", ".join(map(str, problem.op.measurement_shape))
            raise ValueError(
                f"With rgb=True, b has the shape (..., 3, {frames}): the channels come just before "
                f"the frames. This b has the batch shape {tuple(problem.batch_shape)}."
            )
        self.redoes_steps(problem, x0)  # so that a refusal comes before the work on the start
        if self.real and self.bounded and self.check:
            require_unit_range(problem)
        if isinstance(self.denoiser, External) and self.check:
            self.denoiser.require_unit_range(self._picture_shape(problem), problem.b)
        if x0 is None and isinstance(problem.op, OversampledFourier):
            return self._search(problem, problem.op)
        if x0 is None and self._adapts(problem):
            return smooth_start(replace(problem, b=problem.b.clamp_min(0)), adaptive=True)
        return super().initial(problem, x0)

    def light_for_denoiser(self, coverage: Coverage) -> Tensor:
        if isinstance(self.denoiser, External):  # which takes one σ for a picture
            return coverage.typical()
        return super().light_for_denoiser(coverage)

    def step(self, problem: Problem, state: Beliefs, index: int) -> Beliefs:
        after = super().step(problem, state, index)
        settled = index + 1 - self.steps // 2
        if settled < 2 or not self._turns() or state.glimpse is not None:
            return after
        return after._replace(x=torch.lerp(state.x, after.x, 1 / settled))  # the views' mean

    def denoise(
        self, problem: Problem, noisy: Tensor, sigma: Tensor, index: int
    ) -> tuple[Tensor, Tensor]:
        if not isinstance(self.denoiser, External):
            own = InColour(cast(Learned, self.denoiser)) if self.rgb else self.denoiser
            return view_for(index * self._turns()).apply(own.posterior, noisy, sigma)
        shape = (-1, *self._picture_shape(problem))
        x, sigma = ((t * problem.scale).expand(noisy.shape).reshape(shape) for t in (noisy, sigma))
        clean, share = self.denoiser.posterior(x, sigma)
        if self.check:
            require_finite(
                clean, "The denoiser's result", "Its noisy input can lie outside [0, 1]."
            )
        return divide(clean.flatten(0, 1), problem.scale), share.flatten(0, 1)

    def graph_sizes(self, problem: Problem) -> list[float]:
        views = len(self.denoiser.views) if isinstance(self.denoiser, Learned) else 1
        steps = self.steps + self._adapts(problem)  # that fit keeps about as much as a step
        return [memory.of_inference(problem, cast(Any, self.denoiser), views)] * steps

    def estimate(self, problem: Problem, state: Beliefs) -> Tensor:
        x = state.x
        if isinstance(problem.op, OversampledFourier):
            x = x * (state.coverage.light > 0)  # its support is known, not just unseen
        if self._adapts(problem):
            x = coarse_phase.refit_phase(problem, x, state.fit.noise)
        return in_range(problem, problem.fix_phase(x)) if self.real and self.bounded else x

    def sampler(self, op: Operator | None) -> ExpectationConsistent:
        return cast(Universal, self._using(op))

    def background(self, state: Beliefs) -> Tensor:
        return state.fit.noise.background

    def _adapts(self, problem: Problem) -> bool:
        return self.adaptive and coarse_phase.is_faint(problem)

    def _turns(self) -> bool:
        return self.adaptive and isinstance(self.denoiser, Learned)

    def _picture_shape(self, problem: Problem) -> tuple[int, ...]:
        return (3 if self.rgb else 1, *problem.op.signal_shape)

    def _search(self, problem: Problem, op: OversampledFourier) -> Tensor:
        denoiser, b = cast(Learned, self.denoiser), problem.b
        if isinstance(self.denoiser, External):  # the search takes thousands of calls
            denoiser = Learned().to(b.device, b.dtype)
        if not self.rgb:
            return search(op, denoiser, b, problem.valid, real=self.real)
        unit = problem.scale.view(-1, 3).amax(1, keepdim=True)
        scale = divide(problem.scale.view(-1, 3), unit).view_as(problem.scale)
        white = (
            divide(unit.new_ones(()), unit)[..., None, None] if self.real and self.bounded else None
        )
        b, colour = b.clamp_min(0) * scale**2, InColour(denoiser)
        x = search_in_colour(op, colour, b, problem.valid, real=self.real, white=white)
        return divide(x, scale)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **more: Any) -> None:
        state_dict.pop(f"{prefix}adaptive", None)  # a mark that the denoiser's design now gives
        super()._load_from_state_dict(state_dict, prefix, *args, **more)
