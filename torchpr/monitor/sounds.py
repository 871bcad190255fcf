"""A step's estimate and truth as audio and as spectrograms in TensorBoard."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.monitor.pictures import spectrogram_picture, tile
from torchpr.solvers.results import Step
from torchpr.tensors import as_tensor

_MAX_ITEMS = 4
_MAX_SECONDS = 30  # of each clip that can be played


class Playlist(NamedTuple):
    """As `Album`, for an operator that takes a sound to (frequencies, frames)."""

    writer: Any
    name: str
    at: int
    sample_rate: int

    def add_estimate(self, step: Step, truth: Tensor | None) -> None:
        self._add_sound("estimate", step.x, step)

    def add_truth(self, step: Step, truth: Tensor | None) -> None:
        if truth is not None:
            self._add_sound("truth", truth.expand(step.x.shape), step)

    def add_measurements(self, step: Step) -> None:
        b = as_tensor(step.b, "b")
        if step.valid is not None:
            b = b.where(as_tensor(step.valid, "valid").bool(), 0)
        self._add_spectrogram("measurements", b)

    def _add_sound(self, label: str, x: Tensor, step: Step) -> None:
        op: Any = step.solver.op
        x = x.to(torch.promote_types(x.dtype, torch.float32))
        peak = x.abs().amax(-1, keepdim=True)
        x = x / torch.where(peak > 0, peak, 1)  # TensorBoard plays 16 bits between −1 and 1
        self._add_spectrogram(label, op(x))
        clips = x.reshape(-1, x.shape[-1])[:_MAX_ITEMS, : _MAX_SECONDS * self.sample_rate].cpu()
        for k, clip in enumerate(_real(clips).nan_to_num().clamp(-1, 1)):
            self.writer.add_audio(f"audio/{self.name}/{label}_{k}", clip, self.at, self.sample_rate)

    def _add_spectrogram(self, label: str, b: Tensor) -> None:
        pictures = spectrogram_picture(b.reshape(-1, *b.shape[-2:])[:_MAX_ITEMS])
        self.writer.add_image(f"pictures/{self.name}/{label}", tile(pictures, columns=2), self.at)


def _real(x: Tensor) -> Tensor:
    """The real part, at the global phase that makes it loudest."""
    if not x.is_complex():
        return x
    return (x * torch.exp(-0.5j * x.square().sum(-1, keepdim=True).angle())).real
