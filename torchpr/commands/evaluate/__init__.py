"""`torchpr evaluate`: score a solver or a network on simulated frames of a folder of images."""

import argparse
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from statistics import fmean
from typing import get_args

import torch
from torch import Tensor, nn
from tqdm import tqdm

import torchpr as pr
from torchpr.commands.options import add_override_option
from torchpr.commands.output import add_output_options
from torchpr.experiment.simulation import fit
from torchpr.io.atomic import write_text
from torchpr.io.images import write_png
from torchpr.monitor.pictures import colorize, phase_picture, tile
from torchpr.problem.noise_models import Noise
from torchpr.running.config import shipped_configs
from torchpr.running.devices import usable_device
from torchpr.running.folder import Output
from torchpr.running.seeds import generator_for, seed_for
from torchpr.training.evaluation.methods import SOLVERS, Method, choose
from torchpr.training.evaluation.settings import FOLDER, EvaluateConfig, read_config
from torchpr.training.image_sets import folder_images
from torchpr.training.models import seeded
from torchpr.training.protocol import fresh_masks, level_name

RESULTS_VERSION = 1
_SHOWN, _SHOWN_SIDE = 12, 256  # images in the picture, and the most of each


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="images; colour is turned to grey")
    add(
        "--method",
        default="pretrained",
        help="pretrained (the default), a training run's folder or .npz file, file.py:Model, "
        "the baselines tv and hio, or a solver: "
        + ", ".join(kind.__name__ for kind in SOLVERS.values()),
    )
    add("--weights", type=Path, metavar="RUN", help="of your own model, from `torchpr train`")
    add(
        "--config",
        metavar="FILE",
        help="YAML with the instrument, object and camera, a training run's config.yaml, or one "
        f"of: {', '.join(shipped_configs(FOLDER))} (default: the prDeep benchmark)",
    )
    add("--alpha", type=float, nargs="+", help="noise (default: 9 27 81)")
    add("--draws", type=int, help="of masks and noise, for each image (default: 5)")
    add("--masks", type=int, help="how many (default: 4)")
    add("--kind", choices=["phase", "octanary"], help="of masks (default: phase)")
    add("--steps", type=int, help="of a solver (default: its own)")
    add(
        "--noise",
        choices=[*get_args(Noise), "camera"],
        help="a solver's model; camera is fitted to b (default: shot for AlternatingGradient)",
    )
    add("--views", type=int, help="flips and turns that a network averages, 1 to 8")
    add("--seed", type=int, help="of the draws (default: 0)")
    add("--device", default="cpu", help="such as cuda (default: cpu)")
    add_override_option(parser)
    add_output_options(parser)


def run(args: argparse.Namespace) -> None:
    config, device = read_config(args), usable_device(args.device)
    methods, levels = choose(args, config), config.levels
    images = folder_images(args.folder, print)
    for position in range(len(images.names)):  # a bad file or method stops us before any work
        picture = images.read(position)[0]
    _, op = _experiment(config, picture, generator_for(), 0, device)
    config.inside(torch.empty(op.signal_shape, device="meta"))
    with seeded(device, "check"):
        methods[0](op)
    out = Output.create(args, "evaluate")

    psnr: dict[str, list[list[float]]] = {}
    rows, began = [], time.perf_counter()
    for position, name in enumerate(tqdm(images.names, "scoring", delay=1, leave=False)):
        psnr[name], shown = _score(methods, images.read(position)[0], name, config, device)
        if position < _SHOWN:
            rows.append([x[:_SHOWN_SIDE, :_SHOWN_SIDE].cpu().clone() for x in shown])

    means = {name: [fmean(draws) for draws in scores] for name, scores in psnr.items()}
    mean = [fmean(column) for column in zip(*means.values(), strict=True)]
    table = _table(levels, [*means.items(), ("mean", mean)])
    settings = {key: getattr(args, key) for key in ("method", "steps", "noise", "views")}
    results = {
        "version": RESULTS_VERSION,
        "settings": settings | config.model_dump(mode="json", exclude={"version", "alpha"}),
        "alpha": levels,
        "mean": mean,
        "images": means,
        "draws": psnr,
    }
    write_text(out / "evaluate.yaml", config.to_yaml())  # config.yaml could be a training run's
    out.write_json("scores.json", results)
    write_png(out / "images.png", sheet := _sheet(rows))
    with out.board({"evaluate/scores": table}) as writer:
        writer.add_image("evaluate/images", sheet)
        for alpha, value in zip(levels, mean, strict=True):
            writer.add_scalar(f"evaluate/psnr_{level_name(alpha).replace(' ', '_')}", value)
    seconds = f"{time.perf_counter() - began:.1f} s"
    lines = {"time": seconds, "scores": out / "scores.json", "picture": out / "images.png"}
    print(f"{table}\n\n{out.summary(lines)}")


def _experiment(
    config: EvaluateConfig,
    picture: Tensor,
    generator: torch.Generator,
    turn: int,
    device: torch.device,
) -> tuple[Tensor, pr.Operator]:
    """The object that a picture stands for, and the instrument or fresh masks that measure it."""
    if config.instrument:
        op = config.operator((picture.shape[0], picture.shape[1]))
        picture = fit(picture, op.signal_shape)
    else:
        op = fresh_masks(picture, generator, config.masks, config.kind)
    return config.compose(picture, generator, turn).to(device), op.to(device)


@torch.no_grad()
def _score(
    methods: list[Method], picture: Tensor, name: str, config: EvaluateConfig, device: torch.device
) -> tuple[list[list[float]], list[Tensor]]:
    """The PSNR of one image for each level and draw; and the last object, with its estimates."""
    scores: list[list[float]] = []
    shown: list[Tensor] = []
    for alpha in config.levels:
        draws = []
        for draw in range(config.draws):
            # Seeded by name, so that an image's score does not depend on what else is there.
            purpose = config.seed, name, None if alpha is None else float(alpha), draw
            generator = generator_for(*purpose)
            x, op = _experiment(config, picture, generator, seed_for(name) + draw, device)
            b = config.expose(op(x), alpha, generator)
            with seeded(device, "method", *purpose):
                x_hat, psnr = _best(methods, op, b, partial(config.score, x=x, op=op))
            draws.append(min(psnr, 200.0))  # an exact result would be infinite
        scores.append(draws)
        shown += [config.inside(x), x_hat] if x.is_complex() or not shown else [x_hat]
    return scores, shown


def _best(
    variants: list[Method],
    op: pr.Operator,
    b: Tensor,
    score: Callable[[Tensor], tuple[Tensor, float]],
) -> tuple[Tensor, float]:
    """The best result of variants in order of strength: of every third, then of its neighbours."""
    result = cache(lambda k: score(_recover(variants[k], op, b)))
    every = range(len(variants))
    rough = max(every[1::3] or every, key=lambda k: result(k)[1])
    return max(map(result, every[max(rough - 1, 0) : rough + 2]), key=lambda each: each[1])


def _recover(method: Method, op: pr.Operator, b: Tensor) -> Tensor:
    model = method(op)
    return (model.to(b.device) if isinstance(model, nn.Module) else model)(b[None])[0]


def _table(levels: list[float | None], rows: list[tuple[str, list[float]]]) -> str:
    shown = [name if name.isprintable() else repr(name) for name, _ in rows]
    width = max(len(name) for name in [*shown, "PSNR, dB"])
    lines = ["PSNR, dB".ljust(width) + "".join(level_name(a).rjust(11) for a in levels)]
    for name, (_, values) in zip(shown, rows, strict=True):
        lines.append(name.ljust(width) + "".join(f"{value:11.2f}" for value in values))
    return "\n".join(lines)


def _sheet(rows: list[list[Tensor]]) -> Tensor:
    """One column for each image: the truth, then its estimates. Phases lie below magnitudes."""
    height, width = (max(row[0].shape[axis] for row in rows) for axis in (0, 1))
    sheet = torch.ones(len(rows[0]), len(rows), height, width, dtype=rows[0][0].dtype)
    for column, row in enumerate(rows):
        sheet[:, column, : row[0].shape[0], : row[0].shape[1]] = torch.stack(row)
    x = sheet.flatten(0, 1)
    return tile(
        torch.cat([colorize(x.abs()), phase_picture(x)]) if x.is_complex() else colorize(x),
        columns=len(rows),
    )
