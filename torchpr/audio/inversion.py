"""The layer that turns a spectrogram into a waveform."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor, nn

from torchpr.audio import checks
from torchpr.audio.griffin_lim import FastGriffinLim, Magnitudes
from torchpr.audio.mel import Bands, as_filterbank, raised
from torchpr.audio.start import default_start
from torchpr.functional import abs2, sgn, sqrt
from torchpr.operators.decibels import check_values
from torchpr.operators.spectrogram import Normalized, Spectrogram
from torchpr.parts.frames import PadMode
from torchpr.problem.inputs import require_finite
from torchpr.solvers.loop.gradients import Gradient, no_fixed_point
from torchpr.solvers.results import Callback
from torchpr.tensors import Module, as_choice, as_count, real_dtype

_STEPS = 32  # torchaudio's default


class Clips(NamedTuple):
    """What is known of some clips."""

    spectrogram: Tensor
    phase: Tensor | None
    x0: Tensor | None
    mixture: Tensor | None  # with an axis of sources, of size 1

    def cut(self, rows: Tensor, frames: int, length: int) -> "Clips":
        ends = frames, frames, length, length
        pairs = zip(self, ends, strict=True)
        return Clips._make(None if t is None else t[..., :end][rows] for t, end in pairs)


class SpectrogramToWaveform(Module):
    """Find a waveform that has the given spectrogram, or the given mel bands.

    It takes the place of `torchaudio.transforms.GriffinLim`, whose arguments come first here, in
    its order. It starts from the integrated phase gradient. Gradients pass through every step, and
    take the phases of that start as constants.

    Args:
        n_fft: The size of the FFT.
        n_iter: torchaudio's name for `steps`.
        win_length: The size of the window, by default `n_fft`.
        hop_length: The samples from one frame to the next, by default half the window.
        window_fn: Makes the window, as `window_fn(win_length, **wkwargs)`.
        power: The spectrogram is |STFT|^power: 1 for magnitudes, 2 for power.
        wkwargs: More arguments for `window_fn`.
        momentum: From 0 to below 1.
        length: The samples of the waveform. By default, the fewest that give its frames.
        rand_init: Has no effect, since the start needs no random numbers.
        steps: Depth of the layer, 32 by default. Each step is one STFT and its inverse.
        mel: A filterbank, (frequencies, bands). The input is then `mel.T @ |STFT|^power`.
        pad: As the spectrogram was made; see `Spectrogram`.
        normalized: Likewise.
        center: Likewise.
        pad_mode: Likewise.
        learn: Make the length and the momentum of each step trainable, from the tuned values.
        gradient: "unrolled", "checkpoint" or "implicit"; see `Solver`.
        check: Look for NaN, decibels and a mixture in other units. This waits for the device.

    Example:
        >>> op = pr.Spectrogram(8000, n_fft=512, hop_length=128)
        >>> b = op(torch.sin(1e-4 * torch.arange(8000.0) ** 2))
        >>> layer = pr.audio.SpectrogramToWaveform(n_fft=512, hop_length=128, length=8000)
        >>> bool(pr.losses.measurement(op, layer(b), b) < 1e-2)
        True
    """

    window: Tensor
    mel: Tensor | None

    def __init__(
        self,
        n_fft: int = 400,
        n_iter: int | None = None,
        win_length: int | None = None,
        hop_length: int | None = None,
        window_fn: Callable[..., Tensor] = torch.hann_window,
        power: float = 2.0,
        wkwargs: dict[str, Any] | None = None,
        momentum: float = 0.99,
        length: int | None = None,
        rand_init: bool = True,
        *,
        steps: int | None = None,
        mel: Tensor | None = None,
        pad: int = 0,
        normalized: Normalized = False,
        center: bool = True,
        pad_mode: PadMode = "reflect",
        learn: bool = False,
        gradient: Gradient = "unrolled",
        check: bool = True,
    ) -> None:
        super().__init__()
        if None not in (n_iter, steps) and n_iter != steps:
            raise ValueError(f"n_iter={n_iter} and steps={steps} are the same setting. Give one.")
        if power is None or not 0 < power < math.inf:
            raise ValueError(f"power must be positive, such as 1 for magnitudes, not {power}.")
        if not 0 <= momentum < 1:
            raise ValueError(f"momentum must be in [0, 1), not {momentum}.")
        given = next(count for count in (steps, n_iter, _STEPS) if count is not None)
        self.steps = as_count(given, "steps", least=0)
        self.power, self.momentum, self.check = power, momentum, check
        self.length = None if length is None else as_count(length, "length")
        self.gradient = as_choice(gradient, "gradient", get_args(Gradient))

        self.n_fft = as_count(n_fft, "n_fft", least=2)
        self.framing: dict[str, Any] = {
            "pad": pad,
            "normalized": normalized,
            "center": center,
            "pad_mode": pad_mode,
        }
        window: dict[str, Any] = {
            "win_length": win_length,
            "window_fn": window_fn,
            "wkwargs": wkwargs,
        }
        op = Spectrogram(n_fft, n_fft, hop_length=hop_length, **window, **self.framing)
        op._require_coverage()
        self.hop_length, self.win_length = op.hop_length, len(op.window())
        self._overhang = n_fft - 2 * (pad + (n_fft // 2 if center else 0))  # of a first frame
        # Centring copies samples to the ends, and these two modes need enough of them.
        copied = {"reflect": n_fft // 2 + 1, "circular": n_fft // 2}.get(pad_mode, 0)
        self._shortest = max(copied - 2 * pad if center else 0, 1)
        self.register_buffer("window", op.window())
        self.register_buffer("mel", None if mel is None else as_filterbank(mel, n_fft // 2 + 1))
        self.adjustments = nn.Parameter(self.window.new_zeros(self.steps, 3)) if learn else None
        if learn and gradient == "implicit":
            raise no_fixed_point("learn=True, which makes the steps differ", "learn=False")

    def forward(
        self,
        specgram: Tensor,
        *,
        length: int | None = None,
        lengths: Tensor | None = None,
        phase: Tensor | None = None,
        x0: Tensor | None = None,
        mixture: Tensor | None = None,
        callback: Callback | None = None,
    ) -> Tensor:
        """(…, frequencies or bands, frames) to (…, samples).

        Args:
            specgram: The spectrogram. Slightly negative values count as 0.
            length: The samples of the waveform, in place of the layer's `length`.
            lengths: The samples of each clip of a padded batch. The padding is ignored, and the
                waveforms are 0 there.
            phase: A phase to start from, in radians, (…, frequencies, frames).
            x0: A waveform, (…, samples), whose phase to start from.
            mixture: The waveform, (…, samples), that is the sum of the sources. The spectrogram
                is then (…, sources, frequencies, frames). The default start is the mixture's phase.
            callback: Called with a `Step` at the start and after each step.
        """
        bands = None if self.mel is None else self.mel.shape[1]
        spectrogram = checks.as_spectrogram(specgram, self.n_fft, bands, self.window.device)
        kind = torch.promote_types(real_dtype(spectrogram.dtype), self.window.dtype)
        spectrogram = spectrogram.to(kind)
        leading, frames = spectrogram.shape[:-2], spectrogram.shape[-1]
        if phase is not None and x0 is not None:
            raise ValueError("phase and x0 are two ways to give the start. Give one.")
        if mixture is not None and not leading:
            raise ValueError(
                "With a mixture, the spectrogram is (…, sources, frequencies, frames)."
            )
        batch = leading if mixture is None else leading[:-1]
        counts = None if lengths is None else checks.as_lengths(lengths, batch)
        length = self._length(frames, length, counts, x0 if mixture is None else mixture)
        if not leading.numel():
            return spectrogram.sum((-2, -1))[..., None].expand(*leading, length)

        spread = partial(checks.spread_to, like=spectrogram)
        mixture = spread(mixture, "mixture", batch, (length,))
        clips = Clips(
            spectrogram,
            spread(phase, "phase", leading, (self.n_fft // 2 + 1, frames)),
            spread(x0, "x0", leading, (length,)),
            None if mixture is None else mixture.unsqueeze(-2),
        )
        if counts is None:
            return self._invert(clips, length, callback)
        clips = Clips._make(
            t if t is None else t.reshape(-1, *t.shape[len(batch) :]) for t in clips
        )
        waveforms = spectrogram.new_zeros(*clips.spectrogram.shape[:-2], length)
        for count in sorted(set(counts) - {0}):  # each is inverted exactly as it would be alone
            rows = [k for k, each in enumerate(counts) if each == count]
            index = torch.tensor(rows, device=spectrogram.device)
            some = clips.cut(index, max(self._frames(count), 1), count)
            waveforms[index, ..., :count] = self._invert(some, count, callback)
        return waveforms.reshape(*leading, length)

    def extra_repr(self) -> str:
        names = ("n_fft", "win_length", "hop_length", "power", "steps")
        mel = "" if self.mel is None else f", mel={tuple(self.mel.shape)}"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names) + mel

    def _invert(self, clips: Clips, length: int, callback: Callback | None) -> Tensor:
        """The waveforms of clips that all have this length."""
        spectrogram = clips.spectrogram
        window = self.window.to(spectrogram.dtype)
        op = Spectrogram(
            length, self.n_fft, hop_length=self.hop_length, window=lambda: window, **self.framing
        )
        shape = *spectrogram.shape[:-2], *op.measurement_shape
        checks.require_room(shape, window.dtype, window.device)
        if self.check:
            check_values(spectrogram)
            for name, t in zip(clips._fields[1:], clips[1:], strict=True):
                if t is not None:
                    require_finite(t, name, "Replace them.")

        # Dividing by the peak keeps every power in range. It cancels, so it needs no gradient.
        peak = spectrogram.detach().amax((-2, -1), keepdim=True).clamp_min(0)
        values = (spectrogram.contiguous() / torch.where(peak > 0, peak, 1)).clamp_min_(0)
        unit = peak[..., 0] ** (1 / self.power)
        noise = Magnitudes() if self.mel is None else Bands(values, self.mel.to(window), self.power)
        magnitude, start = self._start(op, clips, values, noise)
        if self.check and clips.mixture is not None:
            checks.warn_of_other_units(clips.mixture, unit * start)

        mix = None if clips.mixture is None else partial(_summing_to, clips.mixture, unit > 0)
        solver = FastGriffinLim(
            op,
            self.steps,
            momentum=self.momentum,
            unit=unit,
            adjustments=self.adjustments,
            noise=noise,
            prior=mix,
            gradient=self.gradient,
            check=False,
        )
        waveforms = solver(magnitude.square(), start, callback=callback)
        return waveforms if mix is None else mix(waveforms)

    def _start(
        self, op: Spectrogram, clips: Clips, values: Tensor, noise: Magnitudes
    ) -> tuple[Tensor, Tensor]:
        """The magnitudes, or a first estimate of them, and the waveform to start from."""
        like = clips.mixture if clips.x0 is None and clips.phase is None else clips.x0
        if like is not None:
            peak = like.detach().abs().amax(-1, keepdim=True)
            like = op.field(like / torch.where(peak > 0, peak, 1))
        if isinstance(noise, Bands):
            magnitude = noise.estimate(None if like is None else sqrt(abs2(like)))
        else:
            magnitude = raised(values, 1 / self.power)
        if like is not None:
            return magnitude, op.synthesize(magnitude * sgn(like))
        if clips.phase is not None:
            return magnitude, op._from_polar(magnitude, clips.phase)
        return magnitude, default_start(op, magnitude)

    def _frames(self, length: int) -> int:
        return 1 + (length - self._overhang) // self.hop_length

    def _length(self, frames: int, length: int | None, counts: list[int] | None, like: Any) -> int:
        """The samples of the result: as asked, or those of a given waveform, or the fewest."""
        fewest, name = (frames - 1) * self.hop_length + self._overhang, "length"
        longest = max(counts or [0])
        if 0 < longest <= frames < fewest:
            raise ValueError(
                f"lengths reach only {longest}, so they seem to count frames. They count samples: "
                f"give (frames - 1) * {self.hop_length} + {self._overhang}, or the true lengths."
            )
        length = self.length if length is None else as_count(length, "length")
        if length is None and len(getattr(like, "shape", ())):
            length, name = like.shape[-1], "The given waveform's length"
        if length is None:
            usable = min(self._shortest, fewest + self.hop_length - 1)
            length, name = max(fewest, longest, usable, 1), "The longest of lengths"
        if self._frames(length) != frames:
            raise ValueError(
                f"{name} is {length}, which gives {self._frames(length)} frames, but the "
                f"spectrogram has {frames}. That needs {fewest} to {fewest + self.hop_length - 1} "
                "samples. Check it, and hop_length and center."
            )
        if longest > length:
            raise ValueError(f"lengths reach {longest}, but the waveforms have {length} samples.")
        return length


def _summing_to(mixture: Tensor, audible: Tensor, sources: Tensor) -> Tensor:
    """The nearest sources that add up to the mixture. Silent ones stay so, unless all are."""
    share = (audible | ~audible.any(-2, keepdim=True)).to(sources.dtype)
    return sources + share / share.sum(-2, keepdim=True) * (mixture - sources.sum(-2, keepdim=True))
