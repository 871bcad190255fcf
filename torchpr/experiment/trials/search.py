"""The best of some trial values, and the words in which a finding is reported."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torchpr.running.messages import log

MARGIN = 0.02  # scores that differ by a smaller share are a draw: short fits scatter by about this
_HALVINGS = 3  # of the spacing of the first values


class Minimum(NamedTuple):
    value: float
    low: float  # the trial values that draw with it reach from here
    high: float  # to here
    clear: bool  # and those at both ends lose


def minimum(
    score: Callable[[float], float],
    values: Sequence[float],
    halvings: int = _HALVINGS,
    further: Sequence[float] = (),
) -> Minimum:
    """Try `values`, and then ever closer on both sides of the best.

    If none beats the one at an end, the search goes on to the `further` values on that side.
    """
    scores = {value: score(value) for value in values}
    least = min(scores.values())
    for end, side in ((min(values), -1), (max(values), 1)):
        if draw(scores[end], least):
            scores |= {value: score(value) for value in further if side * (value - end) > 0}
    for _ in range(halvings):
        tried = sorted(scores)
        place = int(np.argmin([scores[value] for value in tried]))
        for neighbour in {*tried[max(place - 1, 0) : place + 2]} - {tried[place]}:
            between = float(f"{(neighbour + tried[place]) / 2:.4g}")
            scores[between] = score(between)
    best = min(scores, key=scores.__getitem__)
    draws = [value for value in scores if draw(scores[value], scores[best])]
    return Minimum(best, min(draws), max(draws), not {min(scores), max(scores)} & set(draws))


def series(first: float, last: float, ratio: float) -> np.ndarray:
    """Values from `first` to `last`, each at most `ratio` times the one before."""
    return np.geomspace(first, last, max(int(np.log(last / first) / np.log(ratio)) + 2, 3))


def draw(score: float, best: float) -> bool:
    return not score > best + MARGIN * abs(best)


def report(name: str, value: object, reason: str) -> None:
    log.info(f"  {name:<19} {value}: {reason}")


def undecided(name: str, kept: object, reason: str) -> None:
    report(name, kept, "the data cannot decide")
    warnings.warn(f"The data cannot decide `{name}`: {reason}. Going on with {kept}.", stacklevel=1)


def report_minimum(
    name: str, found: Minimum, start: float | None, words: Callable[[float], str]
) -> float:
    """Say what a search found, and return the value to go on with."""
    span = f"{words(found.low)} to {words(found.high)} fit equally well"
    alone = found.low == found.high
    if found.clear:
        report(name, words(found.value), "a clear best" if alone else span)
        return found.value
    kept = start if start is not None and found.low <= start <= found.high else found.value
    undecided(name, words(kept), "the search ended there, at its edge" if alone else span)
    return kept
