"""What can be wrong with a spectrogram, and how to say so."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchpr.limits import require_memory
from torchpr.tensors import as_tensor, broadcasts_to, readable

_COPIES = 30  # of the magnitudes, at the peak of a short start. A long sound needs about 8
# A mixture and its sources differ by 32768 if one is in 16-bit counts, and by far less otherwise.
_OTHER_UNITS = 1000


def as_spectrogram(value: Any, n_fft: int, bands: int | None, device: torch.device) -> Tensor:
    """A real tensor of (…, frequencies or bands, frames)."""
    spectrogram = on_device(value, "The spectrogram", device)
    if spectrogram.is_complex():
        raise TypeError(
            "The spectrogram is complex, so it still has its phase: torch.istft inverts it. To "
            "start from that phase, pass stft.abs() with power=1, and phase=stft.angle()."
        )
    rows, shape = n_fft // 2 + 1 if bands is None else bands, tuple(spectrogram.shape)
    if len(shape) >= 2 and shape[-2] == rows and shape[-1]:
        return spectrogram
    if len(shape) < 2 or not shape[-1]:
        fix = "Pass the spectrogram of a sound, with at least one frame."
    elif shape[-1] == rows:
        fix = "Time and frequency seem to be swapped: pass spectrogram.transpose(-1, -2)."
    elif bands is not None:
        fix = f"mel has {bands} bands: give the filterbank that made this spectrogram."
    elif shape[-2] == n_fft:
        fix = f"If it is two-sided, pass its first {rows} bins."
    elif shape[-2] == rows - 1:
        fix = "If its highest bin was dropped, add one of zeros: F.pad(spectrogram, (0, 0, 0, 1))."
    elif shape[-2] <= 2:
        fix = "If these are the channels of a waveform, take their spectrogram first."
    else:
        fix = (
            f"{shape[-2]} bins do not fit n_fft={n_fft}, but n_fft={2 * (shape[-2] - 1)}. If they "
            "are mel bands, give their filterbank as mel=."
        )
    raise ValueError(f"The spectrogram has shape {shape}, but must be (…, {rows}, frames). {fix}")


def warn_of_other_units(mixture: Tensor, sources: Tensor) -> None:
    """Warn if sources, (…, sources, samples), are far from their mixture's level."""
    if torch.compiler.is_compiling() or not readable(sources):
        return
    whole, parts = (t.detach().abs().amax((-2, -1)) for t in (mixture, sources))
    low, high = torch.minimum(whole, parts), torch.maximum(whole, parts)
    if ((low > 0) & (high > _OTHER_UNITS * low)).any():
        warnings.warn(
            f"The mixture and its sources differ in level by a factor above {_OTHER_UNITS}. Give "
            "both in the same units, such as samples in [-1, 1], and check power.",
            stacklevel=2,
        )


def require_room(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> None:
    """Raise if there is not the memory to invert magnitudes of this shape."""
    size, what = math.prod(shape) * dtype.itemsize, f"Inverting spectrograms of shape {shape}"
    require_memory(_COPIES * size, what, "Use fewer or shorter clips, or a longer hop.", device)


def as_lengths(value: Any, batch: torch.Size) -> list[int]:
    """One number of samples for each clip of the flattened batch."""
    lengths = as_tensor(value, "lengths")
    if lengths.is_floating_point() or lengths.is_complex() or lengths.dtype == torch.bool:
        raise TypeError(f"lengths are whole numbers of samples, not {lengths.dtype}.")
    if lengths.ndim < len(batch) and lengths.shape == batch[: lengths.ndim]:  # channels follow
        lengths = lengths[(..., *[None] * (len(batch) - lengths.ndim))]
    if not broadcasts_to(lengths.shape, batch):
        raise ValueError(
            f"lengths has shape {tuple(lengths.shape)}, and the clips {tuple(batch)}. Give one "
            "length for each clip."
        )
    counts = lengths.expand(batch).flatten().tolist()
    if min(counts, default=0) < 0:
        raise ValueError(f"lengths cannot be negative, but one is {min(counts)}.")
    return counts


def on_device(value: Any, name: str, device: torch.device) -> Tensor:
    tensor = as_tensor(value, name, device)
    if tensor.device != device:
        raise ValueError(
            f"{name} is on {tensor.device} and the layer on {device}. Move one with .to(device)."
        )
    return tensor


def spread_to(
    value: Any, name: str, batch: torch.Size, each: tuple[int, ...], *, like: Tensor
) -> Tensor | None:
    """A real tensor of shape (*batch, *each), to which the batch axes of `value` broadcast."""
    if value is None:
        return None
    tensor, shape = on_device(value, name, like.device), torch.Size((*batch, *each))
    if tensor.is_complex():
        raise TypeError(f"{name} must be real. For a phase in radians, pass stft.angle().")
    if tensor.shape[-len(each) :] != each or not broadcasts_to(tensor.shape, shape):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but this spectrogram needs {tuple(shape)}."
        )
    return tensor.to(like.dtype).expand(shape)
