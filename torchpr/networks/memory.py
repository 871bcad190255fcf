"""How much memory a network's graph takes, and whether to redo its steps instead.

Sizes are counted in real numbers for each pixel of the result. The counts are those of the tensors
that autograd saves, which `tests/networks/test_memory.py` holds them to.
"""

import math
from collections.abc import Sequence

from torch import nn

from torchpr.kernels.eager import is_eager
from torchpr.limits import capacity, require_memory
from torchpr.priors.unet import UNet
from torchpr.problem.problem import Problem

_AROUND_UNET = 90  # numbers for each pixel that the arithmetic before and after a U-Net keeps
_FITTING_NOISE = 70  # for each entry of the field, in a step of expectation-consistent inference
_STATE = 0.05  # of a step's graph: the state that a checkpoint keeps in its place
_ROOMY = 0.25  # of the device's memory. Up to here, speed matters more than the size of the graph


def of_unets(module: nn.Module, views: int = 1) -> list[float]:
    """The graph of each U-Net in a module, applied to this many views."""
    unets = (each for each in module.modules() if isinstance(each, UNet))
    return [views * (each.saved_numbers + _AROUND_UNET) for each in unets]


def of_inference(problem: Problem, denoiser: nn.Module, views: int = 1) -> float:
    """The graph of one step of `ExpectationConsistent`."""
    fields = problem.op.field_shape.numel() / problem.op.signal_shape.numel()
    return sum(of_unets(denoiser, views)) + _FITTING_NOISE * fields


def needs_checkpoints(problem: Problem, steps: Sequence[float], asked: bool) -> bool:
    """Whether to redo steps with graphs of these sizes. Raises if they cannot fit even so."""
    shape, device = (len(problem.b), *problem.op.signal_shape), problem.b.device
    unit = math.prod(shape) * problem.b.element_size()
    whole, largest = unit * sum(steps), unit * max(steps, default=0)
    redo = asked or (is_eager() and whole > _ROOMY * capacity(device))  # torch.func cannot redo
    require_memory(
        largest + _STATE * whole if redo else whole,
        f"The network's graph, for images of shape {shape},",
        "Call it under torch.no_grad() if you need no gradients. To train, pass fewer or smaller "
        "images at a time.",
        device,
    )
    return redo
