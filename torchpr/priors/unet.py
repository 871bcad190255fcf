"""A small U-Net, shaped to train quickly on a CPU."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional


class Conv(nn.Module):
    """A convolution whose weight is a matrix, as Muon needs, and is channels-last as a kernel."""

    def __init__(self, ins: int, outs: int, size: int, *, stride: int = 1, gain: float = 1) -> None:
        super().__init__()
        self.size, self.stride, self.gain = size, stride, gain
        self.weight = nn.Parameter(torch.zeros(outs, size * size * ins))
        self.bias = nn.Parameter(torch.zeros(outs))

    def randomize(self, generator: torch.Generator) -> None:
        """Draw weights to train from. Until then they are 0, so that loading draws nothing."""
        nn.init.normal_(self.weight, 0, self.gain / math.sqrt(self.weight.shape[1]), generator)

    def forward(self, x: Tensor) -> Tensor:
        kernel = self.weight.unflatten(1, (self.size, self.size, -1)).permute(0, 3, 1, 2)
        return functional.conv2d(x, kernel, self.bias, self.stride, (self.size - 1) // 2)


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = Conv(width, width, 3), Conv(width, width, 3, gain=0.3)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(functional.leaky_relu(self.first(x), 0.05))


class UNet(nn.Module):
    """Turns (B, `planes`, H, W) into (B, `outs`, H, W), and hands its features on to the next.

    Level k works at 1/2^k of the resolution, with `widths[k]` channels, and has `blocks[k]`
    residual blocks on the way down and as many on the way up.
    """

    def __init__(
        self, planes: int, widths: Sequence[int], blocks: Sequence[int], outs: int = 1
    ) -> None:
        super().__init__()
        self.blocks = tuple(blocks)

        def levels(count: int) -> nn.ModuleList:
            return nn.ModuleList(
                nn.Sequential(*(Residual(widths[k]) for _ in range(blocks[k])))
                for k in range(count)
            )

        self.shrink = nn.ModuleList([Conv(planes, widths[0], 3)])
        self.shrink.extend(Conv(fine, coarse, 2, stride=2) for fine, coarse in pairwise(widths))
        self.down, self.up = levels(len(widths)), levels(len(widths) - 1)
        self.grow = nn.ModuleList(
            Conv(coarse, 4 * fine, 1, gain=0.3) for fine, coarse in pairwise(widths)
        )
        self.last = Conv(widths[0], outs, 3, gain=0.05)

    @property
    def saved_numbers(self) -> float:
        """For each pixel, by autograd: three maps a block, and one at each change of resolution."""
        widths = [len(conv.get_parameter("bias")) for conv in self.shrink]
        planes = self.shrink[0].get_parameter("weight").shape[1] // 9
        levels = enumerate(zip(widths, self.blocks, strict=True))
        return planes + sum(width / 4**k * (6 * blocks + 2) for k, (width, blocks) in levels)

    def forward(self, x: Tensor, memory: Sequence[Tensor] = ()) -> tuple[Tensor, list[Tensor]]:
        height, width = x.shape[-2:]
        cell = 2 ** len(self.up)
        h = x.to(self.last.weight.dtype)
        if height % cell or width % cell:
            h = functional.pad(h, (0, -width % cell, 0, -height % cell), mode="replicate")
        h = h.contiguous(memory_format=torch.channels_last)
        features = []
        for k, (shrink, blocks) in enumerate(zip(self.shrink, self.down, strict=True)):
            h = blocks(shrink(h) + memory[k] if memory else shrink(h))
            features.append(h)
        for k in reversed(range(len(self.up))):
            h = features[k] = self.up[k](functional.pixel_shuffle(self.grow[k](h), 2) + features[k])
        return self.last(h)[..., :height, :width].to(x.dtype), features
