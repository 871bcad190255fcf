"""The learned denoiser on colour pictures.

Most of a picture's detail is the same in all channels. So they are turned into one plane of
brightness, which has that detail above less noise, and two smooth planes of colour differences.
A network with colour takes the three at once. Any other, and any complex picture, takes each alone.
"""

import torch
from torch import Tensor

from torchpr.functional import abs2, sgn, sqrt
from torchpr.priors.learned import Learned
from torchpr.tensors import divide


class InColour:
    """A `posterior` for pictures (3·B, H, W), in which threes belong together.

    Each channel may have its own units, global phase and σ.
    """

    def __init__(self, denoiser: Learned) -> None:
        self.denoiser = denoiser

    def posterior(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        axes = (-2, -1)
        x, sigma = (t.unflatten(0, (-1, 3)) for t in (x, sigma.expand(x.shape)))
        level = sigma.mean(axes, keepdim=True)
        phase = sgn((x * x[:, 1:2].conj()).mean(axes, keepdim=True))
        white = divide(x * phase.conj(), level)  # the noise now stays white under any reflection

        size = sqrt(abs2(white).mean(axes, keepdim=True))
        total = sqrt(size.square().sum(1, keepdim=True))
        first = (torch.arange(3, device=x.device) == 0).to(size.dtype).view(3, 1, 1)
        normal = first + divide(size, total)  # of the mirror that takes brightness to plane 0

        def mirrored(t: Tensor) -> Tensor:
            return t - normal * (normal * t).sum(1, keepdim=True) / normal[:, :1].clamp_min(1)

        planes, spread = mirrored(white), divide(sigma, level).mean(1, keepdim=True)
        if self.denoiser.network.colour and not x.is_complex():
            clean, share = self.denoiser._in_colour(planes, spread)
        else:
            grey = (1 - first) * total  # the denoiser knows pictures, which do not straddle 0
            clean, share = self.denoiser.posterior(planes + grey, spread)
            clean = clean - grey
        clean = mirrored(clean) * level * phase
        weights = mirrored(torch.eye(3, dtype=size.dtype, device=x.device)[None, :, :, None])
        share = (weights.square()[..., None] * share[:, None]).sum(2)
        return clean.flatten(0, 1), share.flatten(0, 1)
