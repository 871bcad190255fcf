"""The derivative of a user's `nll`, in every mode in which PyTorch may run a solver."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache

import torch
from torch import Tensor
from torch.autograd import forward_ad

Nll = Callable[[Tensor, Tensor], Tensor]


def name_of(nll: Nll) -> str:
    return f"{type(getattr(nll, '__self__', nll)).__name__}.nll"


def evaluate(nll: Nll, predicted: Tensor, measured: Tensor) -> Tensor:
    """The value of each pixel, at full precision under autocast too."""
    device = predicted.device.type
    with nullcontext() if predicted.is_meta else torch.autocast(device, enabled=False):
        value = nll(predicted, measured)
    if not isinstance(value, Tensor) or not value.is_floating_point():
        got = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{name_of(nll)} returned {got}. Return a real tensor, made with torch.")
    if value.shape != predicted.shape:
        raise ValueError(
            f"{name_of(nll)} returned shape {tuple(value.shape)} for intensities of shape "
            f"{tuple(predicted.shape)}. Return one value for each pixel, with no sum or mean."
        )
    return value


def derivative(nll: Nll, predicted: Tensor, measured: Tensor) -> Tensor:
    """∂nll/∂predicted for each pixel. It is differentiable in turn."""
    if not _may_have_hooks():
        return torch.func.grad(lambda a: evaluate(nll, a, measured).sum())(predicted)
    # Checkpointing hooks the saved tensors, which torch.func refuses. Forward mode saves none,
    # and gives all derivatives at once because the pixels are independent.
    if not torch.compiler.is_compiling():
        _load_forward_mode()
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(predicted, torch.ones_like(predicted))
        slope = forward_ad.unpack_dual(evaluate(nll, dual, measured)).tangent
    return torch.zeros_like(predicted) if slope is None else slope.to(predicted.dtype)


def _may_have_hooks() -> bool:
    if torch.compiler.is_compiling():
        return torch.is_grad_enabled() or torch.compiler.is_exporting()
    return torch._C._autograd._top_saved_tensors_default_hooks(True) is not None


@cache
def _load_forward_mode() -> None:
    """PyTorch's first dual number warns about PyTorch's own use of TorchScript."""
    with warnings.catch_warnings(), forward_ad.dual_level():
        warnings.simplefilter("ignore")
        forward_ad.make_dual(*torch.zeros(2, device="cpu"))
