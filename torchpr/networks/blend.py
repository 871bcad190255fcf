"""The design for a real image behind 2 to 8 random masks: both shipped networks together.

The refiner is the better one there, but knows only shot noise. So the universal network goes
first and finds the camera's noise, and the refiner is shown the frames without what is not shot
noise.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.networks.common import in_range
from torchpr.networks.refiner import Refiner, Stages
from torchpr.operators.coded import CodedDiffraction
from torchpr.priors import Learned
from torchpr.problem.fitted_noise import FittedNoise, SignedShot
from torchpr.problem.problem import Problem
from torchpr.solvers.methods.expectation_consistent import ExpectationConsistent
from torchpr.tensors import divide

_STEPS = 4  # of the universal network: from a plain solution, more change nothing
_SHARE, _HALFWAY = 0.4, 0.15  # of its estimate in the result, and the pedestal that gives it half
_ELECTRONS = (0.25, 0.6)  # of background or read variance: clipped shot noise can feign the first


class Blended(NamedTuple):
    x: Tensor
    y: Tensor
    length: Tensor | float
    stages: Stages  # the refiner's
    b: Tensor  # as the refiner is shown it
    other: Tensor  # the universal network's estimate
    share: Tensor  # of that in the result
    noise: FittedNoise


class Blend(Refiner):
    """A `Refiner` that bears read noise and a background.

    A refiner's state dict loads too, and then gives that refiner's results.
    """

    blended: Tensor
    default_noise = SignedShot()

    def __init__(
        self,
        op: CodedDiffraction,
        widths: Sequence[int],
        stages: Sequence[Sequence[int]],
        denoiser: Learned,
        **options: Any,
    ) -> None:
        super().__init__(op, widths, stages, **options)
        self.denoiser = denoiser
        self.register_buffer("blended", torch.ones(()))

    def initial(self, problem: Problem, x0: Tensor | None) -> Tensor:
        return super().initial(replace(problem, b=problem.b.clamp_min(0)), x0)

    def begin(self, problem: Problem, x: Tensor) -> Any:
        universal = ExpectationConsistent(problem.op, self.denoiser, _STEPS, real=True)
        *_, last = universal.iterate(problem, x)
        noise, other = last.fit.noise, last.x
        # The intensity below which other noise outweighs shot noise
        pedestal, (low, high) = noise.background.maximum(noise.floor / noise.shot), _ELECTRONS
        impure = self.blended * ((pedestal / noise.shot - low) / (high - low)).clamp(0, 1)
        share = (impure * _SHARE * pedestal / (pedestal + _HALFWAY)).view_as(problem.scale)
        b = torch.lerp(problem.b, _as_shot_noise(problem, other, noise), impure).clamp_min(0)
        shown = replace(problem, b=b)
        *_, plain = self.solver.iterate(shown, x)
        x = torch.lerp(x, plain.x, impure.view_as(problem.scale))
        stages = super().begin(shown, x)
        return Blended(stages.x, x, 0.0, stages, b, in_range(problem, other), share, noise)

    def step(self, problem: Problem, state: Any, index: int) -> Any:
        stages = super().step(replace(problem, b=state.b), state.stages, index)
        x = stages.x + state.share * (state.other - stages.x)
        return state._replace(x=x, y=state.x, length=stages.length, stages=stages)

    def background(self, state: Any) -> Tensor | None:
        return state.noise.background

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **more: Any) -> None:
        of_refiner = any(key.startswith(f"{prefix}unets.") for key in state_dict)
        if of_refiner and f"{prefix}blended" not in state_dict:
            state_dict[f"{prefix}blended"] = torch.zeros_like(self.blended)
            state_dict.update(self.denoiser.state_dict(prefix=f"{prefix}denoiser."))
        super()._load_from_state_dict(state_dict, prefix, *args, **more)


def _as_shot_noise(problem: Problem, x: Tensor, noise: FittedNoise) -> Tensor:
    """Frames that pull on x under shot noise as b does under its own."""
    a = problem.predict(x)
    information = a / noise.variance(a)
    weight = divide(information, problem.like_b(problem.mean(information)))
    return problem.masked(a + weight * (problem.b - noise.background - a))
