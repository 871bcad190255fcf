"""Colour photographs from their Fourier magnitudes, on the protocol of the diffusion papers.

    python benchmarks/colour.py photographs/test [--side 64] [--apart]

`recipes/photographs.py` makes the folder. A 256×256 picture in [0, 1] is padded to 384×384, and its
unitary Fourier amplitudes get Gaussian noise of σ = 0.05. A smaller `--side` keeps the low
frequencies of that problem, so σ shrinks with it. The score allows one twin for the whole picture.
"""

import argparse
import time
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor

import torchpr as pr
from torchpr.io.images import read_image
from torchpr.running.seeds import generator_for

SIDE, SIGMA = 256, 0.05


def pictures(folder: Path, side: int) -> dict[str, Tensor]:
    shrink = torch.nn.AvgPool2d(SIDE // side)
    return {path.stem: shrink(read_image(path)) for path in sorted(folder.iterdir())}


def magnitudes(x: Tensor, sigma: float, name: str) -> tuple[pr.Operator, Tensor]:
    """The operator, and the squares of its noisy amplitudes."""
    op = pr.OversampledFourier(torch.ones(x.shape[1:]), [3 * n // 2 for n in x.shape[1:]])
    amplitudes = op(x).sqrt()
    noise = sigma * torch.randn(amplitudes.shape, generator=generator_for("colour", name))
    return op, (amplitudes + noise).clamp_min(0).square()


def psnr_up_to_twin(x_hat: Tensor, x: Tensor) -> float:
    twins = x_hat, x_hat.flip(1, 2)
    return max(pr.psnr(twin, x, dim=(0, 1, 2), align=False).item() for twin in twins)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of 256×256 pictures")
    parser.add_argument("--side", type=int, default=SIDE, choices=[32, 64, 128, 256])
    parser.add_argument("--apart", action="store_true", help="solve without rgb=True")
    args = parser.parse_args()
    scores = []
    for name, x in pictures(args.folder, args.side).items():
        op, b = magnitudes(x, SIGMA * args.side / SIDE, name)
        began, used = time.perf_counter(), time.process_time()
        with torch.no_grad():
            scores.append(psnr_up_to_twin(pr.pretrained(op, rgb=not args.apart)(b), x))
        seconds = f"{time.perf_counter() - began:.0f} s, {time.process_time() - used:.0f} s of CPU"
        print(f"{name}: {scores[-1]:.2f} dB in {seconds}", flush=True)
    print(f"mean: {fmean(scores):.2f} dB")
