"""One trial: a few steps on a few neighbouring frames."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchpr as pr
from torchpr.experiment.instruments import Files
from torchpr.experiment.instruments.scanning import ScanSettings
from torchpr.io.frames import FrameStack

_FRAMES = 30  # enough that the inner ones overlap on every side
_PATCH = 48  # pixels a side of a microscope's frames
_PATTERN, _MOST = 128, 0.95  # and of far-field patterns, if that keeps this share of their light
_PASSES, _MORE_PASSES = 6, 15  # for a first look, and for a close call
_BATCH = 6  # frames: so few that a pass is several steps
_HOLD_OUT = 4  # one in so many of a scan's inner frames is predicted, not fitted


class ShortFits:
    """Scores versions of an instrument by their residual on the same small part of the data."""

    def __init__(self, instrument: Any, frames: FrameStack, files: Files) -> None:
        self.files, self.scanning = files, isinstance(instrument, ScanSettings)
        if self.scanning:
            places = instrument.scan(frames.frame_shape, files, frames.entries).numpy()
            places = places - places.mean(axis=0)
        else:
            places = instrument.led_positions(files)[frames.entries]
        nearest = np.argsort(np.hypot(*places.T), kind="stable")[:_FRAMES]
        # A scan that is drawn too wide overlaps less and so fits better, but it predicts worse.
        self.held_out = torch.zeros(len(nearest), 1, 1, dtype=torch.bool)
        self.held_out[1 : len(nearest) * 2 // 3 : _HOLD_OUT] = self.scanning
        self.frames = frames.select(nearest).cached(2**28)
        if not self.scanning:
            self.frames = self.frames.middle(_PATCH)
        elif (
            instrument.centered
            and instrument.probe is None
            and instrument.positions.unit != "pixel"
        ):
            smaller = self.frames.middle(_PATTERN)  # a coarser picture of the same field of view
            if smaller.mean().intensity.sum() > _MOST * self.frames.mean().intensity.sum():
                self.frames = smaller
        self.b, self.valid = self.frames.read()

    def residual(self, instrument: Any, *, longer: bool = False) -> float:
        op, x = self.fit(instrument, longer=longer)
        with torch.no_grad():
            return min(self.mean_frame_error(), self._error(op(x)))

    def fit(self, instrument: Any, *, longer: bool) -> tuple[Any, Tensor]:
        """The fitted operator, and the signal."""
        op, passes = (
            self._operator(instrument.binned(self.frames.binning)),
            _MORE_PASSES if longer else _PASSES,
        )
        with warnings.catch_warnings(), torch.no_grad():
            warnings.simplefilter("ignore")  # most trials are wrong, and all are cut short
            result = pr.MinibatchPIE(op, batch=_BATCH).solve(
                self.b, None, self.valid & ~self.held_out, max_steps=passes, tol=0, validation=0
            )
        return op, result.x

    def _operator(self, instrument: Any) -> pr.Operator:
        """Only the probe or the gains are free, so that nothing makes up for the geometry."""
        instrument = instrument.with_one_slice()
        if self.scanning:
            free = [name for name in instrument.refine if name == "probe"]
            trial = instrument.model_copy(update={"refine": free, "modes": None})
            return trial.setup(self.frames, self.files).op
        plain = {"refine": ["gains"], "pupil": None, "upsampling": None, "margin": 0}
        trial = instrument.model_copy(update=plain)
        return trial.operator(
            self.frames.frame_shape, self.files, self.b.dtype, self.frames.entries
        )

    def mean_frame_error(self) -> float:
        """What is left with no sample at all. Fits that predict no better are all as wrong."""
        fitted = self.valid & ~self.held_out
        return self._error((self.b * fitted).sum(0) / fitted.sum(0).clamp(min=1))

    def _error(self, predicted: Tensor) -> float:
        scored = self.valid & self.held_out if self.held_out.any() else self.valid
        measured, predicted = (t.clamp(min=0).sqrt() * scored for t in (self.b, predicted))
        return ((predicted - measured).norm() / measured.norm()).item()
