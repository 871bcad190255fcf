"""Far field or near: no file says which."""

from typing import Any

import numpy as np

from torchpr.experiment.instruments import Files
from torchpr.experiment.instruments.positions import typical_step
from torchpr.experiment.trials.scan import best_residual, with_listed_axes
from torchpr.experiment.trials.search import draw, report, undecided
from torchpr.io.frames import FrameStack
from torchpr.io.units import format_length

_LONGEST_STEP = {"far": 0.5, "near": 0.9}  # in frames: the widest probe that each can sample
_LEAST_FRINGE = 0.5  # λz/pixel², below which near-field frames show no phase


def find_regime(
    instrument: Any, frames: FrameStack, files: Files, *, any_axes: bool, peaked: bool
) -> Any:
    """The instrument in the regime that its geometry allows; if both, in the one that fits."""
    near = instrument.model_copy(update={"regime": "near", "centered": None})
    if instrument.focus_distance:
        return near
    if any_axes:
        instrument, near = (with_listed_axes(each, files) for each in (instrument, near))
    if not instrument.distance:
        raise ValueError("with no distance to go by, set instrument.regime to far or near")
    possible = [each for each in (instrument, near) if _possible(each, frames, files)]
    if not possible:
        scan = instrument.scan(frames.frame_shape, files, frames.entries).numpy()
        raise ValueError(
            f"the scan's steps of {format_length(typical_step(scan) if scan.any() else 0, 3)} suit "
            "neither the far field nor a parallel beam in the near field. "
            "If this is a cone beam, add --set instrument.focus_distance=LENGTH (from the focus to "
            "the sample), or =auto. Otherwise check instrument.positions.unit, the distance and "
            "the pixel, or set instrument.regime"
        )
    if len(possible) == 1:
        report("regime", possible[0].regime, "only that suits the scan's steps and the pixel")
        return possible[0]
    scores = [best_residual(each, frames, files, any_axes=any_axes) for each in possible]
    if draw(max(scores), min(scores)):
        found = instrument if peaked else near
        undecided("regime", found.regime, "the far and the near field fit equally well")
    else:
        found = possible[int(np.argmin(scores))]
        report("regime", found.regime, f"residual {min(scores):.3f}, against {max(scores):.3f}")
    return found


def _possible(instrument: Any, frames: FrameStack, files: Files) -> bool:
    """The scan must move by whole pixels, in steps that overlap."""
    shape, trial = frames.frame_shape, instrument.binned(frames.binning)
    if trial.regime == "near":
        if trial.defocus or None in (trial.wavelength, trial.pixel):
            return False
        if trial.wavelength * abs(trial.distance) < _LEAST_FRINGE * np.min(trial.pixel) ** 2:
            return False
    scan = trial.scan(shape, files, frames.entries).numpy() / trial.signal_pixel(shape)
    return bool(scan.max() > 2 and typical_step(scan) < _LONGEST_STEP[trial.regime] * max(shape))
