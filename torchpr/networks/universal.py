"""The design for any operator: expectation-consistent inference with the learned prior."""

from typing import cast

from torch import Tensor

from torchpr.networks import memory
from torchpr.networks.check import Checked
from torchpr.networks.common import in_range, require_unit_range
from torchpr.networks.search import search
from torchpr.operators.oversampled import OversampledFourier
from torchpr.priors import Learned
from torchpr.problem.problem import Problem
from torchpr.solvers.methods.expectation_consistent import Beliefs, ExpectationConsistent


class Universal(Checked, ExpectationConsistent):
    """Recovers a real image in [0, 1], or a complex object in any units, under unknown noise."""

    def initial(self, problem: Problem, x0: Tensor | None) -> Tensor:
        self.redoes_steps(problem, x0)  # so that a refusal comes before the work on the start
        if self.real and self.check:
            require_unit_range(problem)
        if x0 is None and isinstance(problem.op, OversampledFourier):
            return search(problem.op, self.denoiser, problem.b, problem.valid, real=self.real)
        return super().initial(problem, x0)

    def graph_sizes(self, problem: Problem) -> list[float]:
        denoiser = cast(Learned, self.denoiser)
        return [memory.of_inference(problem, denoiser, len(denoiser.views))] * self.steps

    def estimate(self, problem: Problem, state: Beliefs) -> Tensor:
        x = state.x
        if isinstance(problem.op, OversampledFourier):
            x = x * (state.coverage.light > 0)  # its support is known, not just unseen
        return in_range(problem, problem.fix_phase(x)) if self.real else x

    def background(self, state: Beliefs) -> Tensor:
        return state.fit.noise.background
