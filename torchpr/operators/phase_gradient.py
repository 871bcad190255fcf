"""How the phase of a spectrogram changes from bin to bin, read off its magnitudes.

The phase advances in time at the local frequency, which lies towards the louder of a bin's two
neighbours. It turns along the frequencies by the local delay, which lies towards the louder of its
two neighbouring frames (Průša, Balazs and Søndergaard, 2017).

They take slopes of the logarithm, which is exact for a Gaussian window. Here the slope is the
contrast (after − before)/(after + κ·here + before), which stays bounded beside a zero. Its gain
comes from the window itself: it is the one that best locates a pure tone, or a click.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpr.functional import abs2, sqrt
from torchpr.tensors import divide

_TONE, _CLICK = 2.0, 4.0  # κ. The first is exact for a Hann window, and the second best on speech
_FINER = 8  # points for each bin at which the window's spectrum is sampled
_FLOOR = 1e-7  # of the loudest bin: below single precision's rounding, so it only keeps off 0/0


def phase_differences(magnitude: Tensor, window: Tensor, hop_length: int) -> tuple[Tensor, Tensor]:
    """Estimates of `angle(stft).diff()` along time and along frequency, in radians, modulo 2π.

    Args:
        magnitude: |STFT|, (…, frequencies, frames).
        window: Of `n_fft` samples, with any zeros that pad it to that length.
        hop_length: The samples from one frame to the next.

    Returns:
        Tensors of (…, frequencies, frames − 1) and of (…, frequencies − 1, frames).

    Example:
        >>> window, tone = torch.hann_window(64), torch.cos(0.5 * torch.arange(400))
        >>> magnitude = torch.stft(tone, 64, 8, window=window, return_complex=True).abs()
        >>> in_time, _ = pr.audio.phase_differences(magnitude, window, 8)
        >>> round(in_time[5, 20].item() / 8, 2)  # radians for each sample
        0.5
    """
    size, bins = len(window), magnitude.shape[-2]
    window, turn = window.to(magnitude.dtype), 2 * math.pi / size
    spectrum = sqrt(abs2(torch.fft.fft(window, _FINER * size))).roll(_FINER * size // 2)
    _, per_tone = _centre_and_gain(spectrum, _FINER, _TONE)
    centre, per_click = _centre_and_gain(window.abs(), hop_length, _CLICK)

    loudness = relative(magnitude) + _FLOOR
    detuning = _contrast(loudness[..., 1:] + loudness[..., :-1], -2, _TONE)
    delay = _contrast(loudness[..., 1:, :] + loudness[..., :-1, :], -1, _CLICK)
    carrier = (torch.arange(bins, device=window.device) * hop_length % size).to(window.dtype)
    return (
        torch.addcmul(turn * carrier[:, None], turn * hop_length * per_tone / _FINER, detuning),
        torch.addcmul(-turn * centre, -turn * per_click, delay),
    )


def relative(magnitude: Tensor) -> Tensor:
    """Each spectrogram over its loudest bin."""
    peak = magnitude.amax((-2, -1), keepdim=True)
    return magnitude / torch.where(peak > 0, peak, 1)


def _contrast(t: Tensor, axis: int, kappa: float) -> Tensor:
    """(after − before)/(after + κ·here + before) along an axis, and 0 at both of its ends."""
    inner = t.shape[axis] - 2
    if inner < 1:
        return torch.zeros_like(t)
    before, here, after = (t.narrow(axis, k, inner) for k in range(3))
    contrast = (after - before) / (after + before).add(here, alpha=kappa)
    return pad(contrast, (1, 1) if axis == -1 else (0, 0, 1, 1))


def _centre_and_gain(profile: Tensor, step: int, kappa: float) -> tuple[Tensor, Tensor]:
    """The middle of a bump, and the distance from it that a contrast of 1 stands for.

    The bump is seen at three points that are `step` apart. The fit is by least squares.
    """
    places = torch.arange(len(profile), dtype=profile.dtype, device=profile.device)
    profile = divide(profile, profile.amax())
    weight = profile.square()
    centre = divide((weight * places).sum(), weight.sum())
    wide = pad(profile, (step, step))
    before, after = wide[: -2 * step], wide[2 * step :]
    contrast = divide(before - after, before + kappa * profile + after)
    fit = (weight * contrast * (places - centre)).sum()
    return centre, divide(fit, (weight * contrast.square()).sum())
