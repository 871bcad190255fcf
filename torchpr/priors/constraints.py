"""Projections on what is known about the signal."""

import torch
from torch import Tensor

from torchpr.functional import abs2, sgn
from torchpr.kernels.eager import is_bare
from torchpr.solvers.light import FixedMagnitude
from torchpr.tensors import Module, as_tensor, broadcasts_to, real_dtype


class NonNegative(Module):
    """x is real and at least 0. With `real=True` the solver also spends its steps on that.

    Example:
        >>> pr.priors.NonNegative()(torch.tensor([-1.0, 2.0]))
        tensor([0., 2.])
    """

    def forward(self, x: Tensor) -> Tensor:
        return x.real.clamp_min(0).to(x.dtype)


class Support(Module):
    """x is 0 wherever `mask`, which broadcasts against it, is false.

    Example:
        >>> pr.priors.Support([True, False])(torch.tensor([3.0, 4.0]))
        tensor([3., 0.])
    """

    mask: Tensor

    def __init__(self, mask: Tensor) -> None:
        super().__init__()
        self.register_buffer("mask", as_tensor(mask, "mask").bool().clone())

    def forward(self, x: Tensor) -> Tensor:
        _require_fit(self.mask, x, "The support")
        return torch.where(self.mask, x, 0)


class MagnitudeBound(Module):
    """|x| is at most `limit`, a number or a tensor in the units of x. Phases are kept.

    Example:
        >>> pr.priors.MagnitudeBound(1.0)(torch.tensor([0.5j, 3 + 4j]))
        tensor([0.0000+0.5000j, 0.6000+0.8000j])
    """

    limit: Tensor

    def __init__(self, limit: Tensor | float = 1.0) -> None:
        super().__init__()
        self.register_buffer("limit", _magnitude(limit, "limit"))

    def forward(self, x: Tensor) -> Tensor:
        _require_fit(self.limit, x, "The limit")
        limit = self.limit.to(x.real.dtype)
        over = x.detach().abs() > limit
        return x * (torch.where(over, limit, 1) / torch.where(over, x, 1).abs())


class PhaseOnly(FixedMagnitude):
    """|x| = `amplitude`, and only the phase is free: a spatial light modulator, or a clear sample.

    This fixes the total light, so the sum of b says what share of it the valid pixels get. A solver
    with `check` scales a b that cannot be met, and warns: one that asks for more light than there
    is, or for less while no pixel is free to take the rest.

    Args:
        amplitude: A number, or the beam's profile as a tensor that broadcasts against x.

    Example:
        >>> pr.priors.PhaseOnly()(torch.tensor([-0.5, 3 + 4j, 0]))
        tensor([-1.0000+0.0000j,  0.6000+0.8000j,  1.0000+0.0000j])
    """

    def __init__(self, amplitude: Tensor | float = 1.0) -> None:
        super().__init__()
        self.register_buffer("amplitude", _magnitude(amplitude, "amplitude"))

    def forward(self, x: Tensor) -> Tensor:
        _require_fit(self.amplitude, x, "The amplitude")
        amplitude = self.amplitude.to(x.real)
        if not (x.is_complex() and is_bare(x)):
            return amplitude * sgn(x)
        x = x + torch.finfo(x.dtype).tiny ** 0.45  # the same in fewer passes: this makes 0 a 1
        return x.mul_(abs2(x).rsqrt_().mul_(amplitude))


def _magnitude(value: Tensor | float, name: str) -> Tensor:
    size = as_tensor(value, name)
    if size.is_complex() or not (size.is_meta or (size >= 0).all()):
        raise ValueError(
            f"{name} is a value of |x|, so it must be real and at least 0, not {value}"
        )
    return size.to(real_dtype(size.dtype)).clone()


def _require_fit(t: Tensor, x: Tensor, name: str) -> None:
    if not broadcasts_to(t.shape, x.shape):
        raise ValueError(
            f"{name} has shape {tuple(t.shape)}, which does not broadcast against x's "
            f"{tuple(x.shape)}. Give it the signal's shape."
        )
