"""The network inside the learned prior."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpr.functional import abs2
from torchpr.priors.unet import UNet
from torchpr.tensors import blur

# The designs of a weights file that are such a network, and whether each has colour.
DENOISERS = {"denoiser": False, "denoiser-2": True}

_PLANES, _OUTS = 9, 5  # of the U-Net, without colour


class DenoisingNetwork(nn.Module):
    """Removes white noise from real or complex pictures, and predicts the error that is left.

    Pictures are (B, H, W), with a root mean square near 1 and a mean phase near 0. Detail goes in
    and comes out twice: as it is, and relative to the local phase, which tells magnitude from
    phase however often that wraps. With `colour`, two colour differences can go in beside them.
    """

    def __init__(
        self, widths: Sequence[int], blocks: Sequence[int], *, colour: bool = False
    ) -> None:
        super().__init__()
        self.unet = UNet(_PLANES + 4 * colour, widths, blocks, outs=_OUTS + 3 * colour)

    @property
    def width(self) -> int:
        return len(self.unet.shrink[0].get_parameter("bias"))

    @property
    def colour(self) -> bool:
        return len(self.unet.last.bias) > _OUTS

    def forward(self, z: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The clean picture, and each pixel's expected squared error as a share of `sigma`²."""
        blank = [sigma.new_zeros(())] * 4 if self.colour else []
        clean, out = self._denoise(z, sigma, blank)
        return clean, _share(out[:, 4])

    def in_colour(self, z: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The same for real (B, 3, H, W): brightness, and two differences with the same σ."""
        sigma, chroma = sigma[:, :1], z[:, 1:]
        planes = torch.cat([4 * chroma, (chroma - blur(chroma)) / (2 * sigma)], 1)
        brightness, out = self._denoise(z[:, 0], sigma[:, 0], planes.unbind(1))
        clean = torch.cat([brightness[:, None], chroma + sigma * out[:, 5:7]], 1)
        return clean, _share(torch.stack([out[:, 4], out[:, 7], out[:, 7]], 1))

    def _denoise(self, z: Tensor, sigma: Tensor, more: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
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
            *more,
        )
        out = self.unet(torch.stack(planes, 1))[0]
        plain, relative = (torch.complex(out[:, k], out[:, k + 1]) for k in (0, 2))
        clean = z + sigma * (plain + relative * local_phase)
        return clean if is_complex else clean.real, out

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **more: Any) -> None:
        """Take on the stored widths. The parameters stay the same objects, for an optimiser."""
        stored = {name: state_dict.get(prefix + name) for name, _ in self.named_parameters()}
        shapes = {name: t.shape for name, t in stored.items() if isinstance(t, Tensor)}
        if len(shapes) == len(stored) and self._could_have(shapes):
            for name, p in self.named_parameters():
                if p.shape != shapes[name]:
                    _resize(p, shapes[name])
        super()._load_from_state_dict(state_dict, prefix, *args, **more)

    def _could_have(self, shapes: dict[str, torch.Size]) -> bool:
        blocks, colour = self.unet.blocks, shapes["unet.last.bias"].numel() > _OUTS
        widths = [shapes[f"unet.shrink.{k}.bias"].numel() for k in range(len(blocks))]
        with torch.device("meta"):
            outline = DenoisingNetwork(widths, blocks, colour=colour)
        return shapes == {name: p.shape for name, p in outline.named_parameters()}


def _resize(p: nn.Parameter, shape: torch.Size) -> None:
    p.grad = None
    p.data = p.new_zeros(shape)


def _share(logit: Tensor) -> Tensor:
    return 0.002 + 2 * (logit - 1.5).sigmoid()
