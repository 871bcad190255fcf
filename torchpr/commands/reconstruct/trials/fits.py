"""One trial: a few steps on a few neighbouring frames."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchpr as pr
from torchpr.commands.instruments import Files
from torchpr.io.frames import FrameStack

_FRAMES = 30  # enough that the inner ones overlap on every side
_PATCH = 48  # pixels a side of a microscope's frames
_STEPS = 8


class Trials:
    """Scores versions of an instrument by their residual on the same small part of the data."""

    def __init__(self, instrument: Any, frames: FrameStack, files: Files) -> None:
        self.files, self.scanning = files, instrument.kind == "ptychography"
        if self.scanning:
            places = instrument.scan(frames.frame_shape, files, frames.numbers).numpy()
            places = places - places.mean(axis=0)
        else:
            places = instrument.led_positions(files)[frames.numbers]
        nearest = np.sort(np.argsort(np.hypot(*places.T), kind="stable")[:_FRAMES])
        self.frames = frames.select(nearest).cached(2**28)
        self.b, self.valid = self.frames.read()
        if not self.scanning:
            self.b, self.valid = middle(self.b, _PATCH), middle(self.valid, _PATCH)

    def residual(self, instrument: Any) -> float:
        """Only the probe or the gains are fitted, so that nothing makes up for the geometry."""
        instrument = instrument.binned(self.frames.binning)
        if self.scanning:
            free = [name for name in instrument.refine if name == "probe"]
            op = (
                instrument.model_copy(update={"refine": free})
                .experiment(self.frames, self.files)
                .op
            )
        else:
            trial = instrument.model_copy(
                update={"refine": ["gains"], "pupil": None, "upsampling": None}
            )
            op = trial.operator(self.b.shape[1:], self.files, self.b.dtype, self.frames.numbers)
        return short_fit(op, self.b, self.valid)


def middle(frames: Tensor, size: int) -> Tensor:
    """At most `size` pixels a side from the middle of each frame."""
    rows, columns = (slice(max(n - size, 0) // 2, (n + size) // 2) for n in frames.shape[-2:])
    return frames[..., rows, columns].contiguous()


@torch.no_grad()
def short_fit(op: pr.Operator, b: Tensor, valid: Tensor) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # most trials are wrong, and all are cut short
        if list(op.parameters()):
            result = pr.refine(op, b, None, valid, max_steps=_STEPS, tol=0)
        else:
            result = pr.AlternatingGradient(op).solve(b, None, valid, max_steps=2 * _STEPS)
    return result.residual.nan_to_num(torch.inf).item()
