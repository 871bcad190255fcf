"""Comparing two pictures of a scanned sample, which the data fix only up to a shift and a ramp."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.tensors import as_tensor, complex_dtype, divide

_ZOOMS = 4  # of the search for a peak, each eight times finer: to 1/4096 of a frequency step
_RING = 2  # frequency steps in a ring; the edge's taper ties neighbouring frequencies together
_TAPER = 0.1  # of the region's width, over which its edge fades


class RingCorrelation(NamedTuple):
    """A Fourier ring correlation. Frequencies are in cycles per unit of `pixel`."""

    frequency: Tensor
    correlation: Tensor
    threshold: Tensor  # the half-bit curve of van Heel and Schatz
    resolution: float  # half the period at which the correlation first falls below the threshold
    crossed: bool  # False if it never does: `resolution` is then the pixel, a bound


def phase_ramp(x: Tensor, weight: Tensor | None = None) -> Tensor:
    """The slope of a complex picture's phase, in cycles per pixel along rows and columns.

    It is the k that makes |Σ weight·x·exp(−2πi k·r)| largest, so wraps of the phase do no harm.

    Example:
        >>> x = torch.exp(2j * torch.pi * 0.125 * torch.arange(20.0)).expand(16, 20)
        >>> phase_ramp(x).round(decimals=3).abs()
        tensor([0.0000, 0.1250])
    """
    z = x if weight is None else x * weight
    z = z.to(complex_dtype(z.dtype))
    size = z.real.new_tensor(z.shape)
    peak = torch.stack(torch.unravel_index(abs2(torch.fft.fft2(z)).argmax(), z.shape))
    slope = (peak / size + 0.5) % 1 - 0.5
    steps = torch.linspace(-1, 1, 17).to(size)
    for zoom in range(_ZOOMS):
        tried = slope[:, None] + steps / size[:, None] / 8**zoom
        down, across = (_waves(-k, n) for k, n in zip(tried, z.shape, strict=True))
        overlap = abs2(down @ z @ across.T)
        # The top of a peak is flat to within rounding, so take the middle of its highest points.
        best = (overlap >= overlap.max() * (1 - 4 * torch.finfo(size.dtype).eps)).to(size)
        slope = (torch.stack([best.sum(1), best.sum(0)]) * tried).sum(1) / best.sum()
    return slope


def tilted(x: Tensor, slope: Tensor) -> Tensor:
    """x, with a phase ramp of `slope` cycles per pixel added along its last two axes."""
    return x * _waves(slope[0], x.shape[-2])[:, None] * _waves(slope[1], x.shape[-1])


def register(x: Tensor, reference: Tensor, weight: Tensor) -> Tensor:
    """x with the shift, ramp and complex factor that bring it nearest to `reference`.

    `weight` says where to compare them, and should fade towards its edge.
    """
    own, wanted = phase_ramp(x, weight), phase_ramp(reference, weight)
    x, flat = tilted(x, -own), tilted(reference, -wanted)
    for _ in range(2):
        moving, still = (torch.fft.fftshift(_spectrum(each, weight)) for each in (x, flat))
        move = phase_ramp(still * moving.conj())
        spectrum = tilted(torch.fft.fftshift(torch.fft.fft2(x)), move)
        x = torch.fft.ifft2(torch.fft.ifftshift(spectrum))
        x = tilted(x, phase_ramp(flat * x.conj(), weight))
    factor = (weight * flat * x.conj()).sum() / (weight * abs2(x)).sum()
    return tilted(x * torch.where(factor.isfinite(), factor, 0), wanted)


def fourier_ring_correlation(
    first: Tensor,
    second: Tensor,
    *,
    region: Tensor | None = None,
    pixel: float | tuple[float, float] = 1.0,
) -> RingCorrelation:
    """How well two pictures, made from independent halves of the data, agree at each frequency.

    The second is first given the shift, ramp and factor that match it to the first.

    Args:
        first: A real or complex picture, (rows, columns).
        second: Another of the same shape.
        region: True where to compare them. Its edge is faded.
        pixel: The pitch, or that of the rows and of the columns.

    Example:
        >>> x = 1 + torch.randn(64, 64)
        >>> pr.fourier_ring_correlation(x, x + 0.1 * torch.randn(64, 64), pixel=0.5).resolution
        0.5
    """
    first, second = as_tensor(first, "first") + 0j, as_tensor(second, "second") + 0j
    region = torch.ones_like(first.real) if region is None else as_tensor(region, "region")
    if first.ndim != 2 or not first.shape == second.shape == region.shape or not region.any():
        raise ValueError(
            "first, second and region must be pictures of one shape, and region not empty. They "
            f"have {tuple(first.shape)}, {tuple(second.shape)} and {tuple(region.shape)}."
        )
    weight = faded(region.to(first.real))
    first = tilted(first, -phase_ramp(first, weight))
    a, b = _spectrum(first, weight), _spectrum(register(second, first, weight), weight)

    pitch = (pixel, pixel) if isinstance(pixel, int | float) else pixel
    axes = list(zip(first.shape, pitch, strict=True))
    down, across = (torch.fft.fftfreq(n, d).to(weight) for n, d in axes)
    width = _RING / min(n * d for n, d in axes)
    rings = (torch.hypot(down[:, None], across) / width).round().long().flatten()
    last = max(int(0.5 / max(pitch) / width + 1e-6), 1)

    def summed(t: Tensor) -> Tensor:
        return t.new_zeros(int(rings.max()) + 2).index_add(0, rings, t.flatten())[1 : last + 1]

    power = summed(abs2(a)).sqrt() * summed(abs2(b)).sqrt()
    correlation = divide(summed((a * b.conj()).real), power)
    # A region that fills part of the picture has that many fewer independent frequencies.
    independent = weight.square().mean().square() / weight.pow(4).mean()
    root = (summed(torch.ones_like(weight)) * independent).clamp(min=1).sqrt()
    threshold = (0.2071 + 1.9102 / root) / (1.2071 + 0.9102 / root)
    frequency = width * torch.arange(1, last + 1).to(weight)
    edge = first_crossing(frequency, correlation - threshold)
    resolution = max(pitch) if edge is None else 0.5 / edge
    return RingCorrelation(frequency, correlation, threshold, resolution, edge is not None)


def faded(region: Tensor) -> Tensor:
    """A weight that is 0 outside `region`, and rises smoothly to 1 inside its edge."""
    sigma = _TAPER * math.sqrt(region.sum().item()) / 3
    margin = math.ceil(3 * sigma)
    padded = torch.nn.functional.pad(region, (margin,) * 4)
    down, across = (torch.fft.fftfreq(n).to(region) for n in padded.shape)
    blur = torch.exp(-2 * (math.pi * sigma) ** 2 * (down[:, None] ** 2 + across**2))
    blurred = torch.fft.ifft2(torch.fft.fft2(padded) * blur).real[margin:-margin, margin:-margin]
    return (2 * blurred - 1).clamp(0, 1).square()


def first_crossing(frequency: Tensor, margin: Tensor) -> float | None:
    """Where `margin` first turns negative, after the first ring at which it is positive.

    The innermost rings hold so few frequencies that their threshold is near 1.
    """
    above = margin > 0
    if not above.any():
        return frequency[0].item()
    fallen = (~above & (above.cumsum(0) > 0)).nonzero()
    if not len(fallen):
        return None
    ring = int(fallen[0])
    share = margin[ring - 1] / (margin[ring - 1] - margin[ring])
    return torch.lerp(frequency[ring - 1], frequency[ring], share).item()


def _spectrum(x: Tensor, weight: Tensor) -> Tensor:
    """The spectrum of the picture less its mean, so that the weight's own shape is not in it."""
    return torch.fft.fft2(weight * (x - (weight * x).sum() / weight.sum()))


def _waves(frequencies: Tensor, size: int) -> Tensor:
    """exp(2πi·f·r) for each frequency, with r counted from the middle of `size` pixels."""
    r = (torch.arange(size) - size // 2).to(frequencies)
    return torch.exp(2j * math.pi * frequencies[..., None] * r)
