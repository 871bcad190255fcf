"""The backward pass of a sweep, on either path."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch

from torchpr.kernels import plain
from torchpr.kernels.eager import is_bare
from torchpr.kernels.paths import compute
from torchpr.kernels.plain import Sweep
from torchpr.kernels.weighting import AMPLITUDE

DIFFERENTIABLE = ("x", "intensity", "misfit")  # of the results
INPUTS = ("x", "masks", "filter", "background", "b", "constants")  # that they have gradients for


def gradients(
    arguments: Sequence[Any],
    grads: Sequence[Tensor | None],
    needed: Sequence[str],
    dispatched: Callable[..., Sweep],
) -> dict[str, Tensor]:
    """The backward pass: another sweep, which works the field out again from x."""
    optics, x, b, weighting, valid, background, _, want = arguments
    incoming = dict(zip(want, grads, strict=True))
    total: dict[str, Tensor] = {}

    def again(grad: Tensor, *arguments: Any) -> Sweep:
        if torch.is_grad_enabled() or _functorch.is_legacy_batchedtensor(grad):
            return plain.sweep(*arguments)  # which can be differentiated once more
        bare = is_bare(grad, x, b, valid, background, *optics)
        return (compute if bare else dispatched)(*arguments)

    def add(name: str, share: Tensor) -> None:
        total[name] = total[name] + share if name in total else share

    if (grad := incoming.get("x")) is not None:
        found = again(grad, optics, x, b, weighting, valid, background, grad, needed)
        total = {name: getattr(found, name) for name in needed}
    slopes: list[Any] = []  # by the intensity, as a sweep's b, weighting and valid
    if (grad := incoming.get("intensity")) is not None:
        slopes.append((grad, (grad, None, None)))
    if (grad := incoming.get("misfit")) is not None:
        share = grad[:, :, None, None] * (b.new_ones(b.shape[2:]) if valid is None else valid)
        slopes.append((grad, (b, AMPLITUDE, share)))
        if "b" in needed:
            a = again(grad, optics, x, b, None, None, background, None, ["intensity"]).intensity
            add("b", share * AMPLITUDE(b, a))
    through = [name for name in needed if name in INPUTS[:4]]
    for grad, slope in slopes if through else ():
        found = again(grad, optics, x, *slope, background, None, through)
        for name in through:
            add(name, getattr(found, name) * (1 if name == "background" else 2))
    return total
