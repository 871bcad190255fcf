"""Where a scan's frames come from, a few at a time: a tensor, or a stack that reads them."""

from collections.abc import Iterator
from typing import Any, Protocol

import torch
from torch import Tensor, distributed

from torchpr.operators.base import Operator
from torchpr.problem.inputs import as_mask
from torchpr.tensors import as_tensor, real_dtype, sent

_CHUNK = 2**19  # pixels of frames that are worked on at once: their fields stay in cache
_DEVICE_CHUNK = 2**23  # and on a GPU, where each launch costs more than a small chunk's work
_SLICES = 4  # whose waves a whole chunk keeps; with more, a chunk has fewer frames


class Stack(Protocol):
    """Frames that are read on demand, such as those of `torchpr.io.frames.open_frames`."""

    @property
    def shape(self) -> torch.Size: ...

    def read(self, index: Any) -> tuple[Tensor, Tensor]:
        """Fresh intensities and flags, both (len(index), rows, columns)."""


class FrameSource:
    """The user's b and `valid`, checked, and shared out if there are several processes."""

    def __init__(
        self, op: Operator, b: Tensor | Stack, valid: Tensor | None, group: Any = None
    ) -> None:
        like = op._like()
        self.device, self.dtype = like.device, real_dtype(like.dtype)
        self.pixels = op._intensity_shape().numel() // op.measurement_shape[0]  # of a frame's field
        if op._sliced:
            self.pixels *= max(op.signal_shape[0] // _SLICES, 1)
        self.b = b if hasattr(b, "read") else as_tensor(b, "b").detach()
        if isinstance(self.b, Tensor) and self.b.is_complex():
            raise TypeError("b is complex, but intensities are real. Pass field.abs() ** 2.")
        if self.b.shape != op.measurement_shape:
            raise ValueError(
                f"b has shape {tuple(self.b.shape)}, but must be one scan of "
                f"{tuple(op.measurement_shape)}. For a batch of scans, use `refine` or a layer."
            )
        self.valid, self.used = None, torch.arange(self.b.shape[0], device="cpu")
        if valid is not None:
            valid = as_tensor(valid, "valid")
            valid = valid.to(self.b.device) if isinstance(self.b, Tensor) else valid
            self.valid = as_mask(valid, self.b.shape, valid.device)
            lit = valid.bool().reshape(valid.shape[: 1 - len(self.b.shape)].numel(), -1).any(1)
            self.used = self.used[lit.cpu().expand_as(self.used)]
        self.group = group
        self.rank = 0 if group is None else distributed.get_rank(group)
        self.processes = 1 if group is None else distributed.get_world_size(group)

    def read(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Fresh copies of these frames, 0 where they are not valid, and their flags as numbers."""
        if isinstance(self.b, Tensor):
            b, valid = self.b[sent(frames, self.b.device)], None
        else:
            b, valid = self.b.read(frames)
        b = sent(b.to(self.dtype), self.device)
        if self.valid is not None:
            ours = sent(self.valid[sent(frames, self.valid.device)], self.device)
            valid = ours if valid is None else ours & sent(valid, self.device)
        if valid is None:
            return b, torch.ones_like(b)
        valid = sent(valid, self.device).contiguous().view(torch.uint8)  # which is vectorised
        if valid.is_cpu and valid.min():  # elsewhere, looking would cost more than masking
            return b, torch.ones_like(b)
        return b.masked_fill_(valid.view(torch.bool).logical_not(), 0), valid.to(self.dtype)

    def placed(self, frames: Tensor) -> Tensor:
        """Frame numbers on the device of b, where no batch has to wait for a copy of them."""
        is_held = isinstance(self.b, Tensor) and self.processes == 1
        return frames.to(self.b.device) if is_held else frames  # type: ignore[union-attr]

    def chunks(self, frames: Tensor) -> Iterator[Tensor]:
        """This process's share of `frames`, in pieces. It always gets the same frames to read."""
        ours = frames if self.processes == 1 else frames[frames % self.processes == self.rank]
        chunk = _CHUNK if self.device.type == "cpu" else _DEVICE_CHUNK
        pieces = -(-len(ours) * self.pixels // chunk)
        return iter(ours.tensor_split(min(pieces, len(ours))) if len(ours) else ())

    def add_up(self, *sums: Tensor) -> None:
        """Replace each process's sums with those over all of them."""
        for t in sums if self.processes > 1 else ():
            distributed.all_reduce(t, group=self.group)
