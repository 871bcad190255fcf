"""The demo for a sound: take its spectrogram, and find a waveform from that alone."""

from pathlib import Path
from typing import Literal, NamedTuple

import torch
from matplotlib.figure import Figure
from pydantic import Field
from torch import Tensor

import torchpr as pr
from torchpr.audio.checks import require_room
from torchpr.functional import sqrt
from torchpr.io.atomic import atomic_path
from torchpr.io.sounds import read_sound, write_wav
from torchpr.monitor import TensorBoard
from torchpr.monitor.pictures import spectrogram_picture
from torchpr.running.config import Config, Settings
from torchpr.running.devices import usable_device
from torchpr.running.folder import CONFIG, Destination
from torchpr.running.messages import log

_SOUND, _PICTURE = "demo.wav", "demo.png"


class SpectrogramSettings(Settings):
    n_fft: int = Field(default=1024, ge=4, le=2**16)
    hop_length: int | None = Field(default=None, ge=1)


class InversionSettings(Settings):
    steps: int = Field(default=32, ge=0)


class SoundDemoConfig(Config):
    """The settings that configs/demo_sound.yaml describes."""

    spectrogram: SpectrogramSettings = SpectrogramSettings()
    solver: InversionSettings = InversionSettings()
    precision: Literal["single", "double"] = "single"
    device: str = "cpu"


class SoundDemo(NamedTuple):
    truth: Tensor
    waveform: Tensor
    summary: str


def demo_sound(path: Path, config: SoundDemoConfig, destination: Destination) -> SoundDemo:
    """Invert the spectrogram of each channel, and write the result as a sound and a picture."""
    if destination.folder and (destination.folder / _SOUND).resolve() == path.resolve():
        raise ValueError(f"the result would replace {path}; choose another --out")
    device = usable_device(config.device, config.precision)
    dtype = torch.float64 if config.precision == "double" else torch.float32
    x, sample_rate = read_sound(path)
    x, (channels, length) = x.to(device, dtype), x.shape
    n_fft = config.spectrogram.n_fft
    hop = config.spectrogram.hop_length or n_fft // 4
    if length <= n_fft // 2:
        raise ValueError(
            f"{path} has {length} samples, and a window of {n_fft} needs more than {n_fft // 2}; "
            "lower spectrogram.n_fft"
        )
    layer = pr.audio.SpectrogramToWaveform(n_fft, hop_length=hop, steps=config.solver.steps)
    op = pr.Spectrogram(length, n_fft, hop_length=hop).to(device, dtype)
    require_room((channels, *op.measurement_shape), dtype, device)
    b, seconds = op(x), length / sample_rate
    if not b.any():
        raise ValueError(f"{path} is silent, so there is nothing to recover")

    with destination.claim("demo", [_SOUND, _PICTURE, CONFIG], inputs=[path]) as out:
        log.info(
            f"{path.name}: {seconds:.1f} s at {sample_rate} Hz, {channels} "
            f"channel{'s' * (channels > 1)}, {b.shape[1]} frequencies by {b.shape[2]} frames"
        )
        out.write_config(config.to_yaml())
        with out.board({"solve/config": f"# {path.name}\n{config.to_yaml()}"}) as writer:
            board = TensorBoard(writer, truth=x, sample_rate=sample_rate)
            found = layer.to(device, dtype)(b, length=length, callback=board)
        fitted = op(found)
        miss = (sqrt(fitted) - sqrt(b)).square()
        _draw(
            out / _PICTURE, torch.stack([t.sum(0) for t in (b, fitted, miss)]), seconds, sample_rate
        )
        write_wav(out / _SOUND, found, sample_rate)
        if (peak := found.abs().max().item()) > 1:
            log.warning(
                f"{_SOUND} peaks at {peak:.3g} times full scale. The file holds that, but a player "
                "may clip it: normalise it first"
            )
        convergence = 10 * (miss.sum() / b.sum()).log10().item()
        lines = {
            "misfit": f"{convergence:.1f} dB (spectral convergence)",
            "steps": config.solver.steps,
            "sound": out / _SOUND,
            "picture": out / _PICTURE,
        }
        return SoundDemo(x, found, out.summary(lines))


def _draw(path: Path, powers: Tensor, seconds: float, sample_rate: int) -> None:
    titles = "Given", "Of the waveform that was found", "Difference of the magnitudes"
    pictures = spectrogram_picture(powers, peak=powers[0].max().item())
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    panels = figure.subplots(1, len(titles), sharey=True)
    for axes, title, picture in zip(panels, titles, pictures, strict=True):
        extent = 0, seconds, 0, sample_rate / 2000
        axes.imshow(picture.permute(1, 2, 0).numpy(), extent=extent, aspect="auto")
        axes.set(title=title, xlabel="Time (s)")
    panels[0].set_ylabel("Frequency (kHz)")
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=100)
