"""The few linear maps that every part comes down to, each with its adjoint written once.

A part owns tensors, which may be learned. Its maps hold what follows from them at one moment, and
live for one call of a solver. Shapes are those of one item; any axes before them are the batch.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.tensors import binned, divide, gather, joint_shape, matvec, repeated, scatter_sum

Shape = tuple[int, ...]

_SQUARINGS = 4  # of MᴴM; the row sums of its 16th power overestimate ‖M‖² by a few percent


@dataclass(frozen=True)
class Linear:
    """A linear map L from tensors that end in `source` to tensors that end in `target`."""

    source: Shape
    target: Shape
    crosses_depth: ClassVar = False  # it takes slices, and leaves one axis of space fewer

    def apply(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def adjoint(self, u: Tensor) -> Tensor:
        raise NotImplementedError

    def pull_back(self, weight: Tensor) -> Tensor:
        """The diagonal of Lᴴ·diag(weight)·L, or of a diagonal matrix that bounds it."""
        return self.adjoint(expanded(weight, self.target))


def apply_all(maps: Sequence[Linear], x: Tensor) -> Tensor:
    for each in maps:
        x = each.apply(x)
    return x


def adjoint_of_all(maps: Sequence[Linear], u: Tensor) -> Tensor:
    for each in reversed(maps):
        u = each.adjoint(u)
    return u


@dataclass(frozen=True)
class Product(Linear):
    """x ↦ factor · x. A factor that differs from item to item has all the axes of `target`."""

    factor: Tensor
    phase_only: bool = False  # |factor| = 1 everywhere

    def apply(self, x: Tensor) -> Tensor:
        return self.factor * with_axes(x, len(self.source), len(self.target))

    def adjoint(self, u: Tensor) -> Tensor:
        return summed(self.factor.conj() * u, self)

    def pull_back(self, weight: Tensor) -> Tensor:
        return summed(weight if self.phase_only else weight * abs2(self.factor), self)

    def then(self, other: "Product") -> "Product":
        """The one product that does both."""
        factor = self.factor
        if factor.ndim > len(self.target):
            factor = with_axes(factor, len(self.target), len(other.target))
        phase_only = self.phase_only and other.phase_only
        return Product(self.source, other.target, factor * other.factor, phase_only)


@dataclass(frozen=True)
class Transform(Linear):
    """The unitary FFT over the last `ndim` axes. A `centered` spectrum has its zero mid-frame."""

    ndim: int
    inverse: bool = False
    centered: bool = False

    def apply(self, x: Tensor) -> Tensor:
        return self._backward(x) if self.inverse else self._forward(x)

    def adjoint(self, u: Tensor) -> Tensor:
        return self._forward(u) if self.inverse else self._backward(u)

    def undoes(self, other: Linear) -> bool:
        if not isinstance(other, Transform) or self.inverse == other.inverse:
            return False
        return (self.ndim, self.centered) == (other.ndim, other.centered)

    def _forward(self, x: Tensor) -> Tensor:
        axes = tuple(range(-self.ndim, 0))
        u = torch.fft.fftn(x, dim=axes, norm="ortho")
        return torch.fft.fftshift(u, axes) if self.centered else u

    def _backward(self, u: Tensor) -> Tensor:
        axes = tuple(range(-self.ndim, 0))
        u = torch.fft.ifftshift(u, axes) if self.centered else u
        return torch.fft.ifftn(u, dim=axes, norm="ortho")


def filtering(source: Shape, target: Shape, gain: Tensor, ndim: int, **kind: bool) -> list[Linear]:
    """The maps of x ↦ F⁻¹(gain · Fx)."""
    return [
        Transform(source, source, ndim),
        Product(source, target, gain, **kind),
        Transform(target, target, ndim, inverse=True),
    ]


@dataclass(frozen=True)
class Recentring(Linear):
    """Moves each frame back by its probe's fraction of a pixel: the detector moves with the probe.

    `simplified` turns it into a filter, or drops it if it changes only the phase of the result.
    """

    ramps: Callable[[], Tensor]
    ndim: int


@dataclass(frozen=True)
class Padding(Linear):
    """Adds zeros round the last axes, `before` of them in front of each. Negative amounts crop."""

    before: Shape

    def apply(self, x: Tensor) -> Tensor:
        return self._pad(x, 1)

    def adjoint(self, u: Tensor) -> Tensor:
        return self._pad(u, -1)

    def pull_back(self, weight: Tensor) -> Tensor:
        count = len(self.before)
        shrinks = any(m < n for m, n in zip(self.target, self.source, strict=True))
        if is_uniform(weight, count) and not shrinks:
            return weight
        return self.adjoint(expanded(weight, self.target[-count:]))

    def _pad(self, x: Tensor, sign: int) -> Tensor:
        amounts = []
        for axis in range(-1, -len(self.before) - 1, -1):
            extra = self.target[axis] - self.source[axis]
            amounts += [sign * self.before[axis], sign * (extra - self.before[axis])]
        return torch.nn.functional.pad(x, amounts)


@dataclass(frozen=True)
class Decimation(Linear):
    """Keeps evenly spaced rows and columns, which hold an equal share of a smooth field's light."""

    def apply(self, x: Tensor) -> Tensor:
        step = self.source[-1] // self.target[-1]
        return x[..., ::step, ::step]

    def adjoint(self, u: Tensor) -> Tensor:
        zeros = self.source[-1] // self.target[-1] - 1
        blocks = torch.nn.functional.pad(u[..., None, :, None], (0, zeros, 0, 0, 0, zeros))
        return blocks.flatten(-2).flatten(-3, -2)

    def pull_back(self, weight: Tensor) -> Tensor:
        return weight.max() * (self.target[-1] / self.source[-1]) ** 2


@dataclass(frozen=True)
class Cutout(Linear):
    """Cuts a window for each frame out of the last axes. The adjoint adds the windows back."""

    indices: tuple[Tensor, ...]  # for each axis, (frames, size), after the batch axes if any

    def apply(self, x: Tensor) -> Tensor:
        ndim = len(self.indices)
        x, index = self._with_index(x.flatten(-ndim))
        return gather(x, index).unflatten(-1, self.target[-ndim - 1 :])

    def adjoint(self, u: Tensor) -> Tensor:
        image = self.source[-len(self.indices) :]
        u, index = self._with_index(u.flatten(-len(image) - 1))
        return scatter_sum(u, index, math.prod(image)).unflatten(-1, image)

    def _with_index(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """t and the flat places of the windows' pixels, both with the same leading axes."""
        ndim, index = len(self.indices), self.indices[0]
        for k in range(1, ndim):
            index = index[..., None] * self.source[k - ndim] + with_axes(self.indices[k], 1, k + 1)
        index, leading = index.flatten(-ndim - 1), t.shape[:-1]
        if index.ndim > 1:
            index = with_axes(index, 1, len(self.source) - ndim + 1)
            leading = joint_shape(leading, index.shape[:-1])
        return t.expand(*leading, -1), index.expand(*leading, -1)


@dataclass(frozen=True)
class MatrixProduct(Linear):
    """x ↦ matrix · x along one axis. Its leading axes broadcast, as a `Product`'s do."""

    matrix: Tensor  # (…, m, n), whose last two axes stand for two of the signal's
    conjugate: Tensor  # worked out once, not at every product
    axis: int
    vectors: bool  # the signal has one axis, for which both stand

    def apply(self, x: Tensor) -> Tensor:
        return self._times(self.matrix, with_axes(x, len(self.source), len(self.target)))

    def adjoint(self, u: Tensor) -> Tensor:
        return summed(self._times(self.conjugate.mT, u), self, but=self.axis)

    def pull_back(self, weight: Tensor) -> Tensor:
        """‖M‖² times the largest weight, at the entries that M takes."""
        if weight.ndim >= -self.axis:
            weight = weight.amax(self.axis, keepdim=True)
        bound = _squared_norm(self.matrix) * (self.matrix != 0).any(-2, keepdim=True)
        bound = bound.squeeze(-2) if self.vectors else with_axes(bound, bound.ndim, -self.axis)
        return summed(weight * bound.movedim(-1, self.axis), self, but=self.axis)

    def _times(self, matrix: Tensor, x: Tensor) -> Tensor:
        if self.vectors:
            return matvec(matrix, x)
        dtype = torch.promote_types(x.dtype, matrix.dtype)
        matrix, x = matrix.to(dtype), x.to(dtype)
        if self.axis >= -2:
            return matrix @ x if self.axis == -2 else x @ matrix.mT
        return (x.movedim(self.axis, -1) @ matrix.mT).movedim(-1, self.axis)


@dataclass(frozen=True)
class Reshape(Linear):
    def apply(self, x: Tensor) -> Tensor:
        return x.reshape(*x.shape[: x.ndim - len(self.source)], *self.target)

    def adjoint(self, u: Tensor) -> Tensor:
        return u.reshape(*u.shape[: u.ndim - len(self.target)], *self.source)


@dataclass(frozen=True)
class Binning(Linear):
    """Sums blocks of the last axes."""

    block: Shape

    def apply(self, x: Tensor) -> Tensor:
        return binned(self.block, x)

    def adjoint(self, u: Tensor) -> Tensor:
        return repeated(self.block, u)


@dataclass(frozen=True)
class Opaque(Linear):
    """A map of which only its two functions are known."""

    there: Callable[[Tensor], Tensor]
    back: Callable[[Tensor], Tensor]

    def apply(self, x: Tensor) -> Tensor:
        return self.there(x)

    def adjoint(self, u: Tensor) -> Tensor:
        return self.back(u)


def simplified(maps: Sequence[Linear]) -> list[Linear]:
    """The same map in fewer steps: products in a row are merged, and F⁻¹F is dropped."""
    kept: list[Linear] = []
    for k, each in enumerate(maps):
        steps = [each]
        if isinstance(each, Recentring):
            if _ends_in_far_field(maps[k + 1 :], each.ndim):
                continue
            steps = filtering(each.source, each.target, each.ramps(), each.ndim, phase_only=True)
        for step in steps:
            if kept and isinstance(step, Transform) and step.undoes(kept[-1]):
                kept.pop()
            elif kept and isinstance(step, Product) and isinstance(kept[-1], Product):
                kept[-1] = kept[-1].then(step)
            else:
                kept.append(step)
    return kept


def _ends_in_far_field(maps: Sequence[Linear], ndim: int) -> bool:
    """Whether these maps turn a shift of their input into no more than a phase."""
    transformed = bool(maps) and isinstance(maps[0], Transform) and maps[0].ndim == ndim
    return transformed and all(isinstance(each, Product | Padding) for each in maps[1:])


def with_axes(t: Tensor, have: int, want: int) -> Tensor:
    """t with axes of size 1 put in before its last `have` axes, to make `want` of them."""
    for _ in range(want - have):
        t = t.unsqueeze(-have - 1)
    return t


def summed(t: Tensor, of: Linear, *, but: int | None = None) -> Tensor:
    """The adjoint of broadcasting a map's source to its target, along all axes `but` one.

    t may itself only broadcast against the target.
    """
    new, kept = len(of.target) - len(of.source), slice(but)
    if not new and of.source[kept] == of.target[kept]:
        return t
    for axis in range(-1, -len(of.target) - 1, -1):
        size = of.target[axis]
        if axis != but and size > 1 and (axis < -len(of.source) or of.source[axis] == 1):
            varies = t.ndim >= -axis and t.shape[axis] > 1
            t = t.sum(axis, keepdim=True) if varies else t * size
    for _ in range(min(new, t.ndim - len(of.source))):
        t = t.squeeze(-len(of.source) - 1)
    return t


def expanded(t: Tensor, shape: Shape) -> Tensor:
    """t, expanded so that it ends in `shape`."""
    return t.expand(*t.shape[: max(t.ndim - len(shape), 0)], *shape)


def is_uniform(t: Tensor, ndim: int) -> bool:
    """Whether t only broadcasts along the last `ndim` axes."""
    return all(size == 1 for size in t.shape[-ndim:])


def _squared_norm(matrix: Tensor) -> Tensor:
    """An upper bound of ‖M‖², with two axes of size 1."""

    def largest_row_sum(t: Tensor) -> Tensor:
        return t.abs().sum(-1, keepdim=True).amax(-2, keepdim=True)

    gram = matrix.mH @ matrix
    size = largest_row_sum(gram).detach()  # which keeps the powers in range
    power = torch.linalg.matrix_power(divide(gram, size), 2**_SQUARINGS)
    return size * largest_row_sum(power).clamp_min(torch.finfo(size.dtype).tiny) ** 2**-_SQUARINGS
