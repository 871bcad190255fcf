"""The trained denoiser that comes with the package."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpr.functional import abs2, sgn, sqrt
from torchpr.limits import require_memory
from torchpr.noise.statistics import median
from torchpr.priors.network import DENOISERS, DenoisingNetwork
from torchpr.priors.views import first_views
from torchpr.solvers.regularizing import NoiseAware
from torchpr.tensors import as_tensor, broadcasts_to, divide, real_dtype
from torchpr.weights import FOLDER

WEIGHTS = FOLDER / "denoiser-2.npz"
STORED_AS = "denoiser.network"  # where a solver keeps the network, and so its name in a file

_FAINTEST, _STRONGEST = 0.01, 1.5  # the σ of training, over a picture's root mean square
_MEDIAN_NOISE = {False: 0.6745, True: 0.8326}  # of |n| over σ, for real and for complex noise
_LIVE_FEATURES = 6  # times the first level's width: numbers for each pixel, without a graph


class Learned(NoiseAware):
    """A trained denoiser for real and complex pictures, which needs no setting.

    As a solver's `prior=` it is told at each step how much noise to remove. Its result does not
    depend on the units or the global phase of x. It works on the last two axes.

    Args:
        weights: A denoiser's file from `torchpr train`, in place of the shipped one.
        views: Average this many flips and turns of the picture, 1 to 8; time grows in proportion.

    Example:
        >>> x = torch.linspace(1, 2, 32).expand(32, 32) * 1j
        >>> noisy = x + 0.3 * torch.randn_like(x)
        >>> bool((pr.priors.Learned()(noisy, 0.3) - x).norm() < (noisy - x).norm() / 3)
        True
    """

    def __init__(
        self, *, weights: str | Path | DenoisingNetwork | None = None, views: int = 1
    ) -> None:
        super().__init__()
        self.views = first_views(views)
        self.network = weights if isinstance(weights, DenoisingNetwork) else _load(weights)

    def forward(self, x: Tensor, sigma: Tensor | float | None = None) -> Tensor:
        """x without its noise.

        Args:
            x: Pictures, (*batch, H, W).
            sigma: The root of E|noise|², in the units of x: a number, or a tensor that broadcasts
                against x. If not given, it is estimated from the finest detail of each picture.
        """
        return self.posterior(x, sigma)[0]

    def posterior(self, x: Tensor, sigma: Tensor | float | None = None) -> tuple[Tensor, Tensor]:
        """The same, and each pixel's expected squared error as a share of `sigma`²."""
        x = as_tensor(x, "x")
        x = x if x.is_complex() else x.to(real_dtype(x.dtype))
        return self._posterior(self.network, x, x, self._checked(x, sigma), x.shape[-2:])

    def extra_repr(self) -> str:
        return f"views={len(self.views)}"

    def _in_colour(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """`posterior` for real planes (B, 3, H, W): brightness, and two colour differences."""
        sigma = self._checked(x[:, :1], sigma[:, :1])
        return self._posterior(self.network.in_colour, x, x[:, :1], sigma, x.shape[-3:])

    def _posterior(
        self,
        network: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
        x: Tensor,
        reference: Tensor,
        sigma: Tensor,
        shape: torch.Size,
    ) -> tuple[Tensor, Tensor]:
        """Show the network pictures of this shape, in the size and phase of the reference."""
        size, phase = _size_and_phase(reference)
        z = (divide(x, size) * phase.conj()).reshape(-1, *shape)
        sigma = divide(sigma, size).expand(x.shape).reshape(z.shape)
        trained = sigma.clamp(_FAINTEST, _STRONGEST)
        each = [view.apply(network, z, trained) for view in self.views]
        clean, share = (torch.stack(parts).mean(0) for parts in zip(*each, strict=True))
        # Fainter noise gets a smaller part of the correction, as in a Wiener filter.
        part = (sigma / trained).clamp_max(1).square()
        change, share = part * (clean - z), 1 + part * (share - 1)
        return x + size * phase * change.reshape(x.shape), share.reshape(x.shape)

    def _checked(self, x: Tensor, sigma: Tensor | float | None) -> Tensor:
        if x.ndim < 2:
            raise ValueError(f"Learned works on pictures, and x has shape {tuple(x.shape)}.")
        require_memory(
            _LIVE_FEATURES * self.network.width * x.real.element_size() * x.numel(),
            f"The network, for pictures of shape {tuple(x.shape)},",
            "Pass fewer or smaller pictures at a time.",
            x.device,
        )
        if sigma is None:
            return _noise_of(x)
        if isinstance(sigma, int | float) and not 0 <= sigma < math.inf:
            raise ValueError(f"sigma must be finite and not negative, not {sigma}")
        sigma = torch.as_tensor(sigma, dtype=x.real.dtype, device=x.device)
        if not broadcasts_to(sigma.shape, x.shape):
            raise ValueError(
                f"sigma has shape {tuple(sigma.shape)}, which does not broadcast against x's "
                f"{tuple(x.shape)}. For one value a picture, end its shape in (1, 1)."
            )
        return sigma


def _size_and_phase(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each picture's root mean square, and the phase of its mean."""
    peak = x.detach().abs().amax((-2, -1), keepdim=True)
    x = divide(x, peak)
    mean, power = (t.mean((-2, -1), keepdim=True) for t in (x, abs2(x)))
    return peak * sqrt(power), sgn(mean)


def _noise_of(x: Tensor) -> Tensor:
    """Donoho and Johnstone's estimate: the median size of the finest diagonal detail."""
    if min(x.shape[-2:]) < 2:
        raise ValueError(f"Pictures of shape {tuple(x.shape[-2:])} need a sigma; give one.")
    detail = x.diff(dim=-1).diff(dim=-2).flatten(-2).abs() / 2
    typical = median(detail.reshape(-1, detail.shape[-1]), None)
    return typical.view(*x.shape[:-2], 1, 1) / _MEDIAN_NOISE[x.is_complex()]


def _load(path: str | Path | None) -> DenoisingNetwork:
    from torchpr.weights.archive import read_archive

    archive = read_archive(WEIGHTS if path is None else path)
    model: Mapping[str, Any] = archive.header["model"]
    if model["design"] not in DENOISERS:
        raise ValueError(
            f"{archive.path} has the design {model['design']!r}, and Learned needs a denoiser. "
            "Open it with pr.pretrained(op, weights=...)."
        )
    colour = DENOISERS[model["design"]]
    with torch.device("meta"):  # sizes in a file are not trusted until its arrays bear them out
        outline = DenoisingNetwork(model["widths"], model["stages"][0], colour=colour)
    archive.require("weights", dict(outline.named_parameters(STORED_AS)))
    network = DenoisingNetwork(model["widths"], model["stages"][0], colour=colour)
    archive.load("weights", dict(network.named_parameters(STORED_AS)))
    return network
