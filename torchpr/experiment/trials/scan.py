"""The orientation of a scan or of LEDs, and the lengths that go with it, by short fits."""

import itertools
from functools import partial
from typing import Any

import numpy as np
import torch

from torchpr.experiment.instruments import Files
from torchpr.experiment.instruments.scanning import ImplausibleScan
from torchpr.experiment.trials.fits import ShortFits
from torchpr.experiment.trials.lengths import further_lengths, trial_lengths
from torchpr.experiment.trials.search import (
    draw,
    minimum,
    report,
    report_minimum,
    undecided,
)
from torchpr.functional import abs2
from torchpr.io.frames import FrameStack
from torchpr.io.units import format_length
from torchpr.parts.optics import direction_sines, transfer_function

_ROTATIONS = np.arange(-12.0, 13, 4)  # degrees from the start
_TURN = 10  # degrees between trials around the circle: a scan 5° off still predicts its frames
_PREDICTS = 0.75  # of the mean frame's error: a fit that does better has about the right angle
_CLOSE = 1.15  # orientations within this factor of the best get a longer fit
_PLANES = 201  # in which a probe's focus is sought
_TWIN = "the data cannot decide; it gives the twin image, with phase and defocus negated"


def find_scan(instrument: Any, frames: FrameStack, files: Files, unknowns: set[str]) -> Any:
    """The orientation comes first, as nothing fits without it; then the lengths and the angle."""
    group = _group(instrument)
    if "axes" in unknowns:
        instrument = with_listed_axes(instrument, files)
    fits = ShortFits(instrument, frames, files)
    names: list[str] = [
        name for name in ("distance", "focus_distance", "defocus") if name in unknowns
    ]
    lengths = {name: trial_lengths(instrument, name, fits) for name in names}
    open_ = {name: each[1:-1] for name, each in lengths.items() if not getattr(instrument, name)}
    signed, given = "defocus" not in unknowns, getattr(instrument, group).rotation
    if "rotation" in unknowns:
        instrument = _roughly_turned(instrument, fits, open_, "axes" in unknowns, signed=signed)
    if "axes" in unknowns:
        instrument = _find_axes(instrument, fits, open_, signed=signed)
    for name, values in lengths.items():
        score = partial(_with_length, fits, instrument, name)
        of_a_probe = name == "defocus" and fits.scanning
        if of_a_probe:
            found = minimum(score, values, halvings=0)
        else:
            found = minimum(score, values, further=further_lengths(instrument, name))
        if of_a_probe and found.clear:
            value = _probe_defocus(instrument, fits, found.value, values[-1])
            report(name, format_length(value), "from the focus of the fitted probe")
        else:
            value = report_minimum(name, found, getattr(instrument, name), format_length)
        instrument = instrument.model_copy(update={name: value})
    if "rotation" in unknowns:
        start = getattr(instrument, group).rotation
        found = minimum(
            lambda degrees: fits.residual(_oriented(instrument, rotation=degrees)),
            (start + _ROTATIONS).tolist(),
        )
        if found.low <= given <= found.high:
            found = found._replace(value=given)
        degrees = report_minimum("rotation", found, given, lambda angle: f"{_wrapped(angle):g}°")
        instrument = _oriented(instrument, rotation=_wrapped(degrees))
        if "axes" not in unknowns and _has_twin(instrument, signed=signed):
            report("", f"or {_wrapped(degrees + 180):g}°", _TWIN)
    return instrument


def best_residual(instrument: Any, frames: FrameStack, files: Files, *, any_axes: bool) -> float:
    """That of a short fit, in the given orientation or in the best."""
    fits, axes = ShortFits(instrument, frames, files), instrument.positions.axes
    choices = _orientations(axes) if any_axes else [axes]
    return min(fits.residual(_oriented(instrument, axes=axes)) for axes in choices)


def with_listed_axes(instrument: Any, files: Files) -> Any:
    """With one direction for each column of its table, to permute."""
    if (group := _group(instrument)) == "grid":
        return instrument
    axes = getattr(instrument, group).starting_axes(files, f"instrument.{group}")
    return _oriented(instrument, axes=axes)


def _group(instrument: Any) -> str:
    return next(name for name in ("positions", "leds", "grid") if getattr(instrument, name, None))


def _oriented(instrument: Any, **changes: Any) -> Any:
    group = _group(instrument)
    return instrument.model_copy(
        update={group: getattr(instrument, group).model_copy(update=changes)}
    )


def _with_length(fits: ShortFits, instrument: Any, name: str, value: float) -> float:
    try:
        return fits.residual(instrument.model_copy(update={name: value}))
    except ImplausibleScan:
        if name == "defocus":  # which does not change the scan's scale
            raise
        return fits.mean_frame_error()


@torch.no_grad()
def _probe_defocus(instrument: Any, fits: ShortFits, defocus: float, reach: float) -> float:
    """A range of starts fit alike, but each leads to the same probe, whose focus can be sought."""
    tried = torch.linspace(-reach, reach, _PLANES).tolist()
    for _ in range(2):
        op = fits.fit(instrument.model_copy(update={"defocus": defocus}), longer=True)[0]
        spectrum = torch.fft.fft2(op.probe())
        sines = direction_sines(spectrum.shape[-2:], op.wavelength(), op.signal_pixel())
        waves = -instrument.defocus_sign / op.wavelength()
        back = (transfer_function(sines, z * waves, fresnel=True) for z in tried)
        peaks = [abs2(torch.fft.ifft2(each * spectrum)).norm().item() for each in back]
        defocus = float(f"{tried[int(np.argmax(peaks))]:.3g}")
    return defocus


def _orientations(axes: list[str]) -> list[list[str]]:
    """All eight, the given one first; each of the last four reverses one of the first four."""
    swapped = [
        a.replace("row", "column") if "row" in a else a.replace("column", "row") for a in axes
    ]
    first = [_reversed(each, names) for each in (axes, swapped) for names in ((), ("row",))]
    return first + [_reversed(each, ("row", "column")) for each in first]


def _reversed(axes: list[str], names: tuple[str, ...]) -> list[str]:
    return [f"-{axis}".removeprefix("--") if axis.lstrip("-") in names else axis for axis in axes]


def _has_twin(instrument: Any, *, signed: bool) -> bool:
    """Reversing both axes gives the twin image, unless a known probe or defocus rules it out."""
    known = getattr(instrument, "probe", None) or (signed and instrument.defocus)
    return getattr(instrument, "regime", "far") == "far" and not known


def _combinations(lengths: dict[str, list[float]]) -> list[dict[str, float]]:
    return [dict(zip(lengths, each, strict=True)) for each in itertools.product(*lengths.values())]


def _wrapped(degrees: float) -> float:
    return round((degrees + 180) % 360 - 180, 4)


def _roughly_turned(
    instrument: Any,
    fits: ShortFits,
    lengths: dict[str, list[float]],
    any_axes: bool,
    *,
    signed: bool,
) -> Any:
    """At the given angle if a scan is predicted there, and otherwise at the best of the circle.

    The eight orientations of the axes hold the quarter turns, and the twin image the half turn.
    """
    positions, has_twin = (
        getattr(instrument, _group(instrument)),
        _has_twin(instrument, signed=signed),
    )
    choices = (
        _orientations(positions.axes)[: 4 if has_twin else 8] if any_axes else [positions.axes]
    )
    rough = {name: each[::3] if name == "defocus" else each for name, each in lengths.items()}

    def score(degrees: float) -> float:
        turned = (_oriented(instrument, axes=axes, rotation=degrees) for axes in choices)
        pairs = itertools.product(turned, _combinations(rough))
        return min(fits.residual(each.model_copy(update=setting)) for each, setting in pairs)

    as_given = score(positions.rotation)
    if fits.scanning and as_given < _PREDICTS * fits.mean_frame_error():
        return instrument
    reach = 45 if any_axes else 90 if has_twin else 180
    turns = (sign * turn for turn in range(_TURN, reach + 1, _TURN) for sign in (1, -1))
    scores = {angle: score(angle) for angle in (_wrapped(positions.rotation + t) for t in turns)}
    best = min(scores, key=scores.__getitem__)
    return instrument if draw(as_given, scores[best]) else _oriented(instrument, rotation=best)


def _find_axes(
    instrument: Any, fits: ShortFits, lengths: dict[str, list[float]], *, signed: bool
) -> Any:
    """Each orientation is scored at its best among `lengths`, which are still unknown."""
    choices = _orientations(getattr(instrument, _group(instrument)).axes)
    has_twin, settings = _has_twin(instrument, signed=signed), _combinations(lengths)
    scores, finalists = [], []
    for axes in choices[: 4 if has_twin else 8]:
        versions = [_oriented(instrument, axes=axes).model_copy(update=each) for each in settings]
        residuals = [fits.residual(version) for version in versions]
        scores.append(min(residuals))
        finalists.append(versions[int(np.argmin(residuals))])
    close = [index for index, score in enumerate(scores) if score < _CLOSE * min(scores)]
    for index in close if len(close) > 1 else ():
        scores[index] = fits.residual(finalists[index], longer=True)
    least, next_least = sorted(scores)[:2]
    best, *rivals = (index for index, score in enumerate(scores) if draw(score, least))
    words = [f"[{', '.join(axes)}]" for axes in choices]
    if rivals:
        blind = has_twin and signed and fits.scanning
        hint = " (a probe that is out of focus needs `defocus`, which may be `auto`)" * blind
        undecided(
            "axes", words[best], f"{', '.join(words[i] for i in rivals)} would fit as well{hint}"
        )
    else:
        report("axes", words[best], f"residual {least:.3f}, and {next_least:.3f} for the next best")
        if has_twin:
            report("", f"or {words[best + 4]}", _TWIN)
    return _oriented(instrument, axes=choices[best])
