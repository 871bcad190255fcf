"""Draw where the learned prior loses detail or invents it.

python benchmarks/invention.py docs/images/invention.png
"""

import argparse
import math
import warnings
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchpr as pr
from torchpr.running.seeds import generator_for

SIDE, PHOTONS = 64, 10


def objects() -> dict[str, torch.Tensor]:
    """Magnitudes on a ground of 0.5."""
    k, generator = torch.arange(SIDE), generator_for("invention")
    points = torch.zeros(SIDE, SIDE)
    points[4::8, 4::8] = torch.linspace(0.05, 0.5, 8)
    periods = torch.tensor([2.0, 3, 5, 8]).repeat_interleave(SIDE // 4)[:, None]
    return {
        "Points, brighter to the right": 0.5 + points,
        "Gratings, stronger to the right": 0.5
        + 0.15 * k / SIDE * torch.cos(2 * math.pi * k / periods),
        "Random pixels": 0.5 + 0.3 * (torch.rand(SIDE, SIDE, generator=generator) - 0.5),
        "Nothing": torch.full((SIDE, SIDE), 0.5),
    }


@torch.no_grad()
def draw(path: Path) -> None:
    generator = generator_for("invention", "camera")
    op = pr.CodedDiffraction.random((SIDE, SIDE), 6, kind="phase", generator=generator)
    camera = pr.noise.Camera(PHOTONS / 0.5**2, generator=generator)
    plain = pr.AlternatingGradient(op, noise="shot", start="flat")
    figure = Figure(figsize=(9, 7.2), layout="constrained")
    for column, (name, x) in zip(figure.subplots(3, 4).T, objects().items(), strict=True):
        b = camera(op(x))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pr.MisfitWarning)
            results = {"No prior": plain(b), "pretrained": pr.pretrained(op, real=False)(b)}
        panels = {name: x}
        for label, x_hat in results.items():
            panels[f"{label}: {pr.psnr(x_hat.abs(), x, dim=(0, 1)):.1f} dB"] = x_hat.abs()
        for axes, (title, picture) in zip(column, panels.items(), strict=True):
            axes.imshow(picture, cmap="gray", vmin=0.25, vmax=0.85, interpolation="nearest")
            axes.set_title(title, fontsize=10)
            axes.set_axis_off()
        print(f"{name}: {'a' if caught else 'no'} warning")
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="the file to draw")
    draw(parser.parse_args().picture)
