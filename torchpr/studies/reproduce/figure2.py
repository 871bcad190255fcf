"""Figure 2: the error at each step, for a Gaussian matrix with N = 4.5d."""

import math
from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure
from pydantic import Field

import torchpr as pr
from torchpr.studies.compare.counting import Counted
from torchpr.studies.compare.record import Record, Row, Scalar, draw_curves, group, log10
from torchpr.studies.compare.settings import Count
from torchpr.studies.reproduce.methods import CURVES, POWER_STEPS, Constants, Reproduction, trace
from torchpr.studies.reproduce.synthetic import Signal, draw_trials, require_room

QUICK = ["trials=1", "steps=600", "default_steps=60", "ratio=8"]

_POINTS = 250  # on a curve, about
_LEVELS = (1e-5, 1e-10, 1e-14)


class Config(Reproduction):
    """The settings that configs/reproduce/figure2.yaml describes."""

    d: Count = Field(ge=8)
    ratio: float = Field(ge=1, le=1000)
    signal: Signal
    trials: Count
    steps: Count
    default_steps: Count
    published: Constants


def prepare(config: Config) -> Callable[[Record], None]:
    require_room(config, config.d, config.ratio, trials=config.trials, matrices=config.trials)
    return partial(_measure, config)


def _measure(config: Config, record: Record) -> None:
    trials = range(config.trials)
    op, x = draw_trials(config, "gaussian", config.signal, config.d, config.ratio, trials)
    for method in record.each(config.methods):
        steps = config.default_steps if method == "default" else config.steps
        counted = Counted(op, record.ticker(method, config.trials * (POWER_STEPS + steps)))
        rows = []
        for now in trace(config.solver(method, counted, steps, config.published), op(x)):
            if now.step % max(1, steps // _POINTS) and now.step != steps:
                continue
            for name, x_hat in now.readings(method).items():
                errors = pr.relative_error(x_hat, x).nan_to_num(math.inf, math.inf)
                rows.append(
                    {
                        "method": name,
                        "step": now.step,
                        "applications": counted.applications / config.trials,
                        "error": errors.median().item(),
                        "best": errors.min().item(),
                        "worst": errors.max().item(),
                    }
                )
        record.add(rows)


def scalar(row: Row) -> Scalar:
    return "log10_error_by_applications", log10(row["error"]), round(row["applications"])


def draw(rows: list[Row], config: Config) -> Figure:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    draw_curves(axes, CURVES, rows, "applications", "error")
    for method, points in group(rows, "method").items():
        at, low, high = ([p[key] for p in points] for key in ("applications", "best", "worst"))
        axes.fill_between(at, low, high, color=CURVES[method].color, alpha=0.15, linewidth=0)
    axes.axhline(1e-15, color="grey", linewidth=1, label="the paper's 1e-15")
    axes.set(yscale="log", ylim=(5e-17, 3), ylabel="relative error")
    axes.set_xlabel("applications of A and Aᴴ, the start included")
    axes.set_title(
        f"d = {config.d}, N = {config.ratio:g}d: median and range of {config.trials} trials"
    )
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def summarize(rows: list[Row], config: Config) -> list[list[str]]:
    table = [["median error", *(f"applications to {level:g}" for level in _LEVELS), "at the end"]]
    for method, points in group(rows, "method").items():
        reached = [
            next(
                (f"{point['applications']:.0f}" for point in points if point["error"] < level), "-"
            )
            for level in _LEVELS
        ]
        table.append([CURVES[method].label, *reached, f"{points[-1]['error']:.1e}"])
    return table
