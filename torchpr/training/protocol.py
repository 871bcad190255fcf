"""The prDeep protocol: fresh masks, shot noise of strength α, and PSNR after clipping."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

import torchpr as pr
from torchpr.experiment.simulation import Simulation


def fresh_masks(
    x: Tensor,
    generator: torch.Generator,
    num_masks: int = 4,
    kind: Literal["phase", "octanary"] = "phase",
) -> pr.CodedDiffraction:
    """New masks for images like x."""
    return pr.CodedDiffraction.random(
        x.shape[-2:], num_masks, kind=kind, generator=generator, device=x.device
    )


@torch.no_grad()
def trial(
    method: Callable[[Tensor], Tensor],
    op: pr.Operator,
    x: Tensor,
    alpha: float | None,
    generator: torch.Generator,
    simulation: Simulation | None = None,
) -> tuple[Tensor, float]:
    """Measure the object x and recover it. Return the result, as it is scored, and its PSNR."""
    simulation = simulation or Simulation()
    return simulation.score(method(simulation.expose(op(x), alpha, generator)), x, op)


def level_name(alpha: float | None) -> str:
    return "camera" if alpha is None else f"alpha {alpha:g}"
