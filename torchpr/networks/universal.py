"""The design for any operator: expectation-consistent inference with the learned prior."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.networks.check import warn_of_misfit
from torchpr.networks.common import in_range, require_unit_range, solution
from torchpr.operators.oversampled import OversampledFourier
from torchpr.priors import NonNegative
from torchpr.problem.problem import Problem
from torchpr.solvers.methods.expectation_consistent import Beliefs, ExpectationConsistent
from torchpr.solvers.methods.hybrid_input_output import HybridInputOutput
from torchpr.solvers.methods.raar import RAAR

_PLAIN_SEARCH, _LEARNED_SEARCH = 300, 100  # steps; one of the second kind costs thirty of the first
_STRONGEST, _WEAKEST = 0.3, 0.04  # σ over the root mean square of x: from shapes down to texture


class Universal(ExpectationConsistent):
    """Recovers a real image in [0, 1], or a complex object in any units, under unknown noise."""

    def initial(self, problem: Problem, x0: Tensor | None) -> Tensor:
        if self.real and self.check:
            require_unit_range(problem)
        if x0 is None and isinstance(problem.op, OversampledFourier):
            return self._search(replace(problem, b=problem.b.clamp_min(0)))
        return super().initial(problem, x0)

    def estimate(self, problem: Problem, state: Beliefs) -> Tensor:
        x = state.x
        if isinstance(problem.op, OversampledFourier):
            x = x * (state.coverage.light > 0)  # its support is known, not just unseen
        return in_range(problem, problem.fix_phase(x)) if self.real else x

    def iterate(self, problem: Problem, x: Tensor) -> Iterator[Beliefs]:
        for state in super().iterate(problem, x):
            yield state
        if self.check:
            warn_of_misfit(problem, self.estimate(problem, state), state.fit.noise)

    @torch.no_grad()
    def _search(self, problem: Problem) -> Tensor:
        """Leave the local minima of a single diffraction pattern, by reflections.

        They are chaotic, so their gradient would mean nothing.
        """
        op, bound = problem.op, NonNegative() if self.real else None
        x = solution(HybridInputOutput(op, _PLAIN_SEARCH, real=self.real, prior=bound), problem)

        def denoise(strength: float, x: Tensor) -> Tensor:
            size = sqrt(abs2(x).mean((-2, -1), keepdim=True))
            x = self.denoiser.posterior(x, strength * size)[0]
            return x if bound is None else bound(x)

        fall = (_WEAKEST / _STRONGEST) ** (1 / _LEARNED_SEARCH)
        priors = [partial(denoise, _STRONGEST * fall**k) for k in range(_LEARNED_SEARCH)]
        return solution(RAAR(op, _LEARNED_SEARCH, real=self.real, prior=priors), problem, x)
