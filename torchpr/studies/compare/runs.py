"""Running the solvers of a comparison, and the rows that come of it."""

import itertools
from collections.abc import Callable
from typing import Any

from torch import Tensor

import torchpr as pr
from torchpr.running.imports import SOLVER_CLASSES
from torchpr.running.seeds import seeded_with
from torchpr.studies.compare.counting import Tick
from torchpr.studies.compare.record import Record, Row
from torchpr.studies.compare.scores import Answer, Score, score, solved
from torchpr.studies.compare.settings import Comparison, Entry
from torchpr.studies.compare.trials import call, draw, named

SOLVERS: dict[str, Callable[..., Any]] = {**SOLVER_CLASSES, "paper": pr.AlternatingGradient.paper}


def rehearse(config: Comparison) -> None:
    """Take one step of everything, so that bad input ends a run before it begins.

    It also keeps the costs of a first call out of the times.
    """
    first_batch = config.model_copy(update={"trials": min(config.trials, config.batch)})
    for ratio, entry in itertools.product(sorted(config.ratios, reverse=True), config.solvers):
        run(first_batch, entry, ratio, config.snr[0], max_steps=1)


def run(
    config: Comparison,
    entry: Entry,
    ratio: float,
    snr: float | None,
    *,
    max_steps: int | None = None,
    tick: Tick | None = None,
) -> Score:
    """One solver on all trials of one ratio and noise level."""
    make = named("solver", entry.name, SOLVERS)
    real = not next(draw(config.model_copy(update={"trials": 1}), ratio, None)).x.is_complex()
    options = ({"real": True} if real else {}) | entry.options

    def contender(op: pr.Operator, b: Tensor) -> dict[str, Answer]:
        return {entry.label: solved(build(op), b, tol=config.tol, max_steps=budget)}

    def build(op: pr.Operator) -> pr.Solver:
        solver = call(entry.name, make, op, **options)
        if not isinstance(solver, pr.Solver):
            raise ValueError(f"{entry.name} gave a {type(solver).__name__}, not a torchpr Solver")
        return solver.to(config.device, config.dtype.to_real())

    budget = config.max_steps if max_steps is None else max_steps
    with seeded_with(config.seed, config.device):  # for random starts and weights
        return score(contender, draw(config, ratio, snr), tick=tick)[entry.label]


def measure(config: Comparison, record: Record) -> None:
    """Record each solver's final result, and what it has after 1, 2, 4, … steps."""
    jobs = itertools.product(config.snr, config.ratios, config.solvers)
    for snr, ratio, entry in record.each(jobs):
        # Counting is about a third of a job.
        tick = record.ticker(f"{entry.label}, N = {ratio:g}d", 3 * config.trials * config.max_steps)
        applications = run(config, entry, ratio, snr, tick=tick).applications
        final, threshold = run(config, entry, ratio, snr), config.threshold(snr)
        place = {"method": entry.label, "ratio": ratio, "snr_db": snr}

        budgets = [2**k for k in range(max(int(final.steps.max()) - 1, 0).bit_length())]
        curve = {steps: run(config, entry, ratio, snr, max_steps=steps) for steps in budgets}
        curve[config.max_steps] = final
        record.add(
            (place | {"max_steps": k} | _outcome(found, threshold) for k, found in curve.items()),
            "curves",
        )
        details = {
            "steps": int(final.steps.median()),
            "applications": applications,
            "wrongly_converged": final.wrongly_converged(threshold),
            "trials": config.trials,
            "threshold": threshold,
        }
        record.add([place | _outcome(final, threshold) | details])


def _outcome(found: Score, threshold: float) -> Row:
    error = found.errors.median().item()
    return {"success": found.success(threshold), "error": error, "seconds": found.seconds}
