"""Anyone's denoiser f(x, σ), with what expectation-consistent inference must know of it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpr.functional import abs2, sgn, sqrt
from torchpr.tensors import Module, divide, readable, scramble

_PROBE = 0.3  # of σ: small enough to measure a slope, and large enough for half precision
_SPAN = 4.0  # times its root mean square: the range of a complex object's parts that fills [0, 1]
_TRIAL_SIGMA, _FURTHEST = 0.02, 0.25  # no denoiser for [0, 1] moves a picture that far at that σ


class External(Module):
    """Gives a function of real pictures (B, C, H, W) and σ (B, 1, 1, 1) a `posterior`.

    The share of the noise that a denoiser leaves is its mean slope, which one more picture in each
    call measures (Ramani, Blu and Unser's Monte Carlo divergence).
    """

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(
                f"denoiser must be a function f(x, sigma) or a module, not "
                f"{type(function).__name__}. For a diffusers model, pass pr.priors.Diffusion(name)."
            )
        self.function = function

    def posterior(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """x, (B, C, H, W), without its noise, and the share of σ² that is left in each channel."""
        sigma = sqrt(sigma.expand(x.shape).square().mean((1, 2, 3), keepdim=True))
        phase = sgn(x.mean((2, 3), keepdim=True))
        if not x.is_complex():
            clean, share = self._probed(x * phase, sigma)
            return clean * phase, share
        span = _SPAN * sqrt(abs2(x).mean((1, 2, 3), keepdim=True))
        z, sigma = divide(x * phase.conj(), span), divide(sigma, span) / math.sqrt(2)
        clean, share = self._probed(torch.cat([z.real, z.imag]) + 0.5, torch.cat([sigma, sigma]))
        share = share.unflatten(0, (2, -1)).mean(0)
        return torch.complex(*(clean - 0.5).chunk(2)) * span * phase, share

    @torch.no_grad()
    def require_unit_range(self, shape: tuple[int, ...], like: Tensor) -> None:
        """Try the function on a grey picture (C, H, W), and refuse it if that is not kept."""
        if torch.compiler.is_compiling() or not readable(like):
            return
        x = 0.4 + _TRIAL_SIGMA * _signs(shape, like)[None]
        clean = self._call(x, like.new_full((1, 1, 1, 1), _TRIAL_SIGMA))
        if not (clean - x).square().mean().sqrt() < _FURTHEST:
            raise ValueError(
                f"The denoiser turned a picture of about 0.4 into values from {clean.min():.3g} to "
                f"{clean.max():.3g}. It must take pictures in [0, 1], and return the clean picture "
                "in that range, not the noise. Wrap it in a function that converts."
            )

    def _probed(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        signs, sigma = _signs(x.shape[1:], x), sigma.clamp_min(torch.finfo(x.dtype).eps ** 0.5)
        both = torch.cat([x, x + _PROBE * sigma * signs])
        clean, moved = self._call(both, torch.cat([sigma, sigma])).chunk(2)
        return clean, ((moved - clean) * signs).mean((2, 3), keepdim=True) / (_PROBE * sigma)

    def _call(self, x: Tensor, sigma: Tensor) -> Tensor:
        dtype = next((p.dtype for p in self.parameters() if p.is_floating_point()), x.dtype)
        try:
            clean = self.function(x.to(dtype), sigma.to(dtype))
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, TypeError, ValueError) as error:
            raise ValueError(
                f"The denoiser failed on pictures of shape {tuple(x.shape)} with sigma of shape "
                f"{tuple(sigma.shape)}: {error}. It is called as f(x, sigma). Check the size that "
                "it takes, and its channels: 3 with rgb=True, and otherwise 1."
            ) from error
        if not isinstance(clean, Tensor) or clean.shape != x.shape:
            got = (
                f"shape {tuple(clean.shape)}" if isinstance(clean, Tensor) else type(clean).__name__
            )
            raise ValueError(
                f"The denoiser returned {got} for pictures of shape {tuple(x.shape)}. It must "
                "return one tensor of the same shape."
            )
        return clean.to(x.dtype)


def _signs(shape: tuple[int, ...], like: Tensor) -> Tensor:
    return 2 * scramble(shape, like.dtype, like.device).round() - 1
