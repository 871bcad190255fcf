"""Fitting a spectrogram to its mel bands, inside each step of the inversion.

Bands say how much lies under each filter, and not how it is spread there. So each step keeps the
detail that the waveform has, and scales each bin by the mean of measured over predicted in its
bands. Only detail that a waveform can have survives, which is what recovers the harmonics.
"""

import torch
from torch import Tensor

from torchpr.audio.griffin_lim import FLOOR, Magnitudes
from torchpr.functional import sqrt
from torchpr.noise.data import Data
from torchpr.tensors import as_tensor, divide, full_precision, readable, real_dtype

_SHARPENINGS = 10  # updates of the first estimate; more of them add peaks that are not there


class Bands(Magnitudes):
    """The misfit to `bands` = filterbankᵀ·|Ax|^power. b is only the first estimate of |Ax|²."""

    keeps_weights = fits_amplitudes = False

    def __init__(self, bands: Tensor, filterbank: Tensor, power: float) -> None:
        super().__init__()
        self.bands, self.power = bands, power
        self.sums = filterbank.mT
        share = divide(filterbank, filterbank.sum(0) / filterbank.sum(0).max())
        self.means = divide(share, share.sum(1, keepdim=True))  # over the bands of each bin

    def estimate(self, like: Tensor | None) -> Tensor:
        """Magnitudes that have these bands, with the detail of some that are `like` them."""
        flat = _times(self.means, divide(self.bands, self.sums.sum(1, keepdim=True)))
        found = flat if like is None else raised(like, self.power) + FLOOR**self.power * flat
        for _ in range(_SHARPENINGS):  # Richardson and Lucy's update
            found = found * _times(self.means, divide(self.bands, _times(self.sums, found)))
        return raised(found, 1 / self.power)

    def constants(self, data: Data) -> Tensor:
        """The root of the bands, in the units of the scaled magnitudes."""
        roots = raised(self.bands, 1 / self.power).reshape(-1, *self.bands.shape[-2:])
        return divide(roots, data.like_b(data.scale))

    def slope(self, a: Tensor, data: Data, eps: Tensor | float) -> Tensor:
        return 2 - self._gain(a, data, 2.0)

    def expected(self, a: Tensor, data: Data) -> Tensor:
        """So that the residual is that of the bands, spread over their bins."""
        return (sqrt(data.b) + sqrt(a) * (1 - self._gain(a, data, 1.0)).abs()).square()

    def _gain(self, a: Tensor, data: Data, factor: float) -> Tensor:
        """`factor` times what each magnitude must be multiplied by, to fit the bands."""
        predicted = raised(_times(self.sums, raised(a, self.power / 2)), 1 / self.power)
        floor = FLOOR * raised(self.sums.sum(1, keepdim=True), 1 / self.power)
        return _times(self.means, factor * divide(data.constants + floor, predicted + floor))


def raised(t: Tensor, exponent: float) -> Tensor:
    """t^exponent for t ≥ 0, with a finite gradient at 0."""
    if exponent in (1, 0.5):
        return t if exponent == 1 else sqrt(t)
    usable = t > torch.finfo(t.dtype).tiny
    return torch.where(usable, t, 1).pow(exponent) * usable


def as_filterbank(mel: Tensor, bins: int) -> Tensor:
    """A checked copy of a filterbank for so many frequencies."""
    mel = as_tensor(mel, "mel")
    if mel.ndim != 2 or len(mel) != bins or mel.is_complex():
        turned = mel.ndim == 2 and mel.shape[1] == bins
        fix = "It is transposed, as librosa's is: pass mel.T." if turned else "Check n_fft."
        raise ValueError(
            f"mel has shape {tuple(mel.shape)}, but must be a real filterbank of (frequencies, "
            f"bands), with n_fft // 2 + 1 = {bins} frequencies. {fix}"
        )
    if readable(mel) and not (mel.isfinite().all() and mel.any() and mel.min() >= 0):
        raise ValueError("mel must be finite and not negative, with some entries above 0.")
    return mel.detach().to(real_dtype(mel.dtype), copy=True)


@full_precision
def _times(matrix: Tensor, t: Tensor) -> Tensor:
    return matrix @ t
