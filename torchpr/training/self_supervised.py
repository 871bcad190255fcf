"""Learning from measured frames, with no truth."""

import inspect
from typing import Any

import torch
from torch import Tensor

import torchpr as pr
from torchpr.functional import sgn
from torchpr.io.frames import Frames
from torchpr.running.seeds import generator_for
from torchpr.tensors import divide
from torchpr.training.settings import TrainConfig
from torchpr.training.sheets import object_sheet
from torchpr.training.task import Report, Task


def held_out_pixels(shape: torch.Size, share: float, *purpose: Any) -> Tensor:
    """The pixels of one recording that the network has to predict."""
    return torch.rand(shape, generator=generator_for(*purpose)) < share


class SelfSupervised(Task):
    """The network sees most of each object's pixels, and has to predict the others."""

    metric = "validation/splitting_loss"

    def __init__(self, config: TrainConfig, places: range, op: pr.Operator) -> None:
        super().__init__(config, places, op, generator_for(config.training.seed, "start"))
        try:
            inspect.signature(self.network.forward).bind(None, valid=None)
        except TypeError:
            raise ValueError(
                f"to learn from data.frames, {config.model.design} needs `forward(b, valid=None)`"
            ) from None

    def forward(self, batch: Frames, step: int) -> Tensor:
        seed = self.config.training.seed
        with self.running(batch.intensity.device, step):
            losses = self._losses(batch, [(seed, "split", step, place) for place in self.places])
        return losses.mean()

    def validate(self, held_out: list[Frames]) -> Report:
        losses, estimates = [], []
        for position, frames in enumerate(held_out):
            b, valid = one = Frames(*(t[None] for t in frames))
            losses.append(self._losses(one, [("validation", position)]).item())
            estimates.append(self.config.inside(self.network(b, valid=valid)[0]))
        loss = sum(losses) / len(losses)
        shown = [divide(x, x.abs().max()) * sgn(x.sum()).conj() for x in estimates]
        return Report(
            f"validation loss {loss:.5f}",
            {self.metric: loss} | self.step_lengths(held_out[-1].intensity),
            {"images/reconstruction": object_sheet(shown)},
        )

    def _losses(self, batch: Frames, purposes: list[tuple[Any, ...]]) -> Tensor:
        b, valid = batch
        share = self.config.training.held_out
        draws = [held_out_pixels(b.shape[1:], share, *each) for each in purposes]
        held_out = torch.stack(draws).to(b.device)
        return pr.losses.splitting(
            self.network, self.op, b, valid=valid, held_out=held_out, reduction="none"
        )
