"""The parts of a short-time Fourier transform: extend the ends, cut frames, take their spectra."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import torch
from torch import Tensor

from torchpr.kernels.framing import overlap_add
from torchpr.kernels.library import room_for
from torchpr.parts.base import Incoming, Part
from torchpr.parts.maps import Linear, Padding, Product
from torchpr.tensors import as_choice, as_count

PadMode = Literal["reflect", "constant", "replicate", "circular"]


class Extend(Part):
    """Adds `amount` samples at each end of the last axis, as `torch.nn.functional.pad` does.

    Args:
        amount: Of samples at each end.
        mode: "reflect", "constant" (zeros), "replicate" or "circular".

    Example:
        >>> pr.Chain(3, pr.parts.Extend(1))(torch.tensor([1.0, 2, 3]))
        tensor([4., 1., 4., 9., 4.])
    """

    def __init__(self, amount: int, *, mode: PadMode = "reflect") -> None:
        super().__init__()
        self.amount = as_count(amount, "amount", least=0)
        self.mode = as_choice(mode, "the padding mode", get_args(PadMode))

    def maps(self, field: Incoming) -> Sequence[Linear]:
        *frames, length = field.shape
        least = {"reflect": self.amount + 1, "circular": self.amount}.get(self.mode, 1)
        if length < least:
            raise ValueError(
                f"{length} samples are too few to extend by {self.amount} in the mode "
                f'"{self.mode}", which needs {least}. Give a longer signal, or pad with "constant".'
            )
        target = (*frames, length + 2 * self.amount)
        if not self.amount:
            return []
        if self.mode == "constant":
            return [Padding(field.shape, target, (self.amount,))]
        return [Extension(field.shape, target, self.amount, self.mode)]

    def extra_repr(self) -> str:
        return f"{self.amount}, mode={self.mode!r}"


class Frames(Part):
    """Cuts the last axis into frames of `size` samples that begin `hop` apart: (frames, size).

    Example:
        >>> pr.Chain(4, pr.parts.Frames(2, hop=2))(torch.tensor([1.0, 2, 3, 4]))
        tensor([[ 1.,  4.],
                [ 9., 16.]])
    """

    def __init__(self, size: int, *, hop: int) -> None:
        super().__init__()
        self.size, self.hop = as_count(size, "size"), as_count(hop, "hop")

    def maps(self, field: Incoming) -> Sequence[Linear]:
        *others, length = field.shape
        if length < self.size:
            raise ValueError(
                f"{length} samples do not fill one frame of {self.size}. Give a longer signal, or "
                "shorter frames."
            )
        count = 1 + (length - self.size) // self.hop
        return [Overlapping(field.shape, (*others, count, self.size), self.hop)]

    def extra_repr(self) -> str:
        return f"{self.size}, hop={self.hop}"


class Spectra(Part):
    """The unitary FFT of each frame, laid out as `torch.stft` does: (frequencies, frames).

    Args:
        onesided: Keep the frequencies from 0 to Nyquist's. They determine only a real signal, so
            solvers then look for one.

    Example:
        >>> pr.Chain(64, pr.parts.Frames(16, hop=4), pr.parts.Spectra()).measurement_shape
        torch.Size([9, 13])
    """

    def __init__(self, *, onesided: bool = True) -> None:
        super().__init__()
        self.onesided = self.real_signal = as_choice(onesided, "onesided", (True, False))

    def maps(self, field: Incoming) -> Sequence[Linear]:
        if len(field.shape) < 2:
            raise ValueError(f"It takes frames, but the field is {field.shape}. Put Frames first.")
        *others, frames, size = field.shape
        bins = size // 2 + 1 if self.onesided else size
        return [FrameTransform(field.shape, (*others, bins, frames), self.onesided)]

    def extra_repr(self) -> str:
        return "" if self.onesided else "onesided=False"


@dataclass(frozen=True)
class Extension(Linear):
    """Copies samples to both ends of the last axis. The adjoint adds them back where they were."""

    amount: int
    mode: str

    def apply(self, x: Tensor) -> Tensor:
        ends = [x.narrow(-1, *source) for source in self._sources()]
        if self.mode == "reflect":
            ends = [end.flip(-1) for end in ends]
        first, last = (end.expand(*x.shape[:-1], self.amount) for end in ends)
        return torch.cat([first, x, last], -1, out=room_for((*x.shape[:-1], self.target[-1]), x))

    def adjoint(self, u: Tensor) -> Tensor:
        first, middle, last = u.split([self.amount, self.source[-1], self.amount], -1)
        room = room_for(middle.shape, u)
        x = middle.clone() if room is None else room.copy_(middle)
        for end, (start, count) in zip((first, last), self._sources(), strict=True):
            end = end.flip(-1) if self.mode == "reflect" else end
            x.narrow(-1, start, count).add_(end.sum_to_size(*end.shape[:-1], count))
        return x

    def _sources(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """For each end, the first of the samples that it copies, and their number."""
        length, amount = self.source[-1], self.amount
        if self.mode == "reflect":
            return (1, amount), (length - 1 - amount, amount)
        if self.mode == "circular":
            return (length - amount, amount), (0, amount)
        return (0, 1), (length - 1, 1)


@dataclass(frozen=True)
class Overlapping(Linear):
    """Evenly spaced frames of the last axis, as a view. The adjoint is overlap-add."""

    hop: int

    def apply(self, x: Tensor) -> Tensor:
        return x.unfold(-1, self.target[-1], self.hop)

    def adjoint(self, u: Tensor) -> Tensor:
        return overlap_add(u, self.hop, self.source[-1])

    def pull_back(self, weight: Tensor) -> Tensor:
        """Under one weight for all frames, the sum repeats with each hop, away from the ends."""
        count, size = self.target[-2:]
        pieces = -(-size // self.hop)
        if weight.shape != (size,) or count <= pieces or size < self.hop:
            return super().pull_back(weight)
        edge, more = (pieces - 1) * self.hop, count - pieces
        few = overlap_add(weight.expand(pieces, size), self.hop, self.source[-1] - more * self.hop)
        return torch.cat([few[:edge], few[edge : edge + self.hop].repeat(more), few[edge:]])


@dataclass(frozen=True)
class FrameTransform(Linear):
    """The unitary FFT of the last axis, whose frequencies then come before the frames."""

    onesided: bool

    def apply(self, x: Tensor) -> Tensor:
        if self.onesided and not x.is_complex():
            return torch.fft.rfft(x, norm="ortho").mT
        return torch.fft.fft(x, norm="ortho")[..., : self.target[-2]].mT

    def adjoint(self, u: Tensor) -> Tensor:
        return torch.fft.ifft(u.mT, self.source[-1], norm="ortho")

    def pull_back(self, weight: Tensor) -> Tensor:
        """The largest weight in each frame."""
        return weight.amax(-2)[..., None] if weight.ndim > 1 else weight[..., None]


def is_real_spectrogram(maps: Sequence[Linear]) -> bool:
    """Whether these maps keep a real signal real, until they end in one-sided spectra."""
    if not (maps and isinstance(maps[-1], FrameTransform) and maps[-1].onesided):
        return False
    return all(
        isinstance(each, Extension | Overlapping | Padding)
        or (isinstance(each, Product) and not each.factor.is_complex())
        for each in maps[:-1]
    )
