"""Train five steps of spectrogram inversion, and a small network that corrects their start.

The start integrates differences of phase, which a formula estimates from the magnitudes. The
network learns the errors of that formula. The steps learn their lengths and their momentum.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from common import start, train
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn import functional

import torchpr as pr
from torchpr.io import read_sound, sounds
from torchpr.io.atomic import atomic_path
from torchpr.monitor import TensorBoard

N_FFT, HOP, STEPS = 1024, 256, 5
CROP, HELD_OUT = 32 * HOP, 160 * HOP  # samples
BAND = 32  # bins of a crop that the network is trained on at a time
WINDOW = torch.hann_window(N_FFT)


def stft(x: Tensor) -> Tensor:
    return torch.stft(x, N_FFT, HOP, window=WINDOW, return_complex=True)


class Corrections(nn.Module):
    """From magnitudes, (clips, bins, frames), to corrections in time and in frequency."""

    def __init__(self, width: int = 16, depth: int = 5) -> None:
        super().__init__()
        self.first = nn.Conv2d(3, width, 5, padding=2)
        self.blocks = nn.ModuleList(nn.Conv2d(width, 2 * width, 3, padding=1) for _ in range(depth))
        self.last = nn.Conv2d(width, 2, 3, padding=1)
        for parameter in self.last.parameters():  # untrained, it leaves the formula as it is
            nn.init.zeros_(parameter)

    def forward(self, magnitude: Tensor) -> tuple[Tensor, Tensor]:
        level = magnitude / magnitude.amax((1, 2), keepdim=True).clamp_min(1e-30) + 1e-5
        contrast = level / functional.avg_pool2d(level, 3, 1, 1) - 1
        features = torch.stack([contrast, *torch.gradient(level.log(), dim=(1, 2))], 1)
        hidden = self.first(features.contiguous(memory_format=torch.channels_last))
        for block in self.blocks:
            hidden = hidden + functional.glu(block(hidden), 1)
        in_time, in_frequency = self.last(hidden).unbind(1)
        return in_time[..., :-1], in_frequency[:, :-1]


class Inversion(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.corrections = Corrections()
        self.layer = pr.audio.SpectrogramToWaveform(
            N_FFT, hop_length=HOP, power=1, steps=STEPS, learn=True
        )

    def forward(self, magnitude: Tensor, **options) -> Tensor:
        with torch.no_grad():  # the network learns more from `phase_loss` than through this sum
            in_time, in_frequency = pr.audio.phase_differences(magnitude, WINDOW, HOP)
            by_time, by_frequency = self.corrections(magnitude)
            phase = pr.audio.integrate_phase(
                magnitude, in_time + by_time, in_frequency + by_frequency
            )
        return self.layer(magnitude, phase=phase, **options)


def phase_loss(corrections: Corrections, u: Tensor) -> Tensor:
    """The error of the corrected differences, weighted by loudness, in a loud band of each crop."""
    magnitude, phase = u.abs() + 1e-9, u.angle()
    in_time, in_frequency = pr.audio.phase_differences(magnitude, WINDOW, HOP)
    centre = torch.multinomial(magnitude.sum(2), 1)
    bins = (centre - BAND // 2).clamp(0, N_FFT // 2 - BAND) + torch.arange(BAND)
    crops = torch.arange(len(u))[:, None]
    band = functional.normalize(magnitude[crops, bins], dim=(1, 2))
    by_time, by_frequency = corrections(band)

    def miss(weight: Tensor, angle: Tensor) -> Tensor:
        return (weight * (1.0001 - angle.cos()).sqrt())[:, 2:-2, 2:-2].sum() / len(u)

    along = (phase.diff(dim=2) - in_time)[crops, bins] - by_time
    across = (phase.diff(dim=1) - in_frequency)[crops, bins[:, :-1]] - by_frequency
    return miss(band[..., 1:] * band[..., :-1], along) + miss(band[:, 1:] * band[:, :-1], across)


def convergence(x: Tensor, magnitude: Tensor) -> Tensor:
    """Spectral convergence in decibels, away from the ends, where a crop is cut off."""
    miss, given = (
        (t[..., 4:-4].square().sum() + 1e-12) for t in (stft(x).abs() - magnitude, magnitude)
    )
    return 10 * (miss / given).log10()


def crop(sound: Tensor) -> Tensor:
    """A random piece at a random speed, so that the network meets every pitch."""
    size = int(CROP * (0.8 + 0.45 * torch.rand(())))
    first = int(torch.randint(len(sound) - size, ()))
    return functional.interpolate(sound[None, None, first : first + size], CROP, mode="linear")[
        0, 0
    ]


def recordings(folder: Path) -> tuple[Tensor, int]:
    """The first channels of a folder's sounds, end to end, and the first one's sample rate."""
    paths = sorted(path for path in folder.iterdir() if path.suffix.lower() in sounds.SUFFIXES)
    clips = [read_sound(path) for path in paths]
    if sum(clip.shape[1] for clip, _ in clips) < 2 * HELD_OUT:
        raise ValueError(f"{folder} needs sound files with {2 * HELD_OUT} samples in all")
    return torch.cat([clip[0] for clip, _ in clips]), clips[0][1]


def simulated_voice(syllables: int = 60) -> tuple[Tensor, int]:
    """Harmonics of a wandering pitch, with much breath."""

    def wandering() -> Tensor:
        knots = torch.rand(1, 1, 2 * syllables, dtype=torch.float64)
        return functional.interpolate(knots, scale_factor=2048, mode="linear")[0, 0]

    pitch = (0.04 + 0.03 * wandering()).cumsum(0)
    tone = sum(wandering() / k * torch.sin(k * pitch) for k in range(1, 20))
    return ((tone + 0.5 * torch.randn_like(tone)) * wandering() ** 2).float(), 22050


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, help="of sounds (default: a simulated voice)"
    )
    args, writer = start("trained_inversion", parser)
    try:
        sound, rate = simulated_voice() if args.folder is None else recordings(args.folder)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    held_out, rest = sound[None, :HELD_OUT], sound[HELD_OUT:]
    given, model, out = stft(held_out).abs(), Inversion(), Path(writer.get_logdir())

    def batch_loss() -> Tensor:
        u = stft(torch.stack([crop(rest) for _ in range(8)]))
        magnitude = u[:1].abs()
        return phase_loss(model.corrections, u) + convergence(model(magnitude), magnitude) / 1000

    def score(iteration: int) -> float:
        return convergence(model(given), given).item()

    @torch.no_grad()
    def curve(name: str) -> list[float]:
        model(given, callback=TensorBoard(writer, truth=held_out, name=name, sample_rate=rate))
        found = []
        model(given, callback=lambda step: found.append(convergence(step.x, given).item()))
        return found

    curves = {"untrained": curve("untrained")}
    optimizer = torch.optim.Adam(model.parameters(), lr=5e-3)
    before, after = train(optimizer, batch_loss, score, 50 if args.quick else 3000, writer)
    curves["trained"] = curve("trained")
    writer.close()
    print(f"Held-out spectral convergence in dB: before {before:.1f}, after {after:.1f}")

    with atomic_path(out / "weights.npz") as partial:
        np.savez(partial, **{name: t.numpy() for name, t in model.state_dict().items()})
    figure = Figure(figsize=(5, 3), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "Step", "ylabel": "Spectral convergence (dB)"})
    for name, values in curves.items():
        axes.plot(values, "o-", label=name)
    axes.legend()
    figure.savefig(out / "trained_inversion.png", dpi=80)


if __name__ == "__main__":
    main()
