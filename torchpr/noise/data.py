"""The measured intensities of a batch, in the scaled units in which solvers work."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpr.tensors import broadcasts_to, cut_to, divide


@dataclass(kw_only=True)
class Data(ABC):
    """What a noise model's optional hooks are given. Every `Problem` is one.

    Items lie along one flat batch axis, and each is scaled so that its b has mean 1.

    Attributes:
        b: The scaled intensities, with the items first, and 0 outside `valid`.
        valid: Ones and zeros in the shape of b, or None if every pixel counts.
        count: The valid measurements of each item.
        scale: The user's x over the scaled x, for each item; 0 for a dark frame.
        robust: Whether b may hold outliers. Its median then sets the scale, in place of its mean.
        constants: What the noise model's `constants` returned, for the items that are left.
    """

    b: Tensor
    valid: Tensor | None
    count: Tensor
    scale: Tensor
    batch_shape: torch.Size  # the user's batch axes; an empty one holds a dark item here
    ids: Tensor | None = None  # where our items are in the user's batch, if some are left out
    measured: Tensor | None = None  # the user's whole b, unscaled, for a model's `nll`
    robust: bool | Tensor = False
    constants: Any = None

    @property
    @abstractmethod
    def unknowns(self) -> int:
        """Real numbers to be found for one item."""

    @property
    @abstractmethod
    def measurement_shape(self) -> torch.Size:
        """The shape in which the user gave one item of b."""

    @property
    def filled_batch(self) -> tuple[int, ...]:
        """The user's batch axes, with the dark item that stands in an empty one."""
        return tuple(size or 1 for size in self.batch_shape)

    def masked(self, u: Tensor) -> Tensor:
        """u, with 0 outside the valid pixels."""
        return u if self.valid is None else u * self.valid

    def mean(self, t: Tensor) -> Tensor:
        """The mean over each item's valid pixels of a tensor in the shape of b."""
        return self.masked(t).flatten(1).sum(1).view_as(self.count) / self.count

    def like_b(self, t: Tensor) -> Tensor:
        """A number for each item, shaped to broadcast against b and the field."""
        return t.reshape(-1, *[1] * (self.b.ndim - 1))

    def scaled(self, intensity: Tensor | None) -> Tensor | None:
        """An intensity in the user's units, for each item in the units of b."""
        if intensity is None:
            return None
        scale = self.like_b(self.scale)
        return divide(divide(intensity, scale), scale)

    def per_item(self, value: Tensor | float, name: str) -> Tensor:
        """A value that broadcasts against the user's b, reshaped to broadcast against this b."""
        if not isinstance(value, Tensor):
            return self.like_b(torch.full_like(self.scale, value))
        batch, frames = self.filled_batch, self.measurement_shape
        if not broadcasts_to(value.shape, shape := torch.Size(batch) + frames):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, which does not broadcast against b's "
                f"{tuple(shape)}. Give a number, a frame, or one for each item."
            )
        own = (*[1] * len(frames), *value.shape)[-len(frames) :]
        value = value.to(self.b).expand(*batch, *own)
        value = value.reshape(-1, *self.b.shape[1 : -len(frames)], *own)
        return value if self.ids is None else value[self.ids]

    def unflatten(self, t: Tensor) -> Tensor:
        """t, with the user's batch axes in place of the axis of items."""
        return cut_to(t.reshape(self.filled_batch + t.shape[1:]), self.batch_shape)

    def in_batch(self, function: Callable[[Tensor], Tensor], t: Tensor) -> Tensor:
        """Apply a function to the user's whole batch, with zeros for the items left out."""
        items = math.prod(self.filled_batch)
        if self.ids is not None:
            t = t.new_zeros(items, *t.shape[1:]).index_copy(0, self.ids, t)
        t = function(t.reshape(self.filled_batch + t.shape[1:]))
        t = t.reshape(items, *t.shape[len(self.batch_shape) :])
        return t if self.ids is None else t[self.ids]
