"""`torchpr evaluate`: score a solver or a network on a folder of images, by the prDeep protocol."""

import argparse
import math
import time
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Any, get_args

import torch
from torch import Tensor, nn
from tqdm import tqdm

import torchpr as pr
from torchpr.commands.config import suggest
from torchpr.commands.image_sets import folder_images
from torchpr.commands.options import usable_device
from torchpr.commands.output import Output, add_output_options
from torchpr.commands.protocol import fresh_masks, trial
from torchpr.commands.seeds import generator_for
from torchpr.commands.train.checkpoints import WEIGHTS
from torchpr.io.images import write_png
from torchpr.monitor.pictures import colorize, tile
from torchpr.networks.designs import solver_of
from torchpr.problem.noise_models import Noise

RESULTS_VERSION = 1
_SHOWN, _SHOWN_SIDE = 12, 256  # images in the picture, and the most of each

Method = Callable[[pr.CodedDiffraction], nn.Module]
_SOLVERS = {
    name.lower(): kind
    for name, kind in vars(pr).items()
    if isinstance(kind, type) and issubclass(kind, pr.Solver) and kind is not pr.Solver
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="images; colour is turned to grey")
    add(
        "--method",
        default="pretrained",
        help="pretrained (the default), a training run's folder or .npz file, or a solver: "
        + ", ".join(kind.__name__ for kind in _SOLVERS.values()),
    )
    add("--alpha", type=float, nargs="+", default=[9, 27, 81], help="noise (default: 9 27 81)")
    add("--draws", type=int, default=5, help="of masks and noise, for each image (default: 5)")
    add("--masks", type=int, default=4, help="how many (default: 4)")
    add("--kind", choices=["phase", "octanary"], default="phase", help="of masks (default: phase)")
    add("--steps", type=int, help="of a solver (default: its own)")
    add("--noise", choices=get_args(Noise), help="AlternatingGradient's model (default: shot)")
    add("--views", type=int, help="flips and turns that a network averages, 1 to 8")
    add("--seed", type=int, default=0, help="of the draws (default: 0)")
    add("--device", default="cpu", help="such as cuda (default: cpu)")
    add_output_options(parser)


def run(args: argparse.Namespace) -> None:
    alphas = list(dict.fromkeys(args.alpha))
    if not all(0 <= alpha < math.inf for alpha in alphas):
        raise ValueError("--alpha takes finite numbers that are not negative")
    if min(args.draws, args.masks) < 1:
        raise ValueError("--draws and --masks must be at least 1")
    device, method = usable_device(args.device), _method(args)
    images = folder_images(args.folder, print)
    for position in range(len(images.names)):  # a bad file or method stops us before any work
        x = images.read(position)[0]
    method(fresh_masks(x, generator_for(), args.masks, args.kind))
    out = Output.create(args, "evaluate")

    psnr: dict[str, list[list[float]]] = {}
    rows, began = [], time.perf_counter()
    for position, name in enumerate(tqdm(images.names, "scoring", delay=1, leave=False)):
        x = images.read(position)[0].to(device)
        psnr[name], estimates = _score(method, x, name, alphas, args)
        if position < _SHOWN:
            rows.append(
                [each[:_SHOWN_SIDE, :_SHOWN_SIDE].cpu().clone() for each in (x, *estimates)]
            )

    means = {name: [fmean(draws) for draws in scores] for name, scores in psnr.items()}
    mean = [fmean(column) for column in zip(*means.values(), strict=True)]
    table = _table(alphas, [*means.items(), ("mean", mean)])
    settings = ("method", "draws", "masks", "kind", "steps", "noise", "views", "seed")
    results = {
        "version": RESULTS_VERSION,
        "settings": {key: getattr(args, key) for key in settings},
        "alpha": alphas,
        "mean": mean,
        "images": means,
        "draws": psnr,
    }
    out.write_json("scores.json", results)
    write_png(out / "images.png", sheet := _sheet(rows))
    with out.board({"evaluate/scores": table}) as writer:
        writer.add_image("evaluate/images", sheet)
        for alpha, value in zip(alphas, mean, strict=True):
            writer.add_scalar(f"evaluate/psnr_alpha_{alpha:g}", value)
    seconds = f"{time.perf_counter() - began:.1f} s"
    lines = {"time": seconds, "scores": out / "scores.json", "picture": out / "images.png"}
    print(f"{table}\n\n{out.summary(lines)}")


def _method(args: argparse.Namespace) -> Method:
    """How to build the chosen method for a set of masks."""
    name, path = args.method.lower(), Path(args.method).expanduser()

    def options(*allowed: str) -> dict[str, Any]:
        given = {k: v for k in ("steps", "noise", "views") if (v := getattr(args, k)) is not None}
        if extra := sorted(set(given) - set(allowed)):
            raise ValueError(f"--{extra[0]} does not apply to {args.method}; leave it out")
        return given

    if name in _SOLVERS:
        kind: Any = _SOLVERS[name]
        tuned = kind is pr.AlternatingGradient
        chosen = {"noise": "shot"} | options("steps", "noise") if tuned else options("steps")
        return lambda op: kind(op, real=True, start="flat", **chosen)
    if name != "pretrained" and not path.exists():
        known = suggest(name, ["pretrained", *_SOLVERS])
        raise ValueError(f"--method {args.method} is neither a file nor a method; {known}")
    weights = None if name == "pretrained" else path / WEIGHTS if path.is_dir() else path
    networks: list[nn.Module] = []

    def with_masks(op: pr.CodedDiffraction) -> nn.Module:
        if not networks:
            networks.append(pr.pretrained(op, weights=weights, **options("views")))
        solver_of(networks[0]).op = op
        return networks[0].to(op.masks().device)

    return with_masks


def _score(
    method: Method, x: Tensor, name: str, alphas: list[float], args: argparse.Namespace
) -> tuple[list[list[float]], list[Tensor]]:
    """The PSNR of one image for each α and draw, and its last estimate for each α."""
    scores, estimates = [], []
    for alpha in alphas:
        draws = []
        for draw in range(args.draws):
            # Seeded by name, so that an image's score does not depend on what else is there.
            generator = generator_for(args.seed, name, float(alpha), draw)
            op = fresh_masks(x, generator, args.masks, args.kind)
            x_hat, psnr = trial(method(op), op, x, alpha, generator)
            draws.append(min(psnr, 200.0))  # an exact result would be infinite
        scores.append(draws)
        estimates.append(x_hat)
    return scores, estimates


def _table(alphas: list[float], rows: list[tuple[str, list[float]]]) -> str:
    shown = [name if name.isprintable() else repr(name) for name, _ in rows]
    width = max(len(name) for name in [*shown, "PSNR, dB"])
    lines = ["PSNR, dB".ljust(width) + "".join(f"alpha {a:g}".rjust(11) for a in alphas)]
    for name, (_, values) in zip(shown, rows, strict=True):
        lines.append(name.ljust(width) + "".join(f"{value:11.2f}" for value in values))
    return "\n".join(lines)


def _sheet(rows: list[list[Tensor]]) -> Tensor:
    """One column for each image: the truth, then its estimate at each α."""
    height, width = (max(row[0].shape[axis] for row in rows) for axis in (0, 1))
    sheet = torch.ones(len(rows[0]), len(rows), height, width)
    for column, row in enumerate(rows):
        sheet[:, column, : row[0].shape[0], : row[0].shape[1]] = torch.stack(row)
    return tile(colorize(sheet.flatten(0, 1)), columns=len(rows))
