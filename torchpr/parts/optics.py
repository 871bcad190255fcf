"""The formulas of scalar optics: frequencies, free space and shifts."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.parts.maps import with_axes
from torchpr.tensors import as_shape


def frame_shape(shape: Sequence[int]) -> torch.Size:
    """Check that `shape` is (rows, columns)."""
    size = as_shape(shape, "shape")
    if len(size) != 2:
        raise ValueError(f"shape must be (rows, columns), not {shape}")
    return size


def per_axis(values: Sequence[float], like: Tensor) -> Tensor:
    """A few numbers as a tensor made on the device: a copy from the host would wait for it."""
    return torch.stack([like.new_full((), value) for value in values])


def frequencies(shape: Sequence[int], like: Tensor) -> list[Tensor]:
    """Cycles per pixel along each axis, in the FFT's order, each to broadcast to `shape`."""
    each = [torch.fft.fftfreq(n, dtype=like.real.dtype, device=like.device) for n in shape]
    return [with_axes(f, 0, len(shape) - 1 - axis) for axis, f in enumerate(each)]


def direction_sines(shape: Sequence[int], wavelength: Tensor, pixel: Tensor) -> Tensor:
    """sin²θ = λ²(fy² + fx²): the squared sine of each plane wave's angle to the axis."""
    ndim = len(shape)
    ratios = (wavelength[..., None] / pixel.reshape(-1).expand(2)[-ndim:]).unbind(-1)
    pairs = zip(ratios, frequencies(shape, wavelength), strict=True)
    first, *others = (abs2(with_axes(ratio, 0, ndim) * f) for ratio, f in pairs)
    return sum(others, first)


def transfer_function(sines: Tensor, waves: Tensor, *, fresnel: bool) -> Tensor:
    """What each plane wave gains over `waves` wavelengths: exp(2πi·waves·(cos θ − 1)).

    The −1 leaves out the phase of the axial wave, which no camera sees and which would use up all
    of single precision. Evanescent waves are dropped. `fresnel` takes cos θ = 1 − sin²θ/2.
    """
    if fresnel:
        return phasor(-waves * sines / 2)
    return phasor(-waves * sines / (1 + sqrt(1 - sines))) * (sines < 1)


def translation(shape: Sequence[int], offsets: Tensor) -> Tensor:
    """The factors of a spectrum that move its image by each of `offsets`, (…, axes) in pixels."""
    pairs = zip(offsets.unbind(-1), frequencies(shape, offsets), strict=True)
    ramps, *others = (phasor(-with_axes(offset, 0, len(shape)) * f) for offset, f in pairs)
    for ramp in others:
        ramps = ramps * ramp
    return ramps


def zoom(samples: int, pixels: int, pitches: Tensor) -> Tensor:
    """From the unitary FFT of `samples` to `pixels` about their middle, at each of `pitches`.

    Frequencies too fine for a pitch are dropped. The shape is (pitches, pixels, samples).
    """
    index = torch.arange(max(samples, pixels), dtype=pitches.dtype, device=pitches.device)
    cycles = (index[:samples] + samples // 2) % samples - samples // 2
    pitches = pitches[:, None, None]
    places = (index[:pixels, None] - (pixels - 1) / 2) * pitches + (samples - 1) / 2
    band = (samples / pitches + 1e-3).floor()
    resolved = (2 * cycles >= -band) & (2 * cycles < band)
    return phasor(places * cycles / samples % 1) * resolved / samples**0.5


def phasor(turns: Tensor) -> Tensor:
    """exp(2πi · turns)."""
    angle = 2 * math.pi * turns
    return torch.complex(angle.cos(), angle.sin())
