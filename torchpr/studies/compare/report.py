"""A comparison's rows as a table, as plots and as TensorBoard scalars."""

import itertools
import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchpr.studies.compare.record import Row, Scalar, Style, draw_curves, group, log10
from torchpr.studies.compare.settings import Comparison

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLORS = ("#009e73", "#e69f00", "#0072b2", "#cc79a7", "#d55e00", "#56b4e9", "black", "grey")
_LINES = ("-", "--", ":", "-.")
_MARKERS = "osx^+vD"  # hollow, so that curves which coincide all show
_TITLES = {"success": "success", "error": "median relative error", "seconds": "seconds a trial"}
_COLUMNS = 5  # of panels, at the most


def summarize(rows: list[Row]) -> list[list[str]]:
    titles = ["success", "median error", "steps", "applications", "ms", "wrongly converged"]
    table = [["noise", "N/d", "solver", *titles]]
    for row in rows:
        place = [_noise(row["snr_db"]), f"{row['ratio']:g}", row["method"]]
        outcome = [f"{row['success']:.0%}", f"{row['error']:.1e}", str(row["steps"])]
        cost = [f"{row['applications']:.0f}", f"{1e3 * row['seconds']:.2f}"]
        table.append([*place, *outcome, *cost, str(row["wrongly_converged"])])
    return table


def scalars(row: Row) -> list[Scalar]:
    """TensorBoard's steps are whole numbers, hence per cent and microseconds."""
    level = _noise(row["snr_db"]).replace(" ", "_")
    if "max_steps" in row:
        axis, step = f"microseconds/{level}_ratio_{row['ratio']:g}", round(1e6 * row["seconds"])
    else:
        axis, step = f"ratio_in_percent/{level}", round(100 * row["ratio"])
    values = {"success": row["success"], "log10_error": log10(row["error"])}
    return [(f"{name}_by_{axis}", value, step) for name, value in values.items()]


def draw_results(rows: list[Row], config: Comparison) -> Figure:
    """Success, error and time against N/d, with a line of panels for each noise level."""
    levels = group(rows, "snr_db")
    figure = Figure(figsize=(11, 2.8 * len(levels) + 1.2), layout="constrained")
    grid = figure.subplots(len(levels), 3, squeeze=False)
    for line, (snr, points) in zip(grid, levels.items(), strict=True):
        for axes, column in zip(line, _TITLES, strict=True):
            _panel(axes, config, points, "ratio", column)
            axes.set(xlabel="N/d", title=_noise(snr))
    return _captioned(figure, config)


def draw_progress(rows: list[Row], config: Comparison) -> Figure:
    """Error and success against time, in a pair of panels for each ratio and noise level."""
    cases = group(rows, "snr_db", "ratio")
    columns = min(len(config.ratios) if len(config.ratios) > 1 else len(cases), _COLUMNS)
    lines = -(-len(cases) // columns)
    figure = Figure(figsize=(max(3.4 * columns, 8), 4.8 * lines + 1), layout="constrained")
    for index, ((snr, ratio), points) in enumerate(cases.items()):
        place = index + index // columns * columns + 1
        top = figure.add_subplot(2 * lines, columns, place, xscale="log")
        bottom = figure.add_subplot(2 * lines, columns, place + columns, sharex=top)
        _panel(top, config, points, "seconds", "error")
        _panel(bottom, config, points, "seconds", "success")
        top.set_title(f"N = {ratio:g}d, {_noise(snr)}")
        bottom.set_xlabel(_TITLES["seconds"])
    return _captioned(figure, config)


def _panel(axes: Axes, config: Comparison, rows: list[Row], x: str, y: str) -> None:
    looks = itertools.cycle(itertools.product(_LINES, _COLORS))
    styles = {
        entry.label: Style(entry.label, color, line)
        for entry, (line, color) in zip(config.solvers, looks, strict=False)
    }
    draw_curves(axes, styles, rows, x, y)
    for curve, marker in zip(axes.lines, itertools.cycle(_MARKERS)):
        curve.set(marker=marker, markersize=6, fillstyle="none")
    axes.set_ylabel(_TITLES[y])
    if y == "success":
        axes.set_ylim(-0.04, 1.04)
    elif any(0 < row[y] < math.inf for row in rows):
        axes.set_yscale("log")


def _captioned(figure: Figure, config: Comparison) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    legend = figure.legend(handles, labels, loc="outside lower center", ncols=4)
    for text in legend.get_texts():
        text.set_parse_math(False)
    shape = "×".join(map(str, config.shape))
    noise = f", {config.noise} noise" if config.snr != [None] else ""
    title = f"{config.operator}, {config.signal} signal of {shape}{noise}, {config.trials} trials"
    figure.suptitle(title, parse_math=False)
    return figure


def _noise(snr: float | None) -> str:
    return "noiseless" if snr is None else f"{snr:g} dB"
