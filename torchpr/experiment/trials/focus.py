"""The distance of a hologram: the one from which the sample comes back sharpest.

Any distance explains one frame perfectly, so a residual cannot tell. The focus is a narrow dip in
a measure of blur, which also drifts with the distance, so dips are compared by their depth.

Fringes widen with the distance. A far or finely sampled object therefore shows only in binned
frames, and each binning by a power of two is searched over the distances that suit its pixel.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.signal
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchpr.experiment.instruments import Files
from torchpr.experiment.trials.search import minimum, report, series, undecided
from torchpr.io.frames import FrameStack
from torchpr.io.units import format_length

_PATCH, _SMALLEST = 384, 48  # pixels a side, after binning
_RATIO = 1.03  # between trial distances
_NEAREST = 6  # in pixel²/λ; closer to the camera, the hologram's own fringes look sharp
_WIDEST_DIP = 2.0  # a dip's depth is taken within this factor of its distance
_NOISE = 2.5  # over √pixels: the dips in a frame of pure noise reach 1.8
_SHALLOWEST = 0.03  # of the blur, beyond that
_SAME, _RIVAL = 1.25, 0.7  # dips within this factor are one; another of this depth is a rival
_WIDER = 8  # times a rough distance, where a search goes on if nothing is sharp within 2


class _Dip(NamedTuple):
    depth: float
    distance: float
    view: "_View"


class _View:
    """The part of the frames with the most fringes, at one binning."""

    def __init__(
        self, instrument: Any, frames: FrameStack, files: Files, b: Tensor, binning: int
    ) -> None:
        plain = instrument.model_copy(update={"margin": 0, "refine": []})
        self.instrument, self.binning = plain.binned(frames.binning * binning), binning
        self.files, self.entries = files, frames.entries
        amplitude = _busiest(avg_pool2d(b, binning).sqrt())
        self.scattered = (amplitude - amplitude.mean((1, 2), keepdim=True)) + 0j

    def blur(self, distance: float) -> float:
        """Low where the field's edges are few and strong."""
        shape, dtype = self.scattered.shape[1:], self.scattered.real.dtype
        op = _moved(self.instrument, distance).operator(shape, self.files, dtype, self.entries)
        x = op.adjoint(self.scattered)
        slopes = torch.view_as_real(torch.stack([x.diff(dim=0)[:, 1:], x.diff(dim=1)[1:]]))
        squared = slopes.square().sum(0).sum(-1)
        return (squared.mean() / squared.square().mean().sqrt()).nan_to_num(1).item()

    def reach(self) -> tuple[float, float]:
        """From the nearest distance that can be told, to that at which fringes outgrow the view."""
        wavelength = self.instrument.wavelength / (self.instrument.medium_index or 1)
        unit = np.prod(np.broadcast_to(self.instrument.pixel, 2)) / wavelength
        return _NEAREST * unit, 4 * unit * max(min(self.scattered.shape[1:]), _NEAREST)

    def dips(self, distances: np.ndarray) -> list[_Dip]:
        sharpness = -np.log([self.blur(z) for z in distances.tolist()])
        least = _SHALLOWEST + _NOISE / math.sqrt(self.scattered[0].numel())
        width = 2 * round(math.log(_WIDEST_DIP, _RATIO)) + 1
        places, found = scipy.signal.find_peaks(sharpness, prominence=least, wlen=width)
        depths = found["prominences"] - least + _SHALLOWEST
        return [_Dip(depth, distances[i], self) for depth, i in zip(depths, places, strict=True)]


@torch.no_grad()
def find_focus(instrument: Any, frames: FrameStack, files: Files) -> Any:
    """Several frames keep their spacing, and move together."""
    start = instrument.distance[0]
    if not start and (instrument.source_distance or instrument.count(files) > 1):
        raise ValueError("give a rough `distance` here, and add `find: [distance]` to the config")
    b, valid = instrument.binned(frames.binning).setup(frames, files).frames.read()
    b = torch.where(valid, b, 1).clamp(min=0)
    levels = max(int(math.log2(min(b.shape[1:]) / _SMALLEST)), 0) + 1
    views = [_View(instrument, frames, files, b, 2**level) for level in range(levels)]
    if start:
        dips, ends = _around(start, views)
    else:
        dips = [dip for view in views for dip in view.dips(series(*view.reach(), _RATIO))]
        ends = views[0].reach()[0], views[-1].reach()[1]
    if not dips:
        kept = start or float(f"{min(series(*views[0].reach(), 1.2), key=views[0].blur):.4g}")
        span = " to ".join(format_length(z, 3) for z in ends)
        undecided("distance", format_length(kept), f"nothing comes to a focus from {span}")
        return _moved(instrument, kept)
    return _moved(instrument, _deepest(dips))


def _around(start: float, views: list[_View]) -> tuple[list[_Dip], tuple[float, float]]:
    """The dips near a rough distance, or else those further from it, and the range searched."""
    for factor in (2, _WIDER):
        distances = start * series(1 / factor, factor, _RATIO)
        suited = [views[0], *(view for view in views[1:] if view.reach()[0] < abs(start))]
        if dips := [dip for view in suited for dip in view.dips(distances)]:
            break
    return dips, (distances[0], distances[-1])


def _deepest(dips: list[_Dip]) -> float:
    """The bottom of the dip that is deepest, summed over the views. It is reported."""

    def near(dip: _Dip) -> list[_Dip]:
        return [other for other in dips if 1 / _SAME < other.distance / dip.distance < _SAME]

    def depth(dip: _Dip) -> float:
        return sum(other.depth for other in near(dip))

    best = max(dips, key=lambda dip: (depth(dip), dip.depth))
    deepest = max(dip.depth for dip in near(best))
    clear = [dip for dip in near(best) if dip.depth > _RIVAL * deepest]
    finest = min(clear, key=lambda dip: (dip.view.binning, -dip.depth))
    tried = sorted(float(f"{finest.distance * _RATIO**power:.4g}") for power in range(-5, 6))
    distance, low, high, _ = minimum(finest.view.blur, tried)
    rival = max((dip for dip in dips if dip not in near(best)), key=depth, default=None)
    if rival is not None and depth(rival) > _RIVAL * depth(best):
        other = format_length(rival.distance, 3)
        undecided("distance", format_length(distance), f"there is another focus at {other}")
    else:
        span = f"{format_length(low, 3)} to {format_length(high, 3)}"
        fainter = f"; a fainter focus is at {format_length(rival.distance, 3)}" if rival else ""
        report("distance", format_length(distance), f"in focus from {span}{fainter}")
    return distance


def _moved(instrument: Any, first: float) -> Any:
    distances = [first + (z - instrument.distance[0]) for z in instrument.distance]
    return instrument.model_copy(update={"distance": distances})


def _busiest(frames: Tensor) -> Tensor:
    """The patch in which neighbouring pixels differ most."""
    rows, columns = (min(n, _PATCH) for n in frames.shape[1:])
    steps = max(rows // 4, 1), max(columns // 4, 1)
    patches = frames.unfold(1, rows, steps[0]).unfold(2, columns, steps[1])
    fringes = (frames - avg_pool2d(frames, 5, 1, 2, count_include_pad=False)).square()
    energy = avg_pool2d(fringes, (rows, columns), steps).sum(0)
    down, across = divmod(int(energy.argmax()), energy.shape[1])
    return patches[:, down, across]
