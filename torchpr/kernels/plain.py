"""The fused pass in plain PyTorch: the formulas that the C kernel is held equal to."""

import copy
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.kernels.optics import Optics
from torchpr.kernels.pairs import conj_times, mix, real_dot, times
from torchpr.kernels.weighting import Weighting


class Sweep(NamedTuple):
    """What one pass gives, each summed to the shape of its namesake. The rest is None.

    With v = Ax, a = Σ|v|² + background over the modes, and w = valid·weighting(a, b), the first
    four are the derivatives (by the conjugate, if complex) of a loss with ∂/∂a = w. Given a
    tangent, the first six are instead PyTorch's gradients of Re⟨tangent, Aᴴ(w·v)⟩.
    """

    x: Any = None  # Aᴴ(w·v)
    masks: Any = None
    filter: Any = None
    background: Any = None
    b: Any = None
    constants: Any = None  # (items, 3)
    intensity: Any = None  # a
    misfit: Any = None  # (items, frames): Σ valid·(√a − √b)²


def sweep(
    optics: Optics,
    x: Tensor,
    b: Tensor,
    weighting: Weighting | None,
    valid: Tensor | None,
    background: Tensor | None,
    tangent: Tensor | None,
    want: Collection[str],
) -> Sweep:
    """Take x to the detector and back. With no `weighting`, b is itself the weight."""

    def masked(t: Tensor) -> Tensor:
        return t if valid is None else t * valid

    out: dict[str, Tensor] = {}
    way = _Way(optics, x.shape)
    v = way.there(x, b.shape[1:])
    a = b  # stands in where nothing depends on the intensity
    if weighting is not None or "intensity" in want or "misfit" in want:
        a = _total(real_dot(v, v), 2)
        out["intensity"] = a = a if background is None else a + background
    if "misfit" in want:
        out["misfit"] = masked((sqrt(a) - sqrt(b)).square()).sum((-2, -1))
    if not set(want) - {"intensity", "misfit"}:
        return Sweep(**{name: out[name] for name in want})

    w = masked(b if weighting is None else weighting(a, b))
    if tangent is None:
        out |= way.back(times(w.unsqueeze(2), v), want) | {"background": w}
    else:  # x ↦ Aᴴ(w·v) is a gradient, so its Jacobian is symmetric, and the way back is the same
        other = copy.copy(way)
        q = other.there(tangent, b.shape[1:])
        t = masked(_total(real_dot(v, q), 2))
        out["b"], out["background"] = t, torch.zeros_like(t)
        if weighting is not None:
            by_a, by_b, by_constants = weighting.derivatives(a, b)
            out["b"], out["background"] = by_b * t, by_a * t
            if "constants" in want:
                out["constants"] = torch.stack([(by * t).sum((1, 2, 3)) for by in by_constants], 1)
        if weighting is None:
            r = times(w.unsqueeze(2), q)
        else:
            r = mix(w.unsqueeze(2), q, 2 * out["background"].unsqueeze(2), v)
        out |= way.back(r, want)
        if learned := [name for name in ("masks", "filter") if name in want]:
            for name, share in other.back(times(w.unsqueeze(2), v), learned).items():
                out[name] = out[name] + share
    if background is not None and "background" in want:
        out["background"] = out["background"].sum_to_size(background.shape)
    return Sweep(**{name: out[name] for name in want})


def field(optics: Optics, x: Tensor, frames: Sequence[int]) -> Tensor:
    """Ax, as (items, frames, modes, height, width), for `frames` = (frames, height, width)."""
    return _Way(optics, x.shape).there(x, frames)


def adjoint(optics: Optics, u: Tensor, image: Sequence[int]) -> Tensor:
    """Aᴴu, as (items, *image)."""
    return _Way(optics, torch.Size((len(u), *image))).back(u, ["x"])["x"]


class _Way:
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


def _total(t: Tensor, axis: int) -> Tensor:
    return t.squeeze(axis) if t.shape[axis] == 1 else t.sum(axis)
