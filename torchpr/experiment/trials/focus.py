"""The distance of a hologram: the one from which the sample comes back sharpest.

Any distance explains one frame perfectly, so a residual cannot tell.
"""

from typing import Any

import torch

from torchpr.experiment.instruments import Files
from torchpr.experiment.trials.search import minimum, report_minimum, series
from torchpr.io.frames import FrameStack
from torchpr.io.units import format_length

_PATCH = 512  # pixels a side
_RATIO = 1.025  # between trial distances: the focus is a narrow dip
_NEAREST = 8  # in pixel²/λ; closer to the camera, the hologram's own fringes look sharp


@torch.no_grad()
def find_focus(instrument: Any, frames: FrameStack, files: Files) -> Any:
    """Several frames keep their spacing, and move together."""
    b, valid = instrument.binned(frames.binning).setup(frames, files).frames.middle(_PATCH).read()
    amplitude = torch.where(valid, b, 1).clamp(min=0).sqrt()
    scattered = (amplitude - amplitude.mean((1, 2), keepdim=True)) + 0j
    start = instrument.distance[0]

    def moved(first: float) -> Any:
        distances = [first + (z - start) for z in instrument.distance]
        return instrument.model_copy(update={"distance": distances})

    def blur(first: float) -> float:
        """Low where the field's edges are few and strong."""
        trial = moved(first).binned(frames.binning).model_copy(update={"margin": 0, "refine": []})
        x = trial.operator(scattered.shape[1:], files, b.dtype, frames.entries).adjoint(scattered)
        slope = torch.hypot(x.diff(dim=0)[:, 1:].abs(), x.diff(dim=1)[1:].abs())
        return (slope.square().mean() / slope.pow(4).mean().sqrt()).nan_to_num(1).item()

    depth = (instrument.pixel * frames.binning) ** 2 / instrument.wavelength
    if start:
        ends = start / 2, start * 2
    elif instrument.source_distance or instrument.count(files) > 1:
        raise ValueError("give a rough `distance` here, and add `find: [distance]` to the config")
    else:  # out to where fringes fill the frame
        ends = _NEAREST * depth, 2 * depth * max(min(scattered.shape[1:]), _NEAREST)
    found = minimum(blur, sorted(float(f"{z:.4g}") for z in series(*ends, _RATIO)))
    return moved(report_minimum("distance", found, start or None, format_length))
