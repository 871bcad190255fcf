"""Functions of a field that stay finite at zero, in value and gradient, unlike PyTorch's own."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

__all__ = ["abs2", "sgn", "sqrt"]


def abs2(z: Tensor) -> Tensor:
    """|z|², without the square root and its kink.

    Example:
        >>> pr.functional.abs2(torch.tensor([3 + 4j]))
        tensor([25.])
    """
    if not z.is_complex():
        return z * z
    if torch.compiler.is_compiling():  # Inductor may reorder real views
        return (z.conj() * z).real
    return _Abs2.apply(z) if z.requires_grad else _sum_of_squares(z)


def _sum_of_squares(z: Tensor) -> Tensor:
    pairs = torch.view_as_real(z.resolve_conj())
    re2, im2 = (pairs * pairs).unbind(-1)  # one contiguous pass beats two strided ones
    return re2 + im2


class _Abs2(torch.autograd.Function):
    """|z|² whose backward pass is one product; autograd's own takes five passes."""

    generate_vmap_rule = True

    @staticmethod
    def forward(z: Tensor) -> Tensor:
        return _sum_of_squares(z)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        return 2 * grads[0] * ctx.saved_tensors[0]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return 2 * (ctx.saved_tensors[0].conj() * tangents[0]).real


def sqrt(t: Tensor) -> Tensor:
    """√t, with value and gradient 0 where t is below the least normal number. NaN stays NaN.

    Example:
        >>> pr.functional.sqrt(torch.tensor([4.0, 0.0, -1.0]))
        tensor([2., 0., 0.])
    """
    tiny = torch.finfo(t.dtype).tiny
    if not torch.is_grad_enabled() and forward_ad._current_level < 0:  # in a third of the time
        return torch.threshold(t, tiny, 0).sqrt()
    usable = ~(t <= tiny)
    return torch.where(usable, t, 1).sqrt() * usable


def sgn(z: Tensor) -> Tensor:
    """z/|z|, and 1 where z is too small to have a phase, so that √b·sgn(z) has magnitude √b.

    Example:
        >>> pr.functional.sgn(torch.tensor([2j, 0]))
        tensor([0.+1.j, 1.+0.j])
    """
    power = abs2(z)
    usable = power > torch.finfo(power.dtype).tiny ** 0.5
    return torch.where(usable, z * torch.where(usable, power, 1).rsqrt(), 1)
