"""Score denoisers on held-out photographs, and compare their cost with the shipped one's.

    python benchmarks/denoiser.py photographs/test [WEIGHTS.npz ...]

`recipes/photographs.py` makes the folder. Scores are mean PSNRs in dB, at each σ out of 255, of the
grey pictures and of complex objects made from them. "drawn" is σ = 25 on procedural pictures that
no training has seen.
"""

import argparse
import time
from pathlib import Path

import torch
from torch import Tensor

import torchpr as pr
from torchpr.io.images import read_image
from torchpr.phantoms import OBJECTS, picture
from torchpr.phantoms.objects import compose
from torchpr.priors.learned import WEIGHTS
from torchpr.running.seeds import generator_for


def cases(folder: Path) -> dict[str, tuple[Tensor, float]]:
    grey = torch.cat([read_image(path, grey=True) for path in sorted(folder.iterdir())])
    small, generator = torch.nn.functional.avg_pool2d(grey, 2), generator_for("held-out objects")
    objects = [
        compose(first, second, generator, kind=OBJECTS[k % len(OBJECTS)])
        for k, (first, second) in enumerate(zip(small, small.roll(1, 0), strict=True))
    ]
    drawn = torch.stack([picture((96, 96), generator) for _ in range(20)])
    rows = {f"grey {sigma}": (grey, sigma) for sigma in (5, 25, 75, 255)}
    rows |= {f"complex {sigma}": (torch.stack(objects), sigma) for sigma in (25, 75)}
    return rows | {"drawn": (drawn, 25)}


@torch.no_grad()
def score(denoiser: pr.priors.Learned, x: Tensor, sigma: float) -> float:
    noise = sigma / 255 * torch.randn(x.shape, dtype=x.dtype, generator=generator_for(sigma))
    clean = torch.stack([denoiser(noisy, sigma / 255) for noisy in x + noise])
    return float(-10 * (clean - x).abs().square().mean((1, 2)).log10().mean())


@torch.no_grad()
def cost(denoiser: pr.priors.Learned) -> float:
    """The least CPU time of a call on 128×128 pixels."""
    x, times = torch.rand(128, 128, generator=generator_for("cost")), []
    for _ in range(9):
        began = time.process_time()
        denoiser(x, 0.1)
        times.append(time.process_time() - began)
    return min(times)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of pictures of one size")
    parser.add_argument("weights", type=Path, nargs="*")
    args = parser.parse_args()
    torch.set_num_threads(1)
    rows = cases(args.folder)
    print(" | ".join(["weights", *rows, "cost"]))
    for path in WEIGHTS, *args.weights:
        denoiser = pr.priors.Learned(weights=path)
        cells = [f"{score(denoiser, *row):.2f}" for row in rows.values()]
        print(" | ".join([str(path), *cells, f"{cost(denoiser) / cost(pr.priors.Learned()):.2f}"]))
