"""Whether the dark border of an aperture's map is padding, or a part of the pupil."""

import math
import warnings
from typing import Any

from torchpr.experiment.instruments import Files
from torchpr.experiment.instruments.apertures import Circle
from torchpr.experiment.settings import ReconstructConfig
from torchpr.experiment.trials.search import draw
from torchpr.experiment.wavefront import WavefrontSensing
from torchpr.io.frames import FrameStack
from torchpr.running.messages import log

_STEPS = 30


def find_padding(config: ReconstructConfig, frames: FrameStack, files: Files) -> ReconstructConfig:
    """The config with a value for `aperture.crop`, if the map's light does not fill it."""
    instrument: Any = config.instrument
    if instrument.aperture is None or instrument.aperture.crop is not None:
        return config
    values = instrument.aperture.read(files, "instrument.aperture")
    circle = Circle.around(values)
    if circle.fills(values.shape):
        return config

    def version(crop: bool) -> ReconstructConfig:
        aperture = instrument.aperture.model_copy(update={"crop": crop})
        changed = instrument.model_copy(update={"aperture": aperture})
        return config.model_copy(update={"instrument": changed})

    cropped = _residual(version(True), frames, files)
    try:
        whole = _residual(version(False), frames, files)
    except ValueError:  # the map is not square, or too coarse
        whole = math.inf
    crop, size = draw(cropped, whole), "×".join(map(str, values.shape))
    log.info(
        f"The light in instrument.aperture is {2 * circle.radius:.0f} samples wide, in a map of "
        f"{size}. The rest is taken as {'padding' if crop else 'a part of the pupil'}: the "
        f"residual is {cropped:.3f} with `crop: true`, and {whole:.3f} with `crop: false`."
    )
    return version(crop)


def _residual(config: ReconstructConfig, frames: FrameStack, files: Files) -> float:
    """That of a short fit."""
    instrument = config.instrument.binned(frames.binning).model_copy(update={"refine": ["gains"]})
    solver = config.solver.model_copy(update={"max_steps": _STEPS})
    trial = config.model_copy(update={"instrument": instrument, "solver": solver})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # one of the two is wrong, and both are cut short
        result = WavefrontSensing(trial, instrument.setup(frames, files)).solve()
    return result.residual.nan_to_num(math.inf).item()
