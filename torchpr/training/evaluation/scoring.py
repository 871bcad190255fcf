"""Scoring a solver or a network on simulated frames of a folder of images."""

import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from tqdm import tqdm

import torchpr as pr
from torchpr.experiment.simulation import fit
from torchpr.io.atomic import write_text
from torchpr.io.images import write_png
from torchpr.monitor.pictures import colorize, phase_picture, tile
from torchpr.networks.check import Checked
from torchpr.running.devices import usable_device
from torchpr.running.folder import Destination, Output
from torchpr.running.messages import log
from torchpr.running.seeds import generator_for, seed_for
from torchpr.training.evaluation.methods import Choice, Method, choose
from torchpr.training.evaluation.settings import EvaluateConfig
from torchpr.training.evaluation.spread import LEVEL, Spread
from torchpr.training.image_sets import ImageSet, folder_images
from torchpr.training.models import seeded
from torchpr.training.protocol import fresh_masks, level_name

RESULTS_VERSION = 1
_SHOWN, _SHOWN_SIDE = 12, 256  # images in the picture, and the most of each


class Scores(NamedTuple):
    results: dict[str, Any]  # as in scores.json
    summary: str


def evaluate(
    folder: Path,
    config: EvaluateConfig,
    choice: Choice,
    destination: Destination,
    *,
    device_name: str = "cpu",
    progress: bool = False,
) -> Scores:
    """Score a method on each image of a folder, and write the scores and a picture."""
    device, methods = usable_device(device_name), choose(choice, config)
    images = folder_images(folder, log.info)
    for position in range(len(images.names)):  # a bad file or method stops us before any work
        picture = images.read(position)[0]
    _, op = _experiment(config, picture, generator_for(), 0, device)
    config.inside(torch.empty(op.signal_shape, device="meta"))
    with seeded(device, "check"):
        model = methods[0](op)
    if config.samples and not hasattr(model, "sample"):
        raise ValueError(f"--samples needs a method that draws them, unlike {choice.method}")
    if config.samples and isinstance(model, Checked):
        model.sampler(None)  # which refuses a design without a denoiser
    # Its settings are not in config.yaml, which could be a training run's.
    with destination.claim("evaluate", ["scores.json", "images.png", "evaluate.yaml"]) as out:
        return _evaluate(images, methods, choice, config, device, out, progress)


def _evaluate(
    images: ImageSet,
    methods: list[Method],
    choice: Choice,
    config: EvaluateConfig,
    device: torch.device,
    out: Output,
    progress: bool,
) -> Scores:
    levels = config.levels
    psnr: dict[str, list[list[float]]] = {}
    spreads: dict[str, list[list[Spread]]] = {}
    rows, began = [], time.perf_counter()
    names = tqdm(images.names, "scoring", delay=1, leave=False, disable=not progress)
    for position, name in enumerate(names):
        picture = images.read(position)[0]
        psnr[name], shown = score_image(methods, picture, name, config, device)
        if config.samples:
            spreads[name] = score_samples(methods[0], picture, name, config, device)
        if position < _SHOWN:
            rows.append([x[:_SHOWN_SIDE, :_SHOWN_SIDE].cpu().clone() for x in shown])

    means = {name: [fmean(draws) for draws in scores] for name, scores in psnr.items()}
    mean = [fmean(column) for column in zip(*means.values(), strict=True)]
    table = _table(levels, [*means.items(), ("mean", mean)])
    sampled = _mean_spread(spreads)
    if sampled:
        table += "\n\n" + _spread_table(levels, sampled, config)
    settings = {key: getattr(choice, key) for key in ("method", "steps", "noise", "views")}
    results = {
        "version": RESULTS_VERSION,
        "settings": settings | config.model_dump(mode="json", exclude={"version", "alpha"}),
        "alpha": levels,
        "mean": mean,
        "images": means,
        "draws": psnr,
    }
    if sampled:
        each = {k: [[d._asdict() for d in level] for level in v] for k, v in spreads.items()}
        results["samples"] = {"level": LEVEL, **sampled, "draws": each}
    write_text(out / "evaluate.yaml", config.to_yaml())
    write_png(out / "images.png", sheet := _sheet(rows))
    with out.board({"evaluate/scores": table}) as writer:
        writer.add_image("evaluate/images", sheet)
        for key, values in {"psnr": mean, **sampled}.items():
            for alpha, value in zip(levels, values, strict=True):
                writer.add_scalar(f"evaluate/{key}_{level_name(alpha).replace(' ', '_')}", value)
    out.write_json("scores.json", results)
    seconds = f"{time.perf_counter() - began:.1f} s"
    lines = {"time": seconds, "scores": out / "scores.json", "picture": out / "images.png"}
    return Scores(results, f"{table}\n\n{out.summary(lines)}")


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


def _draws(
    picture: Tensor, name: str, alpha: float | None, config: EvaluateConfig, device: torch.device
) -> Iterator[tuple[Tensor, pr.Operator, Tensor, tuple[Any, ...]]]:
    """The object, operator and frames of each draw, and what seeds it."""
    for draw in range(config.draws):
        # Seeded by name, so that an image's score does not depend on what else is there.
        purpose = config.seed, name, None if alpha is None else float(alpha), draw
        generator = generator_for(*purpose)
        x, op = _experiment(config, picture, generator, seed_for(name) + draw, device)
        yield x, op, config.expose(op(x), alpha, generator), purpose


@torch.no_grad()
def score_samples(
    method: Method, picture: Tensor, name: str, config: EvaluateConfig, device: torch.device
) -> list[list[Spread]]:
    """The scores of one image's samples, for each level and draw."""

    def score(x: Tensor, op: pr.Operator, b: Tensor, purpose: tuple[Any, ...]) -> Spread:
        with seeded(device, "samples", *purpose):
            model: Any = method(op)
            model = model.to(device) if isinstance(model, nn.Module) else model
            samples = model.sample(b[None], config.samples)[:, 0]
        matched = torch.stack([config.matched(each, x, op) for each in samples])
        return Spread.of(matched, config.inside(x))

    return [[score(*d) for d in _draws(picture, name, a, config, device)] for a in config.levels]


@torch.no_grad()
def score_image(
    methods: list[Method], picture: Tensor, name: str, config: EvaluateConfig, device: torch.device
) -> tuple[list[list[float]], list[Tensor]]:
    """The PSNR of one image for each level and draw; and the last object, with its estimates."""
    scores: list[list[float]] = []
    shown: list[Tensor] = []
    for alpha in config.levels:
        draws = []
        for x, op, b, purpose in _draws(picture, name, alpha, config, device):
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


def _mean_spread(spreads: dict[str, list[list[Spread]]]) -> dict[str, list[float]]:
    """Each score of the samples for each level, averaged over images and draws."""
    if not spreads:
        return {}
    means = torch.tensor(list(spreads.values()), dtype=torch.float64).mean((0, 2))
    return dict(zip(Spread._fields, means.T.tolist(), strict=True))


def _spread_table(
    levels: list[float | None], means: dict[str, list[float]], config: EvaluateConfig
) -> str:
    rows = [
        (f"coverage of {LEVEL:.0%} intervals, %", [100 * share for share in means["coverage"]]),
        ("PSNR of their mean, dB", means["mean_psnr"]),
        ("error where unsure / sure", means["error_ratio"]),
    ]
    return _table(levels, rows, f"{config.samples} samples")


def _table(
    levels: list[float | None], rows: list[tuple[str, list[float]]], title: str = "PSNR, dB"
) -> str:
    shown = [name if name.isprintable() else repr(name) for name, _ in rows]
    width = max(len(name) for name in [*shown, title])
    lines = [title.ljust(width) + "".join(level_name(a).rjust(11) for a in levels)]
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
