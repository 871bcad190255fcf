"""The formulas of scalar optics: frequencies, free space and shifts."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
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


def frequencies(shape: Sequence[int], like: Tensor) -> tuple[Tensor, Tensor]:
    """Cycles per pixel in the FFT's order, as a column and a row that broadcast to `shape`."""
    fy, fx = (torch.fft.fftfreq(n, dtype=like.real.dtype, device=like.device) for n in shape)
    return fy[:, None], fx


def direction_sines(shape: Sequence[int], wavelength: Tensor, pixel: Tensor) -> Tensor:
    """sin²θ = λ²(fy² + fx²): the squared sine of each plane wave's angle to the axis."""
    fy, fx = frequencies(shape, wavelength)
    along_rows, along_columns = (wavelength / pixel).expand(2)
    return abs2(along_rows * fy) + abs2(along_columns * fx)


def transfer_function(sines: Tensor, waves: Tensor, *, fresnel: bool) -> Tensor:
    """What each plane wave gains over `waves` wavelengths: exp(2πi·waves·(cos θ − 1)).

    The −1 leaves out the phase of the axial wave, which no camera sees and which would use up all
    of single precision. Evanescent waves are dropped. `fresnel` takes cos θ = 1 − sin²θ/2.
    """
    if fresnel:
        return phasor(-waves * sines / 2)
    return phasor(-waves * sines / (1 + sqrt(1 - sines))) * (sines < 1)


def translation(shape: Sequence[int], offsets: Tensor) -> Tensor:
    """The factors of a spectrum that move its image by each of `offsets`, (frames, 2) in pixels."""
    fy, fx = frequencies(shape, offsets)
    return phasor(-offsets[:, 0, None, None] * fy) * phasor(-offsets[:, 1, None, None] * fx)


def phasor(turns: Tensor) -> Tensor:
    """exp(2πi · turns)."""
    angle = 2 * math.pi * turns
    return torch.complex(angle.cos(), angle.sin())
