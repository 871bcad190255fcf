"""The error against the noise level, beside the Cramér–Rao bound."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Annotated, Literal

import torch
from matplotlib.figure import Figure
from pydantic import Field
from torch import Tensor

import torchpr as pr
from torchpr.studies.compare.record import Record, Row, Scalar, draw_curves, group, log10
from torchpr.studies.compare.scores import Trials, score
from torchpr.studies.compare.settings import Count, Several
from torchpr.studies.compare.trials import add_noise, stream
from torchpr.studies.reproduce.methods import CURVES, POWER_STEPS, Constants, Reproduction
from torchpr.studies.reproduce.synthetic import draw_trials, require_room

QUICK = ["trials=6", "steps=600", "snr=[50]"]


class Config(Reproduction):
    """The settings that configs/reproduce/noise.yaml describes."""

    d: Count = Field(ge=8)
    ratio: float = Field(gt=2, le=1000)
    trials: Count
    steps: Count
    noises: Several[Literal["shot", "gaussian"]]
    snr: Several[Annotated[int, Field(ge=-20, le=140)]]
    published: Constants


def prepare(config: Config) -> Callable[[Record], None]:
    require_room(config, config.d, config.ratio, trials=config.trials, matrices=2)
    return partial(_measure, config)


def cramer_rao(matrix: Tensor, x: Tensor, variance: Tensor) -> Tensor:
    """The least E‖x̂ − x‖² of an unbiased estimate of one complex x, up to its global phase.

    The Fisher information of the real and imaginary parts is Jᵀ diag(1/variance) J, with J the
    Jacobian of |Ax|², for Gaussian noise and for Poisson noise alike. It is singular along ix,
    so the bound is the trace of its inverse on the other directions.
    """
    rows = 2 * (matrix @ x).conj()[:, None] * matrix
    jacobian = torch.cat([rows.real, -rows.imag], dim=1)
    information = jacobian.T @ (jacobian / variance[:, None])
    return torch.linalg.eigvalsh(information)[1:].reciprocal().sum()


def _measure(config: Config, record: Record) -> None:
    exact = config.model_copy(update={"precision": "double", "device": "cpu"})
    trials = range(config.trials)
    op, x = draw_trials(exact, "gaussian", "gaussian", config.d, config.ratio, trials, shared=True)
    assert isinstance(op, pr.DenseMatrix)
    matrix, clean = op.matrix(), op(x)
    op = pr.DenseMatrix(matrix.to(config.device, config.dtype))
    methods = [*config.methods, *(["matched"] if "default" in config.methods else [])]

    for noise, snr in record.each(itertools.product(config.noises, config.snr)):
        tick = record.ticker(f"{noise} noise, {snr} dB", 2 * len(x) * (POWER_STEPS + config.steps))
        b, variance = add_noise(clean, noise, snr, stream(config, "noise", noise, snr))
        b = b.to(config.device, config.dtype.to_real())
        bounds = torch.stack(list(map(partial(cramer_rao, matrix), x, variance)))
        errors = {"bound": bounds.sqrt() / x.norm(dim=1)}
        applications = {}
        for method in methods:
            options = {"noise": noise} if method == "matched" else {}
            contender = config.contender(method, config.steps, config.published, **options)
            found = score(contender, [Trials(op, x, b)], tick=tick)[method]
            errors[method], applications[method] = found.errors, found.applications
        decibels = {name: 10 * log10(e.square().mean().item()) for name, e in errors.items()}
        record.add(
            {
                "noise": noise,
                "snr_db": snr,
                "method": name,
                "error_db": level,
                "above_bound_db": level - decibels["bound"],
                "applications": applications.get(name),
            }
            for name, level in decibels.items()
        )


def scalar(row: Row) -> Scalar:
    return f"error_by_snr_in_dB/{row['noise']}", row["error_db"], row["snr_db"]


def draw(rows: list[Row], config: Config) -> Figure:
    noises = group(rows, "noise")
    figure = Figure(figsize=(11, 3 * len(noises) + 0.8), layout="constrained")
    grid = figure.subplots(len(noises), 3, squeeze=False, sharex=True)
    for (error, excess, work), (noise, points) in zip(grid, noises.items(), strict=True):
        draw_curves(error, CURVES, points, "snr_db", "error_db", marker="o")
        draw_curves(excess, CURVES, points, "snr_db", "above_bound_db", marker="o")
        runs = [point for point in points if point["method"] != "bound"]
        draw_curves(work, CURVES, runs, "snr_db", "applications", marker="o")
        error.set_ylabel(f"{noise.capitalize()} noise\nmean squared relative error (dB)")
        excess.set_ylabel("above the bound (dB)")
        work.set(ylabel="mean applications of A and Aᴴ", yscale="log")
    for axes in grid[-1]:
        axes.set_xlabel("signal-to-noise ratio of b (dB)")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.suptitle(
        f"Gaussian matrix, d = {config.d}, N = {config.ratio:g}d, {config.trials} trials"
    )
    return figure


def summarize(rows: list[Row], config: Config) -> list[list[str]]:
    header = [CURVES[method].label for method in group(rows, "method")]
    table = [["dB (applications)", *header]]
    for (noise, snr), (bound, *runs) in group(rows, "noise", "snr_db").items():
        cells = [f"{run['above_bound_db']:+.2f} ({run['applications']:.0f})" for run in runs]
        table.append([f"{noise} noise, {snr} dB", f"{bound['error_db']:.1f}", *cells])
    return table
