"""The design for random masks: a plain solve, then U-Nets and data steps in turn."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpr.functional import abs2, sqrt
from torchpr.limits import require_memory
from torchpr.networks.check import Checked
from torchpr.networks.common import in_range, require_unit_range, solution
from torchpr.networks.data_step import DataStep, Scaling
from torchpr.networks.memory import of_unets
from torchpr.noise.model import Model
from torchpr.noise.named import NAMED, Noise
from torchpr.operators.base import Operator
from torchpr.operators.coded import CodedDiffraction
from torchpr.priors.unet import UNet
from torchpr.priors.views import View, first_views
from torchpr.problem.problem import Problem
from torchpr.solvers.methods.alternating import AlternatingGradient
from torchpr.tensors import blur, divide

_SIGMA_PER_ALPHA = 1 / 510  # b + (α/255)·√b·n is about (√b + (α/510)·n)²
_FAINTEST = 1.5 * _SIGMA_PER_ALPHA  # below this noise, the plain solution takes over
_PLANES = 5


class Stages(NamedTuple):
    x: Tensor  # the estimate so far
    y: Tensor
    length: Tensor | float  # of the last data step
    fit: Tensor  # the plain solution
    scaling: Scaling
    variance: Tensor  # of the noise in √b, in the units of the image
    views: list[Tensor]  # the iterate of each flip and turn
    memory: list[list[Tensor]]  # and the features that its last U-Net handed on


class Refiner(Checked):
    """Recovers a real image in [0, 1] from coded diffraction patterns with shot noise.

    Its start is a plain solve, and each step a U-Net. The start's residual gives the noise level,
    which sets the size of every correction. As the noise vanishes, the result becomes the start.

    Args:
        op: The masks, or None to pass them in each call.
        widths: Channels at each level of a U-Net.
        stages: For each U-Net, its residual blocks at each level.
        steps: Of the solver, from a flat start.
        spectral: Also solve from the spectral start, as sparse images need, and keep that
            solution where it fits b much better.
        views: Average the results of this many flips and turns, 1 to 8.
        noise: The model of its start. The U-Nets themselves know only shot noise.
        check: Look for NaN, infinity and an image far outside [0, 1], which waits for the device.
    """

    default_noise: Model = NAMED["shot"]

    def __init__(
        self,
        op: Operator | None,
        widths: Sequence[int],
        stages: Sequence[Sequence[int]],
        *,
        steps: int = 12,
        spectral: bool = True,
        views: int = 1,
        noise: Noise | Model | None = None,
        check: bool = True,
    ) -> None:
        noise = self.default_noise if noise is None else noise
        super().__init__(op, len(stages), noise=noise, real=True, check=check)
        del self.op  # the plain solver holds it, which is where stored state dicts have it
        self.spectral, self.views = spectral, len(first_views(views))
        self._numbers_per_pixel = 5 * widths[0]  # features alive at once, without a graph
        self.solver = AlternatingGradient(
            op, steps, noise="shot", real=True, start="flat", check=check
        )
        self.unets = nn.ModuleList(UNet(_PLANES, widths, blocks) for blocks in stages)
        self.data_steps = nn.ModuleList(DataStep() for _ in stages[1:])

    def __getattr__(self, name: str) -> Any:
        return self.solver.op if name == "op" else super().__getattr__(name)

    def check_operator(self, op: Operator) -> None:
        super().check_operator(op)
        if not isinstance(op, CodedDiffraction):
            raise ValueError(
                f"A refiner is for real images under CodedDiffraction, not {type(op).__name__}. "
                "Leave weights= out, or train the design 'denoiser' or 'unrolled'."
            )

    def has_prior(self) -> bool:
        return True

    def graph_sizes(self, problem: Problem) -> list[float]:
        return of_unets(self.unets, self.views)

    def initial(self, problem: Problem, x0: Tensor | None) -> Tensor:
        shape = (len(problem.b), *problem.op.signal_shape)
        require_memory(
            self._numbers_per_pixel * problem.b.element_size() * math.prod(shape),
            f"The network, for images of shape {shape},",
            "Pass fewer images at a time.",
            problem.b.device,
        )
        self.redoes_steps(problem, x0)  # so that a refusal comes before the work on the start
        if self.check:
            require_unit_range(problem)
        fit = solution(self.solver, problem, x0)
        if self.spectral and x0 is None:
            general = replace(problem, noise=NAMED["general"])
            other = solution(AlternatingGradient(problem.op, real=True), general)
            # Better by more than fitting the noise could gain.
            better = problem.residual(other).square() < 0.5 * problem.residual(fit).square()
            fit = torch.where(better, other, fit)
        return fit

    def begin(self, problem: Problem, x: Tensor) -> Stages:
        scaling = Scaling.of(problem, x)
        misfit = problem.mean((sqrt(problem.b) - sqrt(abs2(problem.field(x)))).square())
        # The fit has used up one degree of freedom for each pixel.
        variance = scaling.units.square() * misfit / (1 - 1 / scaling.redundancy)
        views, memory = [x] * self.views, [[] for _ in range(self.views)]  # type: ignore[var-annotated]
        return Stages(in_range(problem, x), x, 0.0, x, scaling, variance, views, memory)

    def step(self, problem: Problem, state: Stages, index: int) -> Stages:
        if index >= len(self.unets):
            return state._replace(y=state.x)
        sigma = (state.variance + _FAINTEST**2).sqrt()
        views, memory = [], []
        for x, features, view in zip(
            state.views, state.memory, first_views(self.views), strict=True
        ):
            noisy = self.data_steps[index - 1](x, problem, state.scaling, sigma) if index else x
            images = x * problem.scale, noisy * problem.scale
            change, features = self._denoise(index, *images, state.scaling, sigma, features, view)
            views.append(noisy + divide(change, problem.scale))
            memory.append(features)
        trust = state.variance / sigma.square()
        x = in_range(problem, state.fit + trust * (sum(views) / self.views - state.fit))
        length = self.data_steps[index - 1].get_parameter("length") if index else 0.0
        return state._replace(x=x, y=state.x, length=length, views=views, memory=memory)

    def extra_repr(self) -> str:
        return f"spectral={self.spectral}, views={self.views}"

    def _denoise(
        self,
        stage: int,
        before: Tensor,
        noisy: Tensor,
        scaling: Scaling,
        sigma: Tensor,
        memory: list[Tensor],
        view: View,
    ) -> tuple[Tensor, list[Tensor]]:
        """The U-Net's correction to a noisy image, and its features."""
        noise = sigma * (2 / scaling.coverage.clamp_min(0.25)).sqrt()  # in each pixel
        # Detail goes in apart from brightness, since bfloat16 could not hold their sum.
        planes = torch.broadcast_tensors(
            (noisy - blur(noisy)) / (2 * noise),
            4 * noisy - 2,
            (noisy - before) / noise,
            noise.log() + 3.3,
            4 / scaling.redundancy - 1,
        )
        change, memory = self.unets[stage](view.show(torch.stack(planes, 1)), memory)
        return noise * view.undo(change).squeeze(1), memory
