"""Thick algae under an LED array: torchpr against Adam, on the frames of LEDs that neither saw.

Time is CPU time on one thread. docs/benchmarks/volumes.md says where the file is from.
"""

import argparse
import itertools
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from measure import machine, table
from scans import CLOSE, curve, time_to
from torch import Tensor
from torch.fft import fft2, fftfreq, ifft2

import torchpr as pr

OPTICS = {"height": 79e-3, "wavelength": 630e-9, "pixel": 0.645e-6, "na": 0.25}
WATER, MARGIN, BRIGHT_FIELD = 1.33, 16, 57
GOAL = 0.07


@dataclass(frozen=True)
class Algae:
    frames: Tensor  # over the empty beam
    leds: Tensor
    unseen: Tensor  # a flag for each frame
    depths: Tensor

    def microscope(self, frames: Tensor | slice = slice(None)) -> pr.FourierPtychography:
        slices = {"depths": self.depths, "medium_index": WATER, "margin": MARGIN}
        whole = pr.FourierPtychography(self.frames.shape[1:], self.leds, **OPTICS, **slices)
        return whole.subset(torch.arange(len(self.leds))[frames])

    def error(self, predict) -> float:
        """The residual of the unseen frames, whose amplitudes `predict` gives."""
        measured = self.frames[self.unseen].sqrt()
        return ((predict(self.unseen) - measured).norm() / measured.norm()).item()


def load(path: Path, corner: int = 48, size: int = 160, first_unseen: int = 6) -> Algae:
    with np.load(path) as file:
        frames, leds = file["intensity"] / file["level"][:, None, None], file["leds"]
    near = np.sort(np.hypot(*leds.T).argsort()[:BRIGHT_FIELD])
    frames = frames[near, corner : corner + size, corner : corner + size]
    unseen = torch.arange(BRIGHT_FIELD) % 7 == first_unseen
    depths = torch.linspace(-20e-6, 100e-6, 13)
    return Algae(torch.tensor(frames).float(), torch.tensor(leds[near]).float(), unseen, depths)


def torchpr(algae: Algae, seen, keep: list | None = None, prior=None):
    op = algae.microscope()

    def callback(step):
        if keep is not None:
            keep[:] = [step.x]
        if step.index:
            seen(lambda: lambda frames: algae.microscope(frames)(step.x).sqrt())

    valid = ~algae.unseen[:, None, None]
    pr.MinibatchPIE(op, prior=prior).solve(algae.frames, valid=valid, callback=callback)


def adam(algae: Algae, seen, *, lr=0.01, batch=4, decay=0.95, variation=0.1):
    """On the logarithm of the slices, with total variation, in plain PyTorch."""
    size, wavelength = algae.frames.shape[-1] + 2 * MARGIN, OPTICS["wavelength"]
    tilts = algae.leds / (algae.leds.square().sum(1, True) + OPTICS["height"] ** 2).sqrt()
    down, across = (wavelength * fftfreq(size, OPTICS["pixel"]) - tilts[..., None]).unbind(1)
    sines = down[:, :, None].square() + across[:, None].square()
    turns = 2j * math.pi / wavelength * ((WATER**2 - sines).sqrt() - WATER)
    between = torch.exp(turns * algae.depths.diff()[0])
    rim = (OPTICS["na"] - sines.sqrt()) * size * OPTICS["pixel"] / wavelength
    lens = torch.exp(-turns * algae.depths[-1]) * (rim + 0.5).clamp(0, 1)
    logs = torch.zeros(len(algae.depths), size, size, dtype=torch.complex64, requires_grad=True)

    def predict(frames: Tensor) -> Tensor:
        (wave, *others), gap = logs.exp(), between[frames]
        for t in others:
            wave = t * ifft2(gap * fft2(wave))
        return ifft2(lens[frames] * fft2(wave))[:, MARGIN:-MARGIN, MARGIN:-MARGIN].abs()

    optimizer, generator = torch.optim.Adam([logs], lr), torch.Generator()
    fitted, amplitudes = (~algae.unseen).nonzero().flatten(), algae.frames.sqrt()
    for index in itertools.count():
        optimizer.param_groups[0]["lr"] = lr * decay**index
        order = torch.randperm(len(fitted), generator=generator.manual_seed(index))
        for frames in fitted[order].tensor_split(len(fitted) // batch):
            edges = sum(torch.view_as_real(logs).diff(dim=axis).abs().mean() for axis in (1, 2))
            optimizer.zero_grad()
            ((predict(frames) - amplitudes[frames]).square().mean() + variation * edges).backward()
            optimizer.step()
        seen(lambda: predict)


def plot(x: Tensor, depths: Tensor, path: Path) -> None:
    """The amplitudes of all slices together, and of three."""
    amplitudes = x.abs()[:, MARGIN:-MARGIN, MARGIN:-MARGIN]
    pictures = {"All slices": amplitudes.prod(0)}
    pictures |= {f"{1e6 * depths[k]:.0f} µm": amplitudes[k] for k in (4, 6, 10)}
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    for axes, (title, picture) in zip(figure.subplots(1, 4), pictures.items(), strict=True):
        axes.imshow(picture, cmap="gray")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="as for configs/reconstruct/algae.yaml")
    parser.add_argument("--out", type=Path, default=Path("runs/algae"))
    parser.add_argument("--seconds", type=float, default=60, help="for Adam; a fifth for torchpr")
    args = parser.parse_args()
    torch.set_num_threads(1)
    args.out.mkdir(parents=True, exist_ok=True)
    algae, kept = load(args.file), []
    for method in (torchpr, adam):  # so that imports are not timed
        curve(method, load(args.file, size=16), 0.0)

    def row(name: str, method, slices: int, seconds: float, **settings) -> list:
        depths = torch.linspace(-20e-6, 100e-6, slices) if slices > 1 else torch.tensor([30e-6])
        points = curve(method, replace(algae, depths=depths), seconds, spacing=1.1, **settings)
        best = min(error for _, error in points)
        times = (f"{time_to(points, error):.1f} s" for error in (GOAL, CLOSE * best))
        return [name, slices, f"{best:.4f}", *times]

    def rows():
        yield row("Adam", adam, 13, args.seconds)
        yield row("torchpr", torchpr, 13, args.seconds / 5, keep=kept)
        smooth = pr.priors.TotalVariation(0.003, iterations=5)
        yield row("torchpr, total variation", torchpr, 13, args.seconds / 5, prior=smooth)
        for slices in (1, 7, 25):
            yield row("torchpr", torchpr, slices, args.seconds / 5 * max(slices, 3) / 13)

    print(machine(torch.device("cpu")))
    table(["Method", "Slices", "Least residual", f"Reaches {GOAL} in", "Its least in"], rows())
    plot(kept[0], algae.depths, args.out / "algae.png")


if __name__ == "__main__":
    main()
