"""The twin for optics with a `hop`: overlapping frames of a real signal, and their spectra."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpr.kernels.optics import Optics, Shape


class FramedWay:
    """As `Way`, from x of (items, 1, samples) to a field of (items, 1, 1, bins, frames)."""

    def __init__(self, optics: Optics, image: torch.Size) -> None:
        self.window, self.hop, self.image = optics.masks, optics.hop, image

    def there(self, x: Tensor, frames: Sequence[int]) -> Tensor:
        """Ax."""
        self.frames = x.unfold(-1, self.window.shape[-1], self.hop).unsqueeze(1)
        return torch.fft.rfft(self.window * self.frames, norm="ortho").mT

    def back(self, u: Tensor, want: Collection[str]) -> dict[str, Tensor]:
        """The real part of Aᴴu, and its like for the window."""
        size, out = self.window.shape[-1], {}
        share = bin_shares(size, self.window)  # the inverse counts the other bins twice
        frames = torch.fft.irfft(u.mT * (0.5 / share), size, norm="ortho")
        if "masks" in want:
            out["masks"] = (self.frames * frames).sum_to_size(self.window.shape)
        if "x" in want:
            out["x"] = overlap_add(self.window * frames, self.hop, self.image[-1])[:, 0]
        return out


def bin_shares(size: int, like: Tensor) -> Tensor:
    """½ for the bins of a one-sided spectrum that mirror themselves, and 1 for the rest."""
    bins = torch.arange(size // 2 + 1, device=like.device)
    return 1 - (2 * bins % size == 0).to(like.real.dtype) / 2


def check(optics: Optics, x: Tensor, b: Tensor, **others: Tensor | None) -> None:
    """The kernel reads raw memory, so every size and device must be as it expects."""
    (size,), items = optics.shape, len(x)
    if x.ndim != 3 or x.is_complex() or optics.masks.is_complex() or optics.hop < 1:
        raise ValueError("With a hop above 0, the masks are real, and so is x, with 3 axes.")
    picture = (1, size // 2 + 1, max(1 + (x.shape[-1] - size) // optics.hop, 0))
    signal: list[Shape] = [(items, 1, x.shape[-1])]
    frames: list[Shape] = [(items, *picture), (1, *picture)]
    window: list[Shape] = [(1, 1, 1, 1, size)]
    allowed = {"x": signal, "tangent": signal, "masks": window, "b": frames[:1]}
    for name, t in {"x": x, "b": b, "masks": optics.masks, **others}.items():
        shapes = allowed.get(name, frames)
        if t is not None and (t.shape not in shapes or t.device != x.device):
            raise ValueError(
                f"{name} has shape {tuple(t.shape)} on {t.device}, but needs {shapes[0]} on "
                f"{x.device}."
            )


def overlap_add(frames: Tensor, hop: int, length: int) -> Tensor:
    """The sum of (…, count, size) frames that begin `hop` apart, in a signal of this `length`.

    It scatters nothing, so the order of the sum is fixed on every device.
    """
    *batch, count, size = frames.shape
    pieces = -(-size // hop)  # of a frame, each one hop long
    frames = pad(frames, (0, pieces * hop - size)) if size % hop else frames
    rows = pad(frames.unflatten(-1, (pieces, hop)).transpose(-3, -2), (0, 0, 0, pieces))
    # Reading rows that are one hop shorter moves row k to the right by k hops.
    width = (count + pieces - 1) * hop
    total = rows.flatten(-3)[..., : pieces * width].reshape(*batch, pieces, width).sum(-2)
    return total if width == length else pad(total, (0, length - width))
