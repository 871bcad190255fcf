"""The linear half of the twin: A and Aᴴ of an `Optics`, in plain PyTorch."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchpr.kernels.optics import Optics
from torchpr.kernels.pairs import conj_times, times


def field(optics: Optics, x: Tensor, frames: Sequence[int]) -> Tensor:
    """Ax, as (items, frames, modes, height, width), for `frames` = (frames, height, width)."""
    return Way(optics, x.shape).there(x, frames)


def adjoint(optics: Optics, u: Tensor, image: Sequence[int]) -> Tensor:
    """Aᴴu, as (items, *image)."""
    return Way(optics, torch.Size((len(u), *image))).back(u, ["x"])["x"]


class Way:
    """The way from an image to the detector. It keeps what the optics' gradients need of it."""

    def __init__(self, optics: Optics, image: torch.Size) -> None:
        self.optics, self.image, self.index = optics, image, None
        if optics.rows is not None and optics.columns is not None:
            index = (optics.rows * image[2])[:, :, None] + optics.columns[:, None, :]
            self.index = index.flatten().expand(image[0], -1)

    def there(self, x: Tensor, frames: Sequence[int]) -> Tensor:
        """Ax."""
        optics, self.windows = self.optics, x[:, None, None]
        if self.index is not None:
            windows = x.reshape(len(x), -1).gather(1, self.index)
            self.windows = windows.view(len(x), frames[0], 1, *optics.masks.shape[-2:])
        transform = torch.fft.ifft2 if optics.inverse else torch.fft.fft2
        v = transform(times(optics.masks, self.windows), s=optics.shape, norm="ortho")
        if optics.filter is not None:
            self.spectrum = v
            v = torch.fft.ifft2(times(optics.filter[:, None], v), norm="ortho")
        if any(optics.offset):
            v = v.roll([-offset for offset in optics.offset], (-2, -1))
        return _corner(v, frames).expand(-1, frames[0], -1, -1, -1)

    def back(self, u: Tensor, want: Collection[str]) -> dict[str, Tensor]:
        """Aᴴu, and its like for the masks and the filter, of which Ax is a linear function too."""
        optics, out = self.optics, {}
        if u.shape[-2:] != optics.shape:
            extra = (0, optics.shape[1] - u.shape[-1], 0, optics.shape[0] - u.shape[-2])
            u = torch.nn.functional.pad(u, extra)
        if any(optics.offset):
            u = u.roll(optics.offset, (-2, -1))
        if optics.filter is not None:
            u = torch.fft.fft2(u, norm="ortho")
            if "filter" in want:
                out["filter"] = conj_times(self.spectrum, u, optics.filter[:, None].shape)[:, 0]
            u = conj_times(optics.filter[:, None], u, u.shape)
        u = (torch.fft.fft2 if optics.inverse else torch.fft.ifft2)(u, norm="ortho")
        u = _corner(u, optics.masks.shape)
        if "masks" in want:
            out["masks"] = conj_times(self.windows, u, optics.masks.shape)
        if "x" in want:
            windows = 1 if self.index is None else u.shape[1]
            u = conj_times(optics.masks, u, (len(u), windows, 1, *u.shape[3:]))
            if self.index is None:
                out["x"] = u[:, 0, 0]
            else:
                image = u.new_zeros(len(u), self.image[1:].numel())
                out["x"] = image.scatter_add(1, self.index, u.reshape(len(u), -1)).view(self.image)
        return out


def _corner(t: Tensor, shape: Sequence[int]) -> Tensor:
    return t if t.shape[-2:] == tuple(shape[-2:]) else t[..., : shape[-2], : shape[-1]]
