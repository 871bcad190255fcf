"""The design for a real image behind 2 to 8 random masks: both shipped networks together.

The refiner is the better one there, but knows only shot noise. So the universal network goes
first and finds the camera's noise, and the refiner is shown the frames without what is not shot
noise.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.networks.common import in_range
from torchpr.networks.memory import of_inference
from torchpr.networks.refiner import Refiner, Stages
from torchpr.networks.universal import Universal
from torchpr.noise.fitted import FittedNoise, Reading, leaves_noise_open
from torchpr.noise.named import SignedShot
from torchpr.operators.base import Operator
from torchpr.operators.coded import CodedDiffraction
from torchpr.priors import Learned
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver, as_operator
from torchpr.solvers.loop.gradients import unroll
from torchpr.solvers.methods.expectation_consistent import ExpectationConsistent
from torchpr.tensors import divide, readable

_MASKS = range(2, 9)  # that the refiner was trained with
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

    A refiner's state dict loads too, and then gives that refiner's results. A call's
    operator that does not suit the refiner is left to the universal network alone.
    """

    blended: Tensor
    default_noise = SignedShot()

    def __init__(
        self,
        op: Operator | None,
        widths: Sequence[int],
        stages: Sequence[Sequence[int]],
        denoiser: Learned,
        **options: Any,
    ) -> None:
        super().__init__(op, widths, stages, **options)
        self.denoiser = denoiser
        self.register_buffer("blended", torch.ones(()))

    def iterate(self, problem: Problem, x: Tensor) -> Iterator[Any]:
        solver = self._using(problem.op)
        return super().iterate(problem, x) if solver is self else solver.iterate(problem, x)

    def graph_sizes(self, problem: Problem) -> list[float]:
        return [of_inference(problem, self.denoiser)] * _STEPS + super().graph_sizes(problem)

    def initial(self, problem: Problem, x0: Tensor | None) -> Tensor:
        return super().initial(replace(problem, b=problem.b.clamp_min(0)), x0)

    def begin(self, problem: Problem, x: Tensor) -> Any:
        universal = ExpectationConsistent(problem.op, self.denoiser, _STEPS, real=True)
        *_, last = unroll(universal, problem, x, redo=self.redoes_steps(problem, x))
        noise, other = last.fit.noise, last.x
        # The intensity below which other noise outweighs shot noise
        pedestal, (low, high) = noise.background.maximum(noise.floor / noise.shot), _ELECTRONS
        impure = self.blended * ((pedestal / noise.shot - low) / (high - low)).clamp(0, 1)
        b, unevenness = _as_shot_noise(problem, other, noise)
        if not leaves_noise_open(problem.noise):
            impure, pedestal = torch.ones_like(impure), pedestal.maximum(unevenness)
        share = (impure * _SHARE * pedestal / (pedestal + _HALFWAY)).view_as(problem.scale)
        b = torch.lerp(problem.b, b, impure).clamp_min(0)
        shown = self._shown(problem, b)
        *_, plain = self.solver.iterate(shown, x)
        x = torch.lerp(x, plain.x, impure.view_as(problem.scale))
        stages = super().begin(shown, x)
        return Blended(stages.x, x, 0.0, stages, b, in_range(problem, other), share, noise)

    def step(self, problem: Problem, state: Any, index: int) -> Any:
        stages = super().step(self._shown(problem, state.b), state.stages, index)
        x = stages.x + state.share * (state.other - stages.x)
        return state._replace(x=x, y=state.x, length=stages.length, stages=stages)

    def background(self, state: Any) -> Tensor | None:
        return state.noise.background

    def sampler(self, op: Operator | None) -> ExpectationConsistent:
        return self._universal(self._using(op).op).sampler(None)

    def _shown(self, problem: Problem, b: Tensor) -> Problem:
        """The problem that the refiner sees: these frames, under shot noise."""
        return replace(problem, b=b, noise=self.default_noise, robust=False)

    def _using(self, op: Operator | None) -> Solver:
        if op is None or op is self.op or suits_refiner(as_operator(op)):
            return super()._using(op)
        return self._universal(op)

    def _universal(self, op: Operator) -> Universal:
        denoiser = Learned(weights=self.denoiser.network, views=self.views)
        universal = Universal(op, denoiser, noise=self.noise, real=True, check=self.check)
        universal.gradient = self.gradient
        return universal

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **more: Any) -> None:
        of_refiner = any(key.startswith(f"{prefix}unets.") for key in state_dict)
        if of_refiner and f"{prefix}blended" not in state_dict:
            state_dict[f"{prefix}blended"] = torch.zeros_like(self.blended)
            state_dict.update(self.denoiser.state_dict(prefix=f"{prefix}denoiser."))
        super()._load_from_state_dict(state_dict, prefix, *args, **more)


def suits_refiner(op: Operator) -> bool:
    """Whether the shipped refiner was trained on operators like this one."""
    if not isinstance(op, CodedDiffraction) or len(op.signal_shape) != 2:
        return False
    return _are_familiar(op.masks().detach())


def _are_familiar(masks: Tensor) -> bool:
    """Whether masks are like the refiner's: independent and rough, with phases all round."""
    count, height, width = masks.shape[-3:]
    if count not in _MASKS or not masks.is_complex():
        return False
    if not readable(masks):
        return True
    masks = masks / masks.abs().amax((-3, -2, -1), keepdim=True)
    masks = masks / abs2(masks).mean((-3, -2, -1), keepdim=True).sqrt()
    chance = 0.2 + 4 / math.sqrt(height * width)  # what a mean over one random mask stays below
    neighbours = (m[..., 1:] * m[..., :-1].conj() for m in (masks, masks.mT))
    pairs = (masks * masks.roll(k, -3).conj() for k in range(1, count // 2 + 1))
    return bool((masks.abs() > 0.25).all()) and not any(
        (t.sum((-2, -1)).abs() / (height * width) > chance).any()
        for t in (masks, masks * masks, *neighbours, *pairs)
    )


def _as_shot_noise(problem: Problem, x: Tensor, noise: FittedNoise) -> tuple[Tensor, Tensor]:
    """Frames that pull on x under shot noise as b does under its own, and how those differ."""
    a, stray = problem.predict(x), problem.noise.stray_light(problem)
    light, reading = a if stray is None else a - stray, Reading.of(problem.noise, a, problem)
    information = light / noise.variance(reading.spread)
    weight = divide(information, problem.like_b(problem.mean(information)))
    b = problem.masked(light + weight * (reading.b - noise.background - a))
    return b, problem.like_b(problem.mean((weight - 1).abs()))
