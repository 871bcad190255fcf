"""The networks that can be trained and stored, built from plain descriptions."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchpr.functional import abs2, sgn, sqrt
from torchpr.networks.check import Checked
from torchpr.networks.refiner import Refiner
from torchpr.networks.universal import Universal
from torchpr.noise import Camera
from torchpr.operators.base import Operator
from torchpr.priors import Denoiser, Learned
from torchpr.priors.network import DENOISERS, DenoisingNetwork
from torchpr.priors.unet import Conv, UNet
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.solvers.methods.alternating import AlternatingGradient
from torchpr.solvers.starts.choice import choose_start
from torchpr.tensors import divide

_PLAIN_STEPS = 4  # before the first prior of an unrolled solver
_COMPLEX_STEPS = 12  # the same for a complex object, whose start is further off


class Unrolled(Checked, AlternatingGradient):
    """The solver with trained priors, whose result is checked as every network's is."""

    def initial(self, problem: Problem, x0: Tensor | None) -> Tensor:
        if x0 is None and self.start == "auto" and self.real and not problem.op.structured:
            return choose_start(problem, "flat", None)  # an image in [0, 1] is near to it
        return super().initial(problem, x0)


def refiner(
    op: Operator | None, widths: Sequence[int], stages: Sequence[Sequence[int]], **options: Any
) -> nn.Module:
    """The design of the shipped weights; see `Refiner`."""
    return Refiner(op, widths, stages, **options)


def unrolled(
    op: Operator | None,
    widths: Sequence[int],
    stages: Sequence[Sequence[int]],
    *,
    real: bool = True,
    **options: Any,
) -> nn.Module:
    """The solver with learned steps, and a U-Net as the prior of each of the last ones."""
    if "views" in options:
        raise ValueError("views is an option of the refiner design, and these weights are unrolled")
    priors: list[nn.Module | None]
    if real:
        priors = [None] * _PLAIN_STEPS + [Denoiser(_Correction(widths, each)) for each in stages]
        options.setdefault("noise", "shot")
    else:
        priors = [None] * _COMPLEX_STEPS + [_ComplexCorrection(widths, each) for each in stages]
        options.setdefault("noise", Camera())
    return Unrolled(op, len(priors), real=real, learn=True, prior=priors, **options)


def denoiser(
    op: Operator | None,
    widths: Sequence[int],
    stages: Sequence[Sequence[int]],
    *,
    real: bool = True,
    views: int = 1,
    colour: bool = False,
    **options: Any,
) -> nn.Module:
    """One denoiser at every step of a solver for any operator; see `Universal`."""
    if len(stages) != 1:
        raise ValueError(f"the denoiser design has one stage, which it repeats, not {len(stages)}")
    prior = Learned(weights=DenoisingNetwork(widths, stages[0], colour=colour), views=views)
    return Universal(op, prior, real=real, **options)


DESIGNS: dict[str, Callable[..., nn.Module]] = {
    **{name: partial(denoiser, colour=colour) for name, colour in DENOISERS.items()},
    "refiner": refiner,
    "unrolled": unrolled,
}


def build(op: Operator | None, model: Mapping[str, Any], **options: Any) -> nn.Module:
    """The network with `model`'s design, widths and stages, for `randomize` or `load` to fill."""
    return DESIGNS[model["design"]](op, model["widths"], model["stages"], **options)


def randomize(network: nn.Module, generator: torch.Generator) -> None:
    """Draw the weights that training starts from."""
    for module in network.modules():
        if isinstance(module, Conv):
            module.randomize(generator)


def solver_of(network: nn.Module) -> Solver:
    """The innermost solver of a network, which holds its operator."""
    return [module for module in network.modules() if isinstance(module, Solver)][-1]


def weights_of(network: nn.Module) -> dict[str, Tensor]:
    """The network's own parameters by name, without those of its operator."""
    op = solver_of(network).op
    optics = set(() if op is None else op.parameters())
    return {name: p for name, p in network.named_parameters() if p not in optics}


class _Correction(nn.Module):
    def __init__(self, widths: Sequence[int], blocks: Sequence[int]) -> None:
        super().__init__()
        self.unet = UNet(1, widths, blocks)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.unet(4 * x - 2)[0] / 4


class _ComplexCorrection(nn.Module):
    """A U-Net that sees neither the units nor the global phase of x."""

    def __init__(self, widths: Sequence[int], blocks: Sequence[int]) -> None:
        super().__init__()
        self.unet = UNet(2, widths, blocks, outs=2)

    def forward(self, x: Tensor) -> Tensor:
        size = sqrt(abs2(x).mean((-2, -1), keepdim=True))
        unit = divide(x, size)
        turn = sgn(unit.mean((-2, -1), keepdim=True))
        planes = torch.view_as_real(unit * turn.conj()).movedim(-1, -3)
        change = self.unet(2 * planes.reshape(-1, *planes.shape[-3:]))[0].reshape(planes.shape)
        return x + size * turn * torch.complex(*change.unbind(-3)) / 2
