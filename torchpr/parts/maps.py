"""The linear parts of which the optical models are built, each with its adjoint written once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor


class Part(Protocol):
    """A linear map on the last axes of a tensor."""

    def apply(self, x: Tensor) -> Tensor: ...

    def adjoint(self, u: Tensor) -> Tensor: ...


def apply_all(parts: Sequence[Part], x: Tensor) -> Tensor:
    for part in parts:
        x = part.apply(x)
    return x


def adjoint_of_all(parts: Sequence[Part], u: Tensor) -> Tensor:
    for part in reversed(parts):
        u = part.adjoint(u)
    return u


@dataclass(frozen=True)
class Multiply:
    """x ↦ factor · x."""

    factor: Tensor

    def apply(self, x: Tensor) -> Tensor:
        return self.factor * x

    def adjoint(self, u: Tensor) -> Tensor:
        return self.factor.conj() * u


@dataclass(frozen=True)
class Fourier:
    """The unitary FFT over the last `ndim` axes; `centered` puts its zero frequency mid-frame."""

    ndim: int = 2
    centered: bool = False

    def apply(self, x: Tensor) -> Tensor:
        axes = tuple(range(-self.ndim, 0))
        u = torch.fft.fftn(x, dim=axes, norm="ortho")
        return torch.fft.fftshift(u, axes) if self.centered else u

    def adjoint(self, u: Tensor) -> Tensor:
        axes = tuple(range(-self.ndim, 0))
        u = torch.fft.ifftshift(u, axes) if self.centered else u
        return torch.fft.ifftn(u, dim=axes, norm="ortho")


@dataclass(frozen=True)
class Adjoint:
    """A part run backwards, such as the inverse FFT."""

    part: Part

    def apply(self, x: Tensor) -> Tensor:
        return self.part.adjoint(x)

    def adjoint(self, u: Tensor) -> Tensor:
        return self.part.apply(u)


@dataclass(frozen=True)
class Pad:
    """Add zeros `before` and `after` along each of the last axes. Negative amounts crop."""

    before: Sequence[int]
    after: Sequence[int]

    def apply(self, x: Tensor) -> Tensor:
        return self._pad(x, 1)

    def adjoint(self, u: Tensor) -> Tensor:
        return self._pad(u, -1)

    def _pad(self, x: Tensor, sign: int) -> Tensor:
        sides = zip(reversed(self.before), reversed(self.after), strict=True)
        amounts = [sign * amount for side in sides for amount in side]
        return torch.nn.functional.pad(x, amounts) if any(amounts) else x


@dataclass(frozen=True)
class Repeat:
    """Show one image to every frame, along a new `axis` of size 1; or with −4, to every mode."""

    axis: int = -3

    def apply(self, x: Tensor) -> Tensor:
        return x.unsqueeze(self.axis)

    def adjoint(self, u: Tensor) -> Tensor:
        return u.sum(self.axis)


class Windows:
    """Cut a window for each frame out of an image of `shape`. The adjoint adds them back.

    `rows` is (frames, height) and `columns` is (frames, width). They wrap round, as frequencies do.
    """

    def __init__(self, rows: Tensor, columns: Tensor, shape: Sequence[int]) -> None:
        self.shape = torch.Size(shape)
        self.rows, self.columns = rows % shape[0], columns % shape[1]

    def apply(self, x: Tensor) -> Tensor:
        if x.is_complex() and x.device.type == "mps":  # which gathers and scatters only reals
            return torch.complex(self.apply(x.real), self.apply(x.imag))
        windows = x.flatten(-2).gather(-1, self._index(x.shape[:-2]))
        return windows.unflatten(-1, (*self.rows.shape, self.columns.shape[1]))

    def adjoint(self, u: Tensor) -> Tensor:
        if u.is_complex() and u.device.type == "mps":
            return torch.complex(self.adjoint(u.real), self.adjoint(u.imag))
        batch = u.shape[:-3]
        image = u.new_zeros(*batch, self.shape.numel())
        return image.scatter_add(-1, self._index(batch), u.flatten(-3)).unflatten(-1, self.shape)

    def _index(self, batch: torch.Size) -> Tensor:
        index = (self.rows * self.shape[1])[:, :, None] + self.columns[:, None, :]
        return index.flatten().expand(*batch, -1)
