"""Tensors as pictures, and text as text.

The colouring functions turn (..., H, W) into (..., 3, H, W) in [0, 1] on the CPU, which is what
`SummaryWriter.add_image`, `tile` and `torchpr.io.write_png` take.
"""

import math
import re

import torch
from matplotlib import colormaps
from torch import Tensor
from torch.nn import functional


def colorize(values: Tensor, colormap: str = "gray") -> Tensor:
    """Values in [0, 1] through a Matplotlib colour map. NaN is drawn as 0."""
    values = values.detach().cpu().float().nan_to_num().clamp(0, 1)
    table = torch.from_numpy(colormaps[colormap].resampled(256)(range(256))[:, :3]).float()
    return table[(values * 255).round().long()].movedim(-1, -3)


def magnitude_picture(x: Tensor, *, peak: float | None = None) -> Tensor:
    """|x| in grey. White is `peak`, by default each picture's largest finite value."""
    magnitude = _finite(x.detach().abs())
    return colorize(magnitude / (magnitude.amax((-2, -1), keepdim=True) if peak is None else peak))


def phase_picture(x: Tensor) -> Tensor:
    """The phase of x in a cyclic map: dark at 0, red above, blue below, and light at ±π."""
    return colorize(x.detach().angle() / (2 * math.pi) + 0.5, "twilight")


def log_picture(b: Tensor, *, decades: float = 6.0) -> Tensor:
    """Intensities on a log scale, from each picture's darkest percent up to its brightest pixel.

    At most `decades` powers of ten are shown.
    """
    level = _finite(b.detach().cpu().double()).clamp(min=0).log10()
    high = level.amax((-2, -1), keepdim=True)
    flat = level.flatten(-2)
    low = flat.kthvalue(1 + flat.shape[-1] // 100).values[..., None, None]
    low = low.clamp(min=high - decades, max=high - 0.1)
    return colorize((level - low) / (high - low), "magma")


def spectrogram_picture(b: Tensor, *, peak: float | None = None) -> Tensor:
    """Power, (N, frequencies, frames), over the 80 dB below `peak`, with low frequencies below.

    `peak` is by default each picture's own. Past 1024 pixels a side, a pixel is the largest of
    the bins that it covers.
    """
    b = _finite(b.detach().cpu())
    b = (b if b.dtype == torch.float64 else b.float()).clamp(min=0)
    b = functional.adaptive_max_pool2d(b, [min(side, 1024) for side in b.shape[-2:]])
    level = (b / (b.amax((-2, -1), keepdim=True) if peak is None else peak)).log10()
    return colorize(1 + level.flip(-2) / 8, "magma")


def tile(pictures: Tensor, *, columns: int = 4, gap: int = 2) -> Tensor:
    """Lay (N, C, H, W) pictures out in rows as one (C, H', W'), with white gaps.

    >>> tile(torch.zeros(5, 3, 10, 10), columns=3).shape
    torch.Size([3, 22, 34])
    """
    count, channels, height, width = pictures.shape
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    padded = functional.pad(pictures, (0, gap, 0, gap, 0, 0, 0, rows * columns - count), value=1.0)
    sheet = padded.unflatten(0, (rows, columns)).permute(2, 0, 3, 1, 4)
    sheet = sheet.reshape(channels, rows * (height + gap), columns * (width + gap))
    return sheet[:, : sheet.shape[1] - gap, : sheet.shape[2] - gap]


def verbatim(text: str) -> str:
    """Markdown that shows `text` exactly as it is, for `SummaryWriter.add_text`."""
    text = text.encode("utf-8", errors="backslashreplace").decode()
    return "\n".join(f"    {line}" for line in re.split(r"\r\n|\r|\n", text))


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
