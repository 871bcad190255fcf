"""Figure 1: how often each method succeeds, against the number of measurements."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated

from matplotlib.figure import Figure
from pydantic import Field

from torchpr.running.config import Settings
from torchpr.studies.compare.record import Record, Row, Scalar, draw_curves, group
from torchpr.studies.compare.scores import Trials, score
from torchpr.studies.compare.settings import Count, Several
from torchpr.studies.compare.trials import batches
from torchpr.studies.reproduce.methods import CURVES, POWER_STEPS, Constants, Reproduction
from torchpr.studies.reproduce.synthetic import (
    MODELS,
    SIGNALS,
    Model,
    Signal,
    draw_trials,
    require_room,
)

QUICK = ["trials=4", "steps=600", "gaussian.ratios=[8]", "masks.ratios=[10]"]
THRESHOLDS = {"gaussian": 4.3, "masks": 6}  # the N/d at which the paper finds "almost 100%"


class Gaussian(Settings):
    ratios: Several[Annotated[float, Field(ge=1, le=1000)]]
    batch: Count
    shared: bool
    gaussian: Constants
    lowpass: Constants


class Masks(Gaussian):
    ratios: Several[Annotated[int, Field(ge=1, le=1000)]]  # type: ignore[assignment]


class Config(Reproduction):
    """The settings that configs/reproduce/figure1.yaml describes."""

    d: Count = Field(ge=8)
    trials: Count
    steps: Count
    success: float = Field(gt=0)
    models: Several[Model]
    signals: Several[Signal]
    gaussian: Gaussian
    masks: Masks


def prepare(config: Config) -> Callable[[Record], None]:
    for model in config.models:
        settings = getattr(config, model)
        batch = min(settings.batch, config.trials)
        matrices = 0 if model == "masks" else 1 if settings.shared else batch
        require_room(config, config.d, max(settings.ratios), trials=batch, matrices=matrices)
    return partial(_measure, config)


def _measure(config: Config, record: Record) -> None:
    jobs = [
        (model, kind, ratio, method)
        for model, kind in itertools.product(config.models, config.signals)
        for ratio, method in itertools.product(getattr(config, model).ratios, config.methods)
    ]
    for model, kind, ratio, method in record.each(jobs):
        settings = getattr(config, model)
        label = f"{MODELS[model]}, {SIGNALS[kind]}, N = {ratio:g}d, {method}"
        tick = record.ticker(label, config.trials * (POWER_STEPS + config.steps))
        contender = config.contender(method, config.steps, getattr(settings, kind))
        scores = score(contender, _trials(config, model, kind, ratio), tick=tick)
        record.add(
            {
                "model": model,
                "signal": kind,
                "ratio": ratio,
                "measurements": round(ratio * config.d),
                "method": name,
                "trials": config.trials,
                "success": found.success(config.success),
                "applications": found.applications,
            }
            for name, found in scores.items()
        )


def _trials(config: Config, model: Model, kind: Signal, ratio: float) -> Iterator[Trials]:
    settings = getattr(config, model)
    for numbers in batches(config.trials, settings.batch):
        op, x = draw_trials(config, model, kind, config.d, ratio, numbers, shared=settings.shared)
        yield Trials(op, x, op(x))


def scalar(row: Row) -> Scalar:
    return f"success_by_N/{row['model']}_{row['signal']}", row["success"], row["measurements"]


def draw(rows: list[Row], config: Config) -> Figure:
    panels = group(rows, "model", "signal")
    figure = Figure(figsize=(max(3 * len(panels), 10), 5.4), layout="constrained")
    grid = figure.subplots(2, len(panels), squeeze=False, sharex="col", sharey="row")
    for (top, bottom), ((model, kind), points) in zip(grid.T, panels.items(), strict=True):
        draw_curves(top, CURVES, points, "ratio", "success", marker="o")
        runs = [point for point in points if point["method"] != "plain_mean"]
        draw_curves(bottom, CURVES, runs, "ratio", "applications", marker="o")
        top.axvline(THRESHOLDS[model], color="grey", linewidth=1, label="the paper's threshold")
        top.set_title(f"{MODELS[model]}, {SIGNALS[kind]}", fontsize=10)
        top.set_ylim(-0.04, 1.04)
        bottom.set(xlabel="N/d", yscale="log")
    grid[0, 0].set_ylabel(f"share with error < {config.success:g}")
    grid[1, 0].set_ylabel("mean applications of A and Aᴴ")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.suptitle(f"d = {config.d}, {config.trials} trials, at most {config.steps} steps")
    return figure


def summarize(rows: list[Row], config: Config) -> list[list[str]]:
    header = [CURVES[method].label for method in group(rows, "method")]
    table = [["success (applications)", "N/d", *header]]
    for (model, kind, ratio), points in group(rows, "model", "signal", "ratio").items():
        cells = [f"{point['success']:.0%} ({point['applications']:.0f})" for point in points]
        table.append([f"{MODELS[model]}, {SIGNALS[kind]}", f"{ratio:g}", *cells])
    return table
