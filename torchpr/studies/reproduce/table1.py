"""Table 1: colour pictures from 15 masks, after 100, 125 and 150 rounds."""

import hashlib
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import torch
from matplotlib.figure import Figure
from pydantic import Field
from torch import Tensor
from torch.nn import functional

import torchpr as pr
from torchpr.functional import abs2
from torchpr.io.images import SAMPLE, read_image
from torchpr.limits import require_memory
from torchpr.studies.compare.counting import Counted, Tick
from torchpr.studies.compare.record import Record, Row, Scalar, draw_curves, group, log10
from torchpr.studies.compare.settings import Count, Several
from torchpr.studies.compare.trials import stream
from torchpr.studies.reproduce.methods import CURVES, POWER_STEPS, Constants, Reproduction, trace

QUICK = ["max_side=16"]

STANFORD = "Stanford main quad"
_STANFORD_SHA256 = "2279cef30d4a7c59d0ede29014fb58dc0c1347adb93e3a01683aa4900bab0d5e"
_STANFORD_MASKS = 15
PRINTED = {  # the paper's errors for that picture, by method and step
    ("wirtinger", 200): 0.5608,
    ("wirtinger", 250): 9.9557e-4,
    ("wirtinger", 300): 1.4987e-6,
    ("published", 200): 0.5310,
    ("published", 250): 1.4925e-4,
    ("published", 300): 3.6023e-8,
}

_FIELDS_IN_A_STEP = 10  # complex arrays of b's shape


class Config(Reproduction):
    """The settings that configs/reproduce/table1.yaml describes."""

    pictures: list[str]
    max_side: Count | None
    white: float = Field(ge=1e-6, le=1e6)
    num_masks: Count
    rounds: Several[Count]
    default_steps: Count
    start: Literal["paper", "random"]
    published: Constants
    lambda0_pixels: int | None = Field(ge=1)


class Picture(NamedTuple):
    label: str
    x: Tensor  # (channels, height, width), from 0 to `white`


def prepare(config: Config) -> Callable[[Record], None]:
    paths = [Path(name).expanduser() for name in config.pictures] or [SAMPLE]
    return partial(_measure, config, [_load(path, config) for path in paths])


def _load(path: Path, config: Config) -> Picture:
    x = read_image(path, dtype=config.dtype.to_real())
    if not x.any():
        raise ValueError(f"{path} is all black, so it has no relative error; choose another")
    original = hashlib.sha256(path.read_bytes()).hexdigest() == _STANFORD_SHA256
    if config.max_side is not None and max(x.shape[1:]) > config.max_side:
        size = [max(1, round(side * config.max_side / max(x.shape[1:]))) for side in x.shape[1:]]
        x = functional.interpolate(x[None], size, mode="bilinear", antialias=True)[0]
        original = False
    require_memory(
        _FIELDS_IN_A_STEP * config.dtype.itemsize * config.num_masks * x[0].numel(),
        f"{path}, with {config.num_masks} masks,",
        "Shrink it with --set max_side=1280.",
        config.device,
    )
    # The name is set off by a prefix, so that a spreadsheet never takes it for a formula.
    name = path.name.encode(errors="replace").decode()
    return Picture(
        STANFORD if original else f"stand-in: {name}", config.white * x.to(config.device)
    )


def _measure(config: Config, pictures: list[Picture], record: Record) -> None:
    jobs = itertools.product(enumerate(pictures, start=1), config.methods)
    for (number, (label, x)), method in record.each(jobs):
        steps = config.default_steps if method == "default" else 2 * max(config.rounds)
        tick = record.ticker(f"picture {number}, {method}", len(x) * (POWER_STEPS + steps))
        x_hat, errors, applications = _recover(config, method, x, steps, tick)
        printed = PRINTED if label == STANFORD and config.num_masks == _STANFORD_MASKS else {}
        record.picture(f"picture{number}_{method}", x_hat.real / config.white)
        record.add(
            {
                "number": number,
                "picture": label,
                "method": method,
                "step": step,
                "applications": round(applications[step], 2),
                "error": errors[step],
                "paper_error": printed.get((method, step)),
            }
            for step in range(steps + 1)
        )


def _recover(
    config: Config, method: str, x: Tensor, steps: int, tick: Tick
) -> tuple[Tensor, list[float], list[float]]:
    """The picture; and at each step its error, and the mean applications for one channel."""
    masks = pr.CodedDiffraction.random(
        x.shape[1:], config.num_masks, generator=stream(config, "masks"), dtype=x.dtype
    ).to(x.device)
    constants = config.published.model_copy()
    constants.lambda0 *= x[0].numel() / (config.lambda0_pixels or x[0].numel())
    misses, applications = torch.zeros(2, steps + 1, dtype=torch.float64)
    channels = []
    for channel in x[:, None]:  # one at a time, which bounds the memory
        counted, b, x0 = Counted(masks, tick), masks(channel), None
        if config.start == "random" and method != "default":
            x0 = torch.randn(channel.shape, dtype=config.dtype, generator=stream(config, "start"))
            x0 = x0.to(x.device) * b.mean().sqrt()  # as bright as b, since the FFT is unitary
        for now in trace(config.solver(method, counted, steps, constants), b, x0):
            x_hat = pr.align(now.estimate(), channel)
            misses[now.step] += abs2(x_hat - channel).sum().item()
            applications[now.step] += counted.applications / len(x)
        channels.append(x_hat)
    return torch.cat(channels), (misses.sqrt() / x.norm().item()).tolist(), applications.tolist()


def scalar(row: Row) -> Scalar:
    tag = f"log10_error_by_applications/picture{row['number']}"
    return tag, log10(row["error"]), round(row["applications"])


def draw(rows: list[Row], config: Config) -> Figure:
    pictures = group(rows, "number")
    columns = min(len(pictures), 3)
    lines = -(-len(pictures) // columns)
    figure = Figure(figsize=(2.5 + 4 * columns, 3.8 * lines), layout="constrained")
    for place, points in enumerate(pictures.values(), start=1):
        axes = figure.add_subplot(lines, columns, place)
        draw_curves(axes, CURVES, points, "applications", "error")
        for method, curve in group(points, "method").items():
            name, color, *_ = CURVES[method]
            if marks := [(p["applications"], p["paper_error"]) for p in curve if p["paper_error"]]:
                axes.plot(*zip(*marks, strict=True), "x", color=color, label=f"{name}, as printed")
        axes.set(yscale="log", ylim=(5e-17, 3), ylabel="relative error")
        axes.set_xlabel("applications of A and Aᴴ for each channel")
        axes.set_title(points[0]["picture"], parse_math=False)
        axes.legend(loc="lower left", bbox_to_anchor=(0.15, 0), fontsize=8)
    return figure


def summarize(rows: list[Row], config: Config) -> list[list[str]]:
    table = [["picture", "method", "steps", "applications", "error", "in the paper"]]
    listed = [2 * rounds for rounds in config.rounds]
    for row in rows:
        if row["step"] in ([config.default_steps] if row["method"] == "default" else listed):
            printed = f"{row['paper_error']:.2e}" if row["paper_error"] else ""
            figures = [str(row["step"]), f"{row['applications']:.0f}", f"{row['error']:.2e}"]
            table.append([row["picture"], CURVES[row["method"]].label, *figures, printed])
    return table
