"""An ordinary image network as a prior."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from torchpr.tensors import Module, as_choice, as_count


class Denoiser(Module):
    """Lets a network for real (B, C, H, W) tensors work on real or complex x of any batch shape.

    Args:
        net: The network, or any such function.
        channels: Of the signal. With more than 1, the axis before the picture's holds them, as
            in a batch of RGB pictures.
        complex_as: How the network sees a complex x. "batch": its real and imaginary parts as
            separate pictures. "channels": as twice the channels. "magnitude": |x| alone, and the
            phase is kept.
        sigma: If given, the network is called as `net(picture, sigma)`, as deepinv's are.
        ndim: Axes of one picture: 1 for (B, C, L), 3 for (B, C, D, H, W).

    Example:
        >>> prior = pr.priors.Denoiser(torch.nn.Conv2d(1, 1, 3, padding=1))
        >>> prior(torch.randn(16, 16, dtype=torch.complex64)).shape
        torch.Size([16, 16])
    """

    def __init__(
        self,
        net: Callable[..., Tensor],
        *,
        channels: int = 1,
        complex_as: Literal["batch", "channels", "magnitude"] = "batch",
        sigma: float | None = None,
        ndim: int = 2,
    ) -> None:
        super().__init__()
        if not callable(net):
            raise TypeError(f"net must be a module or a function, not {type(net).__name__}")
        self.net, self.sigma = net, sigma
        self.channels, self.ndim = as_count(channels, "channels"), as_count(ndim, "ndim")
        self.complex_as = as_choice(complex_as, "complex_as", ("batch", "channels", "magnitude"))

    def forward(self, x: Tensor) -> Tensor:
        colour = x.shape[: -self.ndim][-1:]
        if x.ndim < self.ndim or (self.channels > 1 and colour != (self.channels,)):
            raise ValueError(
                f"x has shape {tuple(x.shape)}, which is not pictures with {self.channels} "
                f"channel(s) and {self.ndim} axes. Set channels= and ndim= to match."
            )
        pictures = x.reshape(-1, self.channels, *x.shape[-self.ndim :])
        if not x.is_complex():
            return self._run(pictures).reshape(x.shape)
        if self.complex_as == "magnitude":
            lit = pictures.detach().abs() > torch.finfo(x.dtype).tiny ** 0.5
            safe = torch.where(lit, pictures, 1)
            return (self._run(safe.abs() * lit) * (safe / safe.abs())).reshape(x.shape)
        axis = 0 if self.complex_as == "batch" else 1
        re, im = self._run(torch.cat([pictures.real, pictures.imag], axis)).chunk(2, axis)
        return torch.complex(re, im).reshape(x.shape)

    def _run(self, pictures: Tensor) -> Tensor:
        """The network's output, cast back from its own precision or from autocast's."""
        weight = next(self.parameters(), pictures)
        extra = () if self.sigma is None else (self.sigma,)
        out = self.net(pictures.to(weight.dtype), *extra)
        if out.shape != pictures.shape:
            raise ValueError(
                f"The network turned shape {tuple(pictures.shape)} into {tuple(out.shape)}. "
                "A denoiser must keep the shape: check its padding and its output channels."
            )
        return out.to(pictures.dtype)
