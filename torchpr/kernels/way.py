"""The linear half of the twin: A and Aᴴ of an `Optics`, in plain PyTorch."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchpr.kernels.optics import Optics, Shape, picture
from torchpr.kernels.pairs import conj_times, parts_of_conj_times, times
from torchpr.tensors import gather, scatter_sum


def field(optics: Optics, x: Tensor, frames: Sequence[int]) -> Tensor:
    """Ax, as (items, frames, modes, height, width), for `frames` = (frames, height, width)."""
    return Way(optics, x.shape).there(x, frames)


def adjoint(optics: Optics, u: Tensor, image: Sequence[int]) -> Tensor:
    """Aᴴu, as (items, *image)."""
    return Way(optics, torch.Size((len(u), *image))).back(u, ["x"])["x"]


def pullback(optics: Optics, x: Tensor, u: Tensor, want: Collection[str]) -> dict[str, Tensor]:
    """The gradients of Re⟨u, Ax⟩ by those of "x", "masks" and "filter" that are wanted."""
    way = Way(optics, x.shape)
    way.cut(x)
    if "filter" in want:
        way.transform()
    return way.back(u, want)


class Way:
    """The way from an image to the detector. It keeps what the optics' gradients need of it."""

    def __init__(self, optics: Optics, image: torch.Size) -> None:
        self.optics, self.image, self.index = optics, image, None
        self.axes = tuple(range(-len(optics.shape), 0))
        if optics.rows is not None and optics.columns is not None:
            index = (optics.rows * image[2])[:, :, None] + optics.columns[:, None, :]
            self.index = index.flatten().expand(image[0], -1)

    def there(self, x: Tensor, frames: Sequence[int]) -> Tensor:
        """Ax."""
        optics = self.optics
        self.cut(x)
        v = self.transform()
        if optics.filter is not None:
            v = self._fft(times(optics.filter[:, None], v), optics.shape, inverse=True)
        if any(optics.offset) or optics.frame(frames) != optics.shape:
            v = _in_space(v, optics.shape)
            if any(optics.offset):
                v = v.roll([-offset for offset in optics.offset], self.axes)
            v = _in_rows(_corner(v, optics.frame(frames)), optics.frame(frames))
        return v.expand(-1, frames[0], -1, -1, -1)

    def cut(self, x: Tensor) -> None:
        """Find the windows, as (items, frames or 1, modes or 1, height, width)."""
        size = self.optics.masks.shape[-2:]
        if self.index is None:
            self.windows = x.reshape(len(x), *self.optics.stacked, *size).transpose(1, 2)
        else:
            self.windows = gather(x.reshape(len(x), -1), self.index).view(len(x), -1, 1, *size)

    def transform(self) -> Tensor:
        """The spectrum of the masked windows."""
        lit = times(self.optics.masks, self.windows)
        self.spectrum = self._fft(lit, self.optics.window(), inverse=self.optics.inverse)
        return self.spectrum

    def back(self, u: Tensor, want: Collection[str]) -> dict[str, Tensor]:
        """Aᴴu, and its like for the masks and the filter, of which Ax is a linear function too."""
        optics, out = self.optics, {}
        u = self.to_masks(u)
        if "filter" in want and optics.filter is not None:
            shape = optics.filter[:, None].shape
            out["filter"] = conj_times(self.spectrum, self.returning_spectrum, shape)[:, 0]
        if "masks" in want:
            out["masks"] = conj_times(self.windows, u, optics.masks.shape)
        if "x" in want:
            out["x"] = self.paste(conj_times(optics.masks, u, self._apart(u)))
        if "pairs" in want:
            parts = parts_of_conj_times(optics.masks, u)
            out["pairs"] = torch.stack([self.paste(part) for part in parts], -1)
        return out

    def to_masks(self, u: Tensor) -> Tensor:
        """The way back from the detector, as far as the masks."""
        optics = self.optics
        shape, window = optics.shape, optics.window()
        frame = optics._replace(binning=(1, 1)).frame(u.shape)
        if any(optics.offset):
            u = _in_rows(_padded(_in_space(u, frame), shape).roll(optics.offset, self.axes), shape)
            frame = shape
        if optics.filter is not None:
            self.returning_spectrum = u = self._fft(u, frame, inverse=False)
            u, frame = conj_times(optics.filter[:, None], u, u.shape), shape
        u = self._fft(u, frame, inverse=not optics.inverse)
        return u if window == shape else _in_rows(_corner(_in_space(u, shape), window), window)

    def paste(self, u: Tensor) -> Tensor:
        """The adjoint of `cut`."""
        u = u.sum_to_size(self._apart(u))
        if self.index is None:
            return u.transpose(1, 2).reshape(self.image)
        image = scatter_sum(u.reshape(len(u), -1), self.index, self.image[1:].numel())
        return image.view(self.image)

    def _apart(self, u: Tensor) -> Shape:
        """The shape of u without the frames and modes that share a window."""
        modes, frames = self.optics.stacked if self.index is None else (1, u.shape[1])
        return (len(u), frames, modes, *u.shape[3:])

    def _fft(self, t: Tensor, size: Shape, *, inverse: bool) -> Tensor:
        """The transform of t, which has this `size` in space before it is padded."""
        shape, transform = self.optics.shape, torch.fft.ifftn if inverse else torch.fft.fftn
        return _in_rows(transform(_in_space(t, size), shape, self.axes, norm="ortho"), shape)


def _in_space(t: Tensor, size: Shape) -> Tensor:
    return t.unflatten(-2, size[:2]) if len(size) == 3 else t


def _in_rows(t: Tensor, size: Shape) -> Tensor:
    return t.reshape(*t.shape[:-3], *picture(size)) if len(size) == 3 else t


def _corner(t: Tensor, size: Shape) -> Tensor:
    for axis in range(-len(size), 0):
        t = t if t.shape[axis] == size[axis] else t.narrow(axis, 0, size[axis])
    return t


def _padded(t: Tensor, size: Shape) -> Tensor:
    extra = [n for axis in range(1, len(size) + 1) for n in (0, size[-axis] - t.shape[-axis])]
    return torch.nn.functional.pad(t, extra) if any(extra) else t
