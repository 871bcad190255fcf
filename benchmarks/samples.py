"""How true the spread of `sample` is, how good its mean, and what it costs.

    python benchmarks/samples.py photographs/test [--side 48 --pictures 5 --photons 10 1000]

`recipes/photographs.py` makes the folder. Each picture is reduced to 128×128, of which the middle
is used. Complex objects take the five kinds of `torchpr.phantoms` in turn. Cost is the CPU time of
a sample over that of a point estimate, on one thread.
"""

import argparse
import time
import warnings
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor

import torchpr as pr
from torchpr.io.images import read_image
from torchpr.phantoms import OBJECTS
from torchpr.running.seeds import generator_for
from torchpr.training.evaluation.settings import EvaluateConfig, read_config
from torchpr.training.evaluation.spread import Spread
from torchpr.training.protocol import fresh_masks

ROWS = ["shot", "complex-masks", "ptychography", "fourier-ptychography", "holography"]
SAMPLES = 16


def configured(row: str, side: int, photons: float) -> EvaluateConfig:
    changes = {
        "shot": ["camera.photons=null"],
        "ptychography": [f"instrument.options.count={(side - 24) // 8}"],
        "fourier-ptychography": [f"frame=[{side // 2}, {side // 2}]"],
    }
    return read_config(row, [*changes.get(row, ()), f"camera.mean_photons={photons}"])


@torch.no_grad()
def trial(config: EvaluateConfig, picture: Tensor, turn: int) -> tuple[Spread, float, float]:
    """The samples' scores, the point estimate's PSNR, and the cost."""
    generator = generator_for("samples", turn)
    op = config.operator(picture.shape) if config.instrument else fresh_masks(picture, generator)
    x = config.compose(picture, generator, turn)
    b, net = config.expose(op(x), None, generator), pr.pretrained(op, real=config.real)
    began = time.process_time()
    point = net(b)
    between = time.process_time()
    samples = net.sample(b, SAMPLES, generator=generator)
    cost = (time.process_time() - between) / SAMPLES / (between - began)
    matched = torch.stack([config.matched(each, x, op) for each in samples])
    return Spread.of(matched, config.inside(x)), config.score(point, x, op)[1], cost


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of 256×256 pictures")
    parser.add_argument("--side", type=int, default=128, choices=range(48, 129, 8))
    parser.add_argument("--pictures", type=int, help="use only the first few")
    parser.add_argument("--photons", type=float, nargs="+", default=[10, 100, 1000])
    parser.add_argument("--only", nargs="+", choices=ROWS, default=ROWS)
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", pr.MisfitWarning)
    middle = slice(64 - args.side // 2, 64 + args.side // 2)
    pictures = [
        torch.nn.functional.avg_pool2d(read_image(path, grey=True), 2)[0, middle, middle]
        for path in sorted(args.folder.iterdir())[: args.pictures]
    ]
    print(f"The objects' kinds are {', '.join(OBJECTS)}, in turn.")
    print("row | photons | coverage | of each | point, dB | mean − point | error ratio | cost")
    for photons in args.photons:
        for row in args.only:
            config = configured(row, args.side, photons)
            trials = [trial(config, picture, turn) for turn, picture in enumerate(pictures)]
            spreads, points, costs = zip(*trials, strict=True)
            coverage, psnr, ratio = map(fmean, zip(*spreads, strict=True))
            each = " ".join(f"{100 * spread.coverage:.0f}" for spread in spreads)
            print(
                f"{row} | {photons:g} | {coverage:.1%} | {each} | {fmean(points):.2f} | "
                f"{psnr - fmean(points):+.2f} | {ratio:.2f} | {fmean(costs):.1f}",
                flush=True,
            )
