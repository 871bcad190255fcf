"""The appendix: what one exact step gains, alternating against Wirtinger flow, for real data.

At x = y and λ = 0 both objectives are G(x) = (1/N) Σ rₙ², with r = u² − b and u = Ax, and both
methods move along p = −Aᵀ(ru). With w = Ap, a move of length t gives

    E(x + tp, x) = (1/N) Σ (r + t·uw)²             G(x + tp) = (1/N) Σ (r + 2t·uw + t²w²)²
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Annotated

import numpy as np
import torch
from matplotlib.figure import Figure
from pydantic import Field
from torch import Tensor

import torchpr as pr
from torchpr.studies.compare.counting import Counted
from torchpr.studies.compare.record import Record, Row, Scalar, draw_curves, group, log10
from torchpr.studies.compare.settings import Count, Several
from torchpr.studies.compare.trials import stream
from torchpr.studies.reproduce.methods import CURVES, POWER_STEPS, Constants, Reproduction, trace
from torchpr.studies.reproduce.synthetic import require_room

QUICK = ["trials=4", "steps=200", "distances=[0.001, 0.1, 10]"]


class Config(Reproduction):
    """The settings that configs/reproduce/appendix.yaml describes."""

    d: Count
    ratio: float = Field(ge=1, le=1000)
    trials: Count
    distances: Several[Annotated[float, Field(ge=1e-10, le=1e6)]]
    steps: Count
    default_steps: Count
    published: Constants


def prepare(config: Config) -> Callable[[Record], None]:
    require_room(config, config.d, config.ratio, trials=config.trials, matrices=1)
    return partial(_measure, config)


def decrease_ratios(matrix: Tensor, b: Tensor, x: Tensor) -> dict[str, Tensor]:
    """The fall of E in an exact step over the fall of G, for each item, reckoned in three ways.

    "exact" minimises G along the line. "taylor" minimises its second-order model. "appendix"
    does so with the paper's Hessian, which has 3u² where the true one has 3u² − b.
    """
    u = x @ matrix.T
    r = u * u - b
    w = -(r * u) @ matrix @ matrix.T
    slope, curvature = (r * u * w).mean(-1), (u * w).square().mean(-1)
    fall_of_e = slope**2 / curvature
    # G(x + tp) − G(x) = c₁t + c₂t² + c₃t³ + c₄t⁴
    c1, c2 = 4 * slope, (2 * (3 * u * u - b) * w * w).mean(-1)
    c3, c4 = 4 * (u * w**3).mean(-1), (w**4).mean(-1)
    quartics = torch.stack([c4, c3, c2, c1, torch.zeros_like(c1)], dim=-1).numpy()
    # The minimum is at a real root of the derivative; other real points can only lie higher.
    falls = [-np.polyval(c, np.roots(np.polyder(c)).real).min() for c in quartics]
    return {
        "exact": fall_of_e / torch.tensor(falls),
        "taylor": fall_of_e / (c1**2 / (4 * c2)),
        "appendix": fall_of_e / (c1**2 / (4 * 6 * curvature)),
    }


def _measure(config: Config, record: Record) -> None:
    normal = partial(torch.randn, dtype=torch.float64, generator=stream(config, "appendix"))
    matrix = normal(round(config.ratio * config.d), config.d)
    x = math.sqrt(config.d / 4) * normal(config.trials, config.d)  # as large as the paper's
    away = normal(config.trials, config.d)
    away *= x.norm(dim=1, keepdim=True) / away.norm(dim=1, keepdim=True)
    b = (x @ matrix.T).square()
    for distance in config.distances:
        record.add(
            {"part": "one_step", "method": way, "distance": distance, "ratio": r.median().item()}
            for way, r in decrease_ratios(matrix, b, x + distance * away).items()
        )

    matrix, b = (t.to(config.device, config.dtype.to_real()) for t in (matrix, b))
    op = pr.DenseMatrix(matrix)
    for method in record.each(config.methods):
        steps = config.default_steps if method == "default" else config.steps
        counted = Counted(op, record.ticker(method, config.trials * (POWER_STEPS + steps)))
        rows = []
        for now in trace(config.solver(method, counted, steps, config.published, real=True), b):
            objective = (op(now.estimate()) - b).square().sum(1) / b.square().sum(1)
            rows.append(
                {
                    "part": "run",
                    "method": method,
                    "applications": counted.applications / config.trials,
                    "objective": objective.nan_to_num(math.inf, math.inf).median().item(),
                }
            )
        record.add(rows)


def scalar(row: Row) -> Scalar:
    if row["part"] == "one_step":
        return "ratio_by_closeness_in_dB", row["ratio"], round(-20 * log10(row["distance"]))
    return "log10_objective_by_applications", log10(row["objective"]), round(row["applications"])


def draw(rows: list[Row], config: Config) -> Figure:
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    parts = group(rows, "part")
    draw_curves(left, CURVES, parts["one_step"], "distance", "ratio", marker="o")
    left.set(xscale="log", ylim=(0, 2), title="One exact step")
    left.set(xlabel="relative distance from the solution", ylabel="fall of E / fall of G")
    draw_curves(right, CURVES, parts["run"], "applications", "objective")
    right.set(yscale="log", ylim=(1e-32, 10), title="Whole runs")
    right.set(xlabel="applications of A and Aᴴ, the start included", ylabel="G(x)/G(0)")
    left.legend(loc="lower left")
    right.legend(loc="upper right")
    figure.suptitle(f"Real data, d = {config.d}, N = {config.ratio:g}d: medians of {config.trials}")
    return figure


def summarize(rows: list[Row], config: Config) -> list[list[str]]:
    parts = group(rows, "part")
    ways = [CURVES[way].label for way in group(parts["one_step"], "method")]
    table = [["fall of E / fall of G", *ways]]
    for distance, points in group(parts["one_step"], "distance").items():
        table.append([f"at distance {distance:g}", *(f"{point['ratio']:.3f}" for point in points)])
    table += [[""] * 4, ["whole runs", "applications to 1e-20", "G(x)/G(0) at the end", ""]]
    for method, points in group(parts["run"], "method").items():
        reached = (f"{point['applications']:.0f}" for point in points if point["objective"] < 1e-20)
        table.append(
            [CURVES[method].label, next(reached, "-"), f"{points[-1]['objective']:.1e}", ""]
        )
    return table
