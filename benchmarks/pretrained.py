"""Time the shipped network, and draw its results beside the plain solver's.

python benchmarks/pretrained.py [--picture docs/images/pretrained.png]
"""

import argparse
import statistics
import time
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchpr as pr
from torchpr.io.images import SAMPLE, read_image
from torchpr.running.seeds import generator_for
from torchpr.training.protocol import fresh_masks, trial

ALPHAS = (9, 27, 81)
plain = partial(pr.AlternatingGradient, noise="shot", real=True, start="flat")


@torch.no_grad()
def report_times(x: torch.Tensor) -> None:
    op = fresh_masks(x, generator_for("timing"))
    methods = {"plain solver": plain(op), "pretrained": pr.pretrained(op)}
    methods |= {"views=2": pr.pretrained(op, views=2), "real=False": pr.pretrained(op, real=False)}
    print(f"128x128, 4 masks, float32, {torch.get_num_threads()} threads; median of 9 calls")
    for alpha in ALPHAS[1:2]:  # the time does not depend on the noise
        b = pr.noise.PrDeep(alpha, generator=generator_for("noise"))(op(x))
        times: dict[str, list[float]] = {name: [] for name in methods}
        for _ in range(10):
            for name, method in methods.items():
                began = time.perf_counter()
                method(b)
                times[name].append(time.perf_counter() - began)
        medians = {name: statistics.median(each[1:]) for name, each in times.items()}
        cells = [f"{k} {t:.3f} s ({t / medians['plain solver']:.1f}x)" for k, t in medians.items()]
        print(f"alpha {alpha:2}: " + ", ".join(cells))


def draw(x: torch.Tensor, path: Path) -> None:
    figure = Figure(figsize=(8.4, 4.7), layout="constrained")
    grid = figure.subplots(2, 1 + len(ALPHAS))
    op = fresh_masks(x, generator_for("picture"))
    panels = [(grid[0, 0], "Truth", x)]
    for row, (name, method) in enumerate({"Solver": plain, "Network": pr.pretrained}.items()):
        for column, alpha in enumerate(ALPHAS, 1):
            x_hat, psnr = trial(method(op), op, x, alpha, generator_for(alpha))
            panels.append((grid[row, column], f"{name}, α = {alpha}: {psnr:.1f} dB", x_hat))
    for axes, title, picture in panels:
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set_title(title, fontsize=10)
    for axes in grid.flat:
        axes.set_axis_off()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, help="draw this file instead of timing")
    args = parser.parse_args()
    portrait = read_image(SAMPLE, grey=True)[0, :128, 48:176]
    draw(portrait, args.picture) if args.picture else report_times(portrait)
