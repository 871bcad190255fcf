"""Telling a spectrogram from its logarithm."""

import warnings

import torch
from torch import Tensor

from torchpr.tensors import readable

# Logarithms are told from magnitudes by their negative values, and by their lack of peaks.
_DEEP = 0.2  # of the peak: noise on a prediction does not reach this far below 0
_FLAT = 0.15  # mean over peak. For the magnitudes of speech or music it is about 0.01
_DECIBELS = 60, 200  # the peaks of spectrograms in decibels that have no negative values
_NO_GAPS = 0.02  # least over peak. Even the magnitudes of noise have bins far below this
_UNDO = "Undo the logarithm first: 10 ** (dB / 10) gives power, and log_mel.exp() the bands."


def check_values(spectrogram: Tensor) -> None:
    """Raise if an item is not finite, or holds logarithms. This waits for the device once."""
    if torch.compiler.is_compiling() or not readable(spectrogram) or not spectrogram.numel():
        return
    t, axes = spectrogram.detach(), (-2, -1)
    summary = torch.stack([t.amin(axes), t.amax(axes), t.mean(axes)], -1)
    for least, peak, mean in summary.view(-1, 3).tolist():
        if not abs(least) + abs(peak) < float("inf"):
            raise ValueError(
                "The spectrogram holds NaN or infinite values. Replace them; or, if they are "
                f"padding, give lengths=. If they are logarithms of 0: {_UNDO}"
            )
        if least < 0 and (least < -_DEEP * peak or mean > _FLAT * peak):
            raise ValueError(
                f"The spectrogram runs from {least:.3g} to {peak:.3g}, but magnitudes are not "
                f"negative: these look like decibels or log-mel values. {_UNDO} If they are "
                "magnitudes with noise, clamp them at 0."
            )
        if _DECIBELS[0] < peak < _DECIBELS[1] and peak > least > _NO_GAPS * peak:
            warnings.warn(
                f"The spectrogram runs only from {least:.3g} to {peak:.3g}, as decibels do. "
                + _UNDO,
                stacklevel=2,
            )
