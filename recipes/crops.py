"""The clean examples of the denoiser's training: pieces of photographs and procedural pictures."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr import phantoms
from torchpr.io.images import read_image
from torchpr.phantoms.objects import compose
from torchpr.running.seeds import generator_for

CROP, SIDE, PICTURES = 48, 96, 3000
ZOOMS = (1, 0.7, 0.5, 0.35, 0.25, 0.18, 0.125)

Draw = Callable[[torch.Generator], Tensor]


class Crops(NamedTuple):
    photographs: list[Tensor]
    share: float  # of the crops come from photographs, if there are any
    choices: int  # a crop is the busiest of up to this many, since flat ones teach little

    def batch(self, count: int, real: bool, generator: torch.Generator) -> Tensor:
        """Pictures in [0, 1], or complex objects made from them."""
        picture = functools.partial(self.picture, draw=self.grey, generator=generator)
        if real:
            return torch.stack([picture(k) for k in range(count)])
        return torch.stack([compose(picture(k), picture(k + 1), generator) for k in range(count)])

    def in_colour(self, count: int, generator: torch.Generator) -> Tensor:
        """Colour pictures, (count, 3, H, W), as brightness and two differences."""
        pictures = [self.picture(k, self.coloured, generator) for k in range(count)]
        return torch.stack([split(rgb, generator) for rgb in pictures])

    def picture(self, index: int, draw: Draw, generator: torch.Generator) -> Tensor:
        choices = [draw(generator) for _ in range(1 + index % self.choices)]
        return max(choices, key=lambda x: float(x.diff().abs().mean()))

    def grey(self, generator: torch.Generator) -> Tensor:
        image = self.piece(generator)
        return image if image.ndim == 2 else developed(image, generator)

    def coloured(self, generator: torch.Generator) -> Tensor:
        gamma, saturation, inverted, tinted = torch.rand(4, generator=generator).tolist()
        rgb = self.piece(generator)
        if rgb.ndim == 2 or (rgb[0] == rgb[1]).all():
            grey = rgb.expand(3, -1, -1)[0]
            rgb = painted(grey, self.grey(generator), 0.3 * tinted, generator)
        rgb = rgb ** (2 ** (1.2 * gamma - 0.6))
        rgb = torch.lerp(rgb.mean(0).expand_as(rgb), rgb, max(2 * saturation - 0.1, 0)).clamp(0, 1)
        return 1 - rgb if inverted < 0.1 else rgb

    def piece(self, generator: torch.Generator) -> Tensor:
        """A piece of a picture, flipped and turned."""
        source, which, row, column, *coins = torch.rand(7, generator=generator).tolist()
        if self.photographs and source < self.share:
            image = self.photographs[int(which * len(self.photographs))]
        else:
            image = drawn(int(which * PICTURES))
        sides = image.shape[-2:]
        top, left = (int(t * (n - CROP + 1)) for t, n in zip((row, column), sides, strict=True))
        image = image[..., top : top + CROP, left : left + CROP]
        image = image.flip([axis for axis in (-2, -1) if coins[axis + 2] < 0.5])
        return image.mT if coins[2] < 0.5 else image


@functools.cache
def drawn(number: int) -> Tensor:
    return phantoms.picture((SIDE, SIDE), generator_for("training picture", number))


def developed(rgb: Tensor, generator: torch.Generator) -> Tensor:
    """One of the many grey pictures in a colour one, so that a few photographs go a long way."""
    gamma, inverted, chroma = torch.rand(3, generator=generator).tolist()
    mix = torch.rand(3, 1, 1, generator=generator) ** 2 + 1e-3
    mix, rgb = mix / mix.sum(), rgb ** (2 ** (1.2 * gamma - 0.6))
    if chroma < 0.08:  # a difference of colours, as the denoiser sees with rgb=True
        mix = mix - mix.mean()
        return (0.5 + 0.5 * (mix / mix.norm() * rgb).sum(0)).clamp(0, 1)
    grey = (mix * rgb).sum(0)
    return 1 - grey if inverted < 0.15 else grey


def painted(grey: Tensor, other: Tensor, tint: float, generator: torch.Generator) -> Tensor:
    """A colour for each grey level, and a little of another picture as a tint."""
    turns, shifts, colour = torch.rand(3, 3, 1, 1, generator=generator)
    palette = 0.15 * torch.sin(8 * turns * grey + 7 * shifts)
    return (grey + palette + tint * (2 * colour - 1) * (other - other.mean())).clamp(0, 1)


def split(rgb: Tensor, generator: torch.Generator) -> Tensor:
    """Brightness, along a colour that the whole picture might have, and two differences."""
    own, other = rgb.mean((1, 2)), 0.05 + torch.rand(3, generator=generator)
    first = own + 0.5 * torch.rand((), generator=generator) * (other + other.mean())
    axes = torch.cat([first[:, None], torch.randn(3, 2, generator=generator)], 1)
    q, r = torch.linalg.qr(axes)
    return torch.einsum("ck,chw->khw", q * r.diagonal().sign(), rgb) / 3**0.5


def read_photographs(folder: Path | None) -> list[Tensor]:
    """Each picture of the folder in colour, at every zoom that leaves room for a few crops."""
    pictures = [read_image(path) for path in sorted(folder.iterdir())] if folder else []
    resize = functools.partial(torch.nn.functional.interpolate, mode="bicubic", antialias=True)
    return [
        resize(x[None], scale_factor=zoom)[0].clamp(0, 1).expand(3, -1, -1)
        for x in pictures
        for zoom in ZOOMS
        if zoom * min(x.shape[1:]) >= (CROP if zoom == 1 else 1.5 * CROP)
    ]
