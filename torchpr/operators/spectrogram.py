"""The power spectrogram of a sound, as torchaudio computes it."""

import math
from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import Any, Literal, NoReturn

import torch
from torch import Tensor
from torch.nn.functional import pad as zero_padded

from torchpr.functional import sqrt
from torchpr.kernels.framing import overlap_add
from torchpr.operators.base import LinearMap
from torchpr.operators.chain import Instrument
from torchpr.operators.decibels import check_values
from torchpr.operators.phase_integration import block_frames, estimated_phase
from torchpr.parts import Extend, Frames, Multiply, Spectra
from torchpr.parts.base import Part, Value
from torchpr.parts.coefficients import held
from torchpr.parts.frames import Overlapping, PadMode
from torchpr.parts.maps import adjoint_of_all
from torchpr.tensors import as_choice, as_count, as_tensor, complex_dtype, readable

Normalized = bool | Literal["window", "frame_length"]

_UNSEEN = 1e-11  # of the best-seen sample's Σ window²: the limit that `torch.istft` sets
_SYMMETRIC = 1e-3  # of the peak: what rounding leaves between a real signal's mirrored bins


class Spectrogram(Instrument):
    """b = |torch.stft(x)|², as (frequencies, frames). The arguments are those of torchaudio's.

    Solvers start from the integrated phase gradient. For a one-sided spectrogram they look for a
    real signal. `audio.SpectrogramToWaveform` inverts spectrograms of any length.

    Args:
        length: The samples of one signal.
        n_fft: The size of the FFT.
        win_length: That of the window, by default `n_fft`. It lies in the middle of the frame.
        hop_length: The samples from one frame to the next, by default half the window.
        pad: Zeros to add at both ends of the signal first.
        window_fn: Makes the window, as `window_fn(win_length, **wkwargs)`.
        normalized: Divide the transform by the window's norm ("window" or True), or by √n_fft
            ("frame_length").
        wkwargs: More arguments for `window_fn`.
        center: Frame t is centred on sample t · hop_length. Otherwise it begins there.
        pad_mode: How centring extends the signal: "reflect", "constant", "replicate", "circular".
        onesided: Keep the n_fft // 2 + 1 frequencies that a real signal needs.
        window: The window itself, in place of `window_fn`; or a module that returns it.
        learn: Make the window a parameter. Read it with `op.window()`.

    Example:
        >>> op, x = pr.Spectrogram(4000, n_fft=256, hop_length=64), torch.randn(4000)
        >>> stft = torch.stft(x, 256, 64, window=torch.hann_window(256), return_complex=True)
        >>> torch.allclose(op(x), stft.abs() ** 2, atol=1e-2)
        True
        >>> pr.AlternatingGradient(op)(op(x)).shape
        torch.Size([4000])
    """

    anchor: Tensor
    _is_peaked = True

    def __init__(
        self,
        length: int,
        n_fft: int = 400,
        *,
        win_length: int | None = None,
        hop_length: int | None = None,
        pad: int = 0,
        window_fn: Callable[..., Tensor] = torch.hann_window,
        normalized: Normalized = False,
        wkwargs: dict[str, Any] | None = None,
        center: bool = True,
        pad_mode: PadMode = "reflect",
        onesided: bool = True,
        window: Value | None = None,
        learn: bool = False,
    ) -> None:
        length, n_fft = as_count(length, "length"), as_count(n_fft, "n_fft", least=2)
        if not callable(window_fn):
            raise TypeError(
                "window_fn must be a function, such as torch.hann_window, not a "
                f"{type(window_fn).__name__}. For a window that you have, pass lambda size: window."
            )
        if window is None:
            size = n_fft if win_length is None else as_count(win_length, "win_length")
            window = window_fn(size, **(wkwargs or {}))
        stored = held(window, as_choice(learn, "learn", (False, True)), "the window")
        size = _size_of(stored(), win_length, n_fft)
        hop = max(size // 2, 1) if hop_length is None else as_count(hop_length, "hop_length")
        ends = Extend(as_count(pad, "pad", least=0), mode="constant")
        centring = Extend(n_fft // 2 if center else 0, mode=pad_mode)
        frames = 1 + (length + 2 * (pad + centring.amount) - n_fft) // hop
        super().__init__((length,), (n_fft // 2 + 1 if onesided else n_fft, max(frames, 1)))

        self.window, self.n_fft, self.hop_length = stored, n_fft, hop
        self.normalized = as_choice(
            normalized, "normalized", (False, True, "window", "frame_length")
        )
        self.register_buffer("anchor", stored().detach().new_empty(0), persistent=False)
        self._framing = ends, centring, Frames(n_fft, hop=hop)
        self._spectra, self.real_signal = Spectra(onesided=onesided), onesided
        self._gaps = None if callable(window) else _gaps(stored().detach(), hop)
        self._maps()  # which raises if the signal is too short

    def build(self) -> Sequence[Part]:
        return *self._framing, Multiply(self._taper), self._spectra

    def guess(self, b: Tensor) -> Tensor:
        """The measured magnitudes, with the phases that integrating their gradient gives."""
        return self._start(b, waits=True)

    def synthesize(self, stft: Tensor) -> Tensor:
        """The signal whose `field` is nearest to a complex spectrogram, in least squares.

        Unlike `torch.istft`, it also uses the samples that centring has copied to the ends.
        """
        stft = as_tensor(stft, "stft", self._device())
        self._check(stft, "stft", self.measurement_shape)
        linear = self._model()
        z = linear.adjoint(stft.to(complex_dtype(stft.dtype)))
        return linear.gram().prepare(z.dtype, 1).solve(z)

    def subset(self, frames: Tensor) -> NoReturn:
        """Refused: the first axis of a spectrogram is that of its frequencies."""
        raise ValueError(
            "A Spectrogram cannot give some frames at a time, since its first axis is that of the "
            "frequencies. Leave bins out with valid=, or cut the sound into clips."
        )

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, n_fft={self.n_fft}, hop_length={self.hop_length}"

    def _taper(self) -> Tensor:
        """The window as it multiplies a frame, with the scale that a unitary FFT leaves out."""
        window = self.window()
        if self.normalized in (True, "window"):
            window = window / window.norm()
        if self.normalized != "frame_length":
            window = window * math.sqrt(self.n_fft)
        zeros = self.n_fft - len(window)
        return zero_padded(window, (zeros // 2, zeros - zeros // 2)) if zeros else window

    def _phase(self, magnitude: Tensor, *, waits: bool = True) -> Tensor:
        """The phases that go with these magnitudes."""
        phase = estimated_phase(magnitude, self._taper(), self.hop_length, waits=waits)
        if self.real_signal:
            return phase
        # Mirrored magnitudes mean a real signal, whose phases are mirrored too.
        bins = torch.arange(self.n_fft, device=phase.device)
        gap = (magnitude - magnitude[..., -bins, :]).abs().amax((-2, -1), keepdim=True)
        is_real = gap <= _SYMMETRIC * magnitude.amax((-2, -1), keepdim=True)
        return torch.where(is_real & (2 * bins[:, None] > self.n_fft), -phase[..., -bins, :], phase)

    def _require_coverage(self) -> None:
        if self._gaps is not None:
            raise ValueError(self._gaps)

    def _check_values(self, b: Tensor) -> None:
        check_values(b)

    def _model(self) -> LinearMap:
        self._require_coverage()
        return super()._model()

    def _guess(self, b: Tensor, *, waits: bool) -> Tensor:
        is_ours = self._inherits("guess", Spectrogram)
        return self._start(b, waits=waits) if is_ours else self.guess(b)

    def _start(self, b: Tensor, *, waits: bool) -> Tensor:
        magnitude = sqrt(b).contiguous()
        return self._from_polar(magnitude, self._phase(magnitude, waits=waits))

    def _from_polar(self, magnitude: Tensor, phase: Tensor) -> Tensor:
        """`synthesize`, in blocks of frames, so that a long sound's field is never whole."""
        size, hop = block_frames(magnitude.shape[-2]), self.hop_length
        if magnitude.shape[-1] <= size or not self.real_signal or type(self) is not Spectrogram:
            return self.synthesize(with_phase(magnitude, phase))
        linear, taper = self._model(), self._taper() / 2  # as in one_sided.py
        ends = list(takewhile(lambda each: not isinstance(each, Overlapping), linear.maps))
        total = magnitude.new_zeros(*magnitude.shape[:-2], linear.maps[len(ends)].source[-1])
        for first in range(0, magnitude.shape[-1], size):
            u = with_phase(magnitude[..., first : first + size], phase[..., first : first + size])
            frames = taper * torch.fft.irfft(u.mT, self.n_fft, norm="ortho")
            span = (u.shape[-1] - 1) * hop + self.n_fft
            total.narrow(-1, first * hop, span).add_(overlap_add(frames, hop, span))
        return linear.gram().prepare(total.dtype, 1).solve(adjoint_of_all(ends, total))

    def _cast(self, x: Tensor) -> Tensor:
        is_plain = self._comes_apart() and not x.is_complex()
        return x.to(self._precision(x)) if is_plain else super()._cast(x)

    def _precision(self, data: Tensor) -> torch.dtype:
        wide = self.anchor.dtype == torch.float64 or data.dtype in (torch.float64, torch.complex128)
        return torch.float64 if wide else torch.float32


def with_phase(magnitude: Tensor, phase: Tensor) -> Tensor:
    """As `torch.polar`, but quicker, and with a gradient where the magnitude is 0."""
    return torch.complex(magnitude * phase.cos(), magnitude * phase.sin())


def _gaps(window: Tensor, hop: int) -> str | None:
    """The complaint, if there are samples away from the ends that no frame sees."""
    if torch.compiler.is_compiling() or not readable(window):
        return None
    light = zero_padded(window.square(), (0, -len(window) % hop)).view(-1, hop).sum(0)
    if not (unseen := int((light <= _UNSEEN * light.max()).sum())):
        return None
    return (
        f"A window of {len(window)} samples with a hop of {hop} leaves {unseen} in every {hop} "
        "samples unseen, so they cannot be recovered. Lower hop_length, to a quarter of the window "
        "for good results, or take a window that is not zero there."
    )


def _size_of(window: Tensor, win_length: int | None, n_fft: int) -> int:
    if window.ndim != 1 or window.is_complex() or win_length not in (None, len(window)):
        raise ValueError(
            f"The window must be real, with one axis of win_length samples, not {window.dtype} of "
            f"shape {tuple(window.shape)}."
        )
    if not 0 < len(window) <= n_fft:
        raise ValueError(
            f"A window of {len(window)} samples does not fit n_fft={n_fft}. Raise n_fft, or lower "
            "win_length."
        )
    return len(window)
