"""The choice between the kernel and its plain twin, for one pass without a graph."""

import functools
from collections.abc import Callable, Collection

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchpr.kernels import groups, native, plain
from torchpr.kernels.optics import Optics, check
from torchpr.kernels.plain import Sweep
from torchpr.kernels.weighting import Weighting


def compute(
    optics: Optics,
    x: Tensor,
    b: Tensor,
    weighting: Weighting | None,
    valid: Tensor | None,
    background: Tensor | None,
    tangent: Tensor | None,
    want: Collection[str],
    *,
    compiled: bool = False,
) -> Sweep:
    check(optics, x.shape, b.shape, x=x, b=b, valid=valid, background=background, tangent=tangent)
    for constant in weighting or ():
        if isinstance(constant, Tensor) and (
            constant.numel() not in (1, x.shape[0]) or constant.device != x.device
        ):
            raise ValueError("A weighting takes one number, or one for each item, on x's device.")
    offered = {"x", "masks"} | ({"intensity", "misfit"} if tangent is None else {"b", "constants"})
    optional = {"filter": optics.filter, "background": background}
    offered.update(name for name, t in optional.items() if t is not None)
    if not offered.issuperset(want):
        raise ValueError(f"want takes names from {sorted(offered)} here, not {list(want)}.")
    single = x.dtype == torch.complex64 and b.dtype == torch.float32
    path = _compiled_sweep() if compiled else groups.sweep
    path = native.sweep if single and native.serves(optics, b.shape) else path
    return path(optics, x, b, weighting, valid, background, tangent, want)


@functools.cache
def _compiled_sweep() -> Callable[..., Sweep]:
    """The twin for a compiled graph: compiled once for each direction, and shared by all steps."""
    compiled = torch.compile(plain.sweep)
    # Detaching hides that a tensor is a complex view of reals, which the compiler mishandles.
    return lambda *arguments: compiled(*tree_map_only(Tensor, Tensor.detach, arguments))
