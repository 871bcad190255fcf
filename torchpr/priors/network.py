"""The network inside the learned prior."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchpr.functional import abs2
from torchpr.priors.unet import UNet
from torchpr.tensors import blur


class DenoisingNetwork(nn.Module):
    """Removes white noise from real or complex pictures, and predicts the error that is left.

    Pictures are (B, H, W), with a root mean square near 1 and a mean phase near 0. Detail goes in
    and comes out twice: as it is, and relative to the local phase, which tells magnitude from
    phase however often that wraps.
    """

    def __init__(self, widths: Sequence[int], blocks: Sequence[int]) -> None:
        super().__init__()
        self.width = widths[0]
        self.unet = UNet(9, widths, blocks, outs=5)

    def forward(self, z: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The clean picture, and each pixel's expected squared error as a share of `sigma`²."""
        is_complex = z.is_complex()
        z = z if is_complex else torch.complex(z, torch.zeros_like(z))
        smooth = blur(z)
        size = (abs2(smooth) + sigma.square() / 4).sqrt()
        local_phase, detail = smooth / size, (z - smooth) / (2 * sigma)
        local = detail * local_phase.conj()
        planes = torch.broadcast_tensors(
            *(part for t in (2 * z - 1.5, detail, local) for part in (t.real, t.imag)),
            2 * size - 2,
            sigma.log() / 1.5 + 1.5,
            torch.full_like(size, is_complex - 0.5),
        )
        out = self.unet(torch.stack(planes, 1))[0].unbind(1)
        clean = z + sigma * (torch.complex(*out[:2]) + torch.complex(*out[2:4]) * local_phase)
        return clean if is_complex else clean.real, 0.002 + 2 * (out[4] - 1.5).sigmoid()
