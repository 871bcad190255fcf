"""The prDeep protocol: fresh masks, shot noise of strength α, and PSNR after clipping."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

import torchpr as pr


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
    alpha: float,
    generator: torch.Generator,
) -> tuple[Tensor, float]:
    """Measure the image x and recover it. Return the result, clipped to [0, 1], and its PSNR."""
    x_hat = method(pr.noise.PrDeep(alpha, generator=generator)(op(x))).clamp(0, 1)
    return x_hat, pr.psnr(x_hat, x, dim=(-2, -1), align=False).item()
