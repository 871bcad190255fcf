"""What the pictures are drawn with: random numbers, random fields and polygons."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


class Canvas:
    """A grid of `height` × `width` pixels, and the random stream that fills it."""

    def __init__(self, height: int, width: int, generator: torch.Generator) -> None:
        self.shape, self.generator = (height, width), generator
        rows, columns = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
        self.points = torch.complex(columns.float(), rows.float())

    def rand(self, *size: int) -> Tensor:
        return torch.rand(size, generator=self.generator, dtype=torch.float32)

    def randn(self, *size: int) -> Tensor:
        return torch.randn(size, generator=self.generator, dtype=torch.float32)

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * float(self.rand())

    def scale(self, low: float, high: float) -> float:
        """A number between two others, evenly spread on a log scale."""
        return low * (high / low) ** float(self.rand())

    def chance(self, probability: float) -> bool:
        return float(self.rand()) < probability

    def places(self, count: int) -> Tensor:
        """Points on the canvas and a little beyond it, as column + i·row."""
        rows, columns = (1.2 * self.rand(count) - 0.1 for _ in range(2))
        return torch.complex(columns * self.shape[1], rows * self.shape[0])

    def directions(self, *size: int) -> Tensor:
        return torch.exp(2j * math.pi * self.rand(*size))

    def field(self, grain: float, slope: float = 4.0, stretch: float = 1.0) -> Tensor:
        """Noise of variance 1, whose spectrum falls as f^−`slope` past a period of `grain`."""
        fy, fx = torch.fft.fftfreq(self.shape[0])[:, None], torch.fft.rfftfreq(self.shape[1])
        f = (fx + 1j * fy) * self.directions()
        spectrum = (1 + grain**2 * (f.real**2 + (stretch * f.imag) ** 2)) ** (-slope / 2)
        noise = torch.fft.irfft2(spectrum * torch.fft.rfft2(self.randn(*self.shape)), self.shape)
        return (noise - noise.mean()) / noise.std().clamp_min(1e-20)

    def blur(self, image: Tensor, width: float) -> Tensor:
        """Convolve with a Gaussian, whose standard deviation is `width` pixels."""
        offsets = torch.arange(-math.ceil(3 * width), math.ceil(3 * width) + 1)
        taps = torch.exp(-0.5 * (offsets / width) ** 2)
        for _ in range(2):
            padded = torch.nn.functional.pad(image[None], [len(taps) // 2] * 2, mode="replicate")
            image = (padded[0].unfold(1, len(taps), 1) @ (taps / taps.sum())).T
        return image

    def stack(self, outlines: Sequence[Tensor] | Tensor) -> Tensor:
        """Lay polygons over one another. Each pixel gets the top one's number from 1, or 0."""
        import numpy as np
        from PIL import Image, ImageDraw

        image = Image.new("I", self.shape[::-1])
        pen = ImageDraw.Draw(image)
        corners = outlines if isinstance(outlines, Tensor) else torch.stack(list(outlines))
        for number, outline in enumerate(torch.view_as_real(corners).flatten(1).tolist(), 1):
            pen.polygon(outline, fill=number)
        return torch.from_numpy(np.array(image)).long()

    def warp(self, image: Tensor, shift: Tensor) -> Tensor:
        """The image, read at each pixel's place plus a complex `shift`."""
        grid = torch.view_as_real(self.points + shift + 0.5 + 0.5j) / torch.tensor(self.shape[::-1])
        return torch.nn.functional.grid_sample(
            image[None, None], 2 * grid[None] - 1, padding_mode="reflection", align_corners=False
        )[0, 0]
