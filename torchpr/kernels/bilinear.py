"""Two products as operators, each of whose gradients is one of the two again.

A region that `torch.compile` reuses cannot hand a lazy conj() to its backward pass, and PyTorch's
own complex products make one. With these, such a region holds nothing complex but operators.
"""

from typing import Any

import torch
from torch import Tensor

from torchpr.kernels.pairs import real_dot


@torch.library.custom_op("torchpr::scaled_sum", mutates_args=())
def scaled_sum(factors: list[Tensor], signals: list[Tensor]) -> Tensor:
    """Σ c·t, for real factors c that broadcast against complex signals t of one shape."""
    total = factors[0] * signals[0]
    for factor, signal in zip(factors[1:], signals[1:], strict=True):
        total.addcmul_(factor, signal)
    return total.contiguous()


@torch.library.custom_op("torchpr::real_product", mutates_args=())
def real_product(x: Tensor, y: Tensor) -> Tensor:
    """Re(conj(x)·y), for each entry of two complex signals of one shape."""
    return real_dot(x, y).contiguous()


def _keep_terms(ctx: Any, inputs: Any, output: Tensor) -> None:
    ctx.save_for_backward(*inputs[0], *inputs[1])


def _sum_backward(ctx: Any, grad: Tensor) -> tuple[list[Any], list[Any]]:
    saved = ctx.saved_tensors
    terms = list(zip(saved[: len(saved) // 2], saved[len(saved) // 2 :], strict=True))
    to_factors = [real_product(t, grad).sum_to_size(c.shape) for c, t in terms]
    return to_factors, [scaled_sum([c], [grad]) for c, _ in terms]


def _keep_both(ctx: Any, inputs: Any, output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _product_backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
    x, y = ctx.saved_tensors
    return scaled_sum([grad], [y]), scaled_sum([grad], [x])


scaled_sum.register_fake(lambda factors, signals: signals[0].new_empty(signals[0].shape))
scaled_sum.register_autograd(_sum_backward, setup_context=_keep_terms)
real_product.register_fake(lambda x, y: x.new_empty(x.shape, dtype=x.dtype.to_real()))
real_product.register_autograd(_product_backward, setup_context=_keep_both)
