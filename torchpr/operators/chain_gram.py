"""AᴴA of a chain, worked out from its maps.

Start with a weight for each pixel of the detector, and carry it back through the maps, last first.
The weight stays diagonal, either where it is or on the far side of one Fourier transform. When a
map would mix it further, its largest value takes its place, which turns AᴴA into an upper bound.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr import kernels
from torchpr.functional import sqrt
from torchpr.operators.gram import DenseGram, DiagonalGram, FourierGram, Gram
from torchpr.parts.frames import FrameTransform
from torchpr.parts.maps import (
    Linear,
    MatrixProduct,
    Opaque,
    Product,
    Reshape,
    Transform,
    expanded,
    is_uniform,
)
from torchpr.parts.slices import OnlySlice, leading_slices


class Derived(NamedTuple):
    gram: Gram
    exact: bool  # False if it may only bound AᴴA


def derive_gram(maps: Sequence[Linear], weight: Tensor, ndim: int) -> Derived | None:
    """Aᴴ·diag(weight)·A for a signal with `ndim` axes; None if a map is opaque."""
    if any(isinstance(each, Opaque) for each in maps):
        return None
    behind: Transform | None = None  # the transform on whose far side the weight is diagonal
    exact = True
    for k in reversed(range(len(maps))):
        each = maps[k]
        if behind is not None and not _commutes(each, behind):
            weight, behind, exact = _peak(weight, behind.ndim), None, False
        if isinstance(each, Transform):
            behind = None if is_uniform(weight, each.ndim) else each
        elif isinstance(each, MatrixProduct) and _is_whole(each, maps[:k]):
            rows = sqrt(expanded(weight, each.target))[..., None] * each.matrix
            return Derived(DenseGram(rows.flatten(-len(each.target) - 1, -2)), exact)
        else:
            weight = _pull_back(each, weight)
            exact = exact and not isinstance(each, MatrixProduct | FrameTransform)
    if behind is None:
        return Derived(DiagonalGram(weight), exact)
    if behind.inverse or behind.ndim != ndim:
        return Derived(DiagonalGram(_peak(weight, behind.ndim)), False)
    weight = expanded(weight, behind.source)
    axes = tuple(range(-ndim, 0))
    spectrum = torch.fft.ifftshift(weight, axes) if behind.centered else weight
    return Derived(FourierGram(spectrum), exact)


def sliced_gram(maps: Sequence[Linear], weight: Tensor) -> Gram | None:
    """The same for maps that begin with slices; for several, a bound on JᴴJ at an empty sample."""
    slices = leading_slices(maps)
    if not (slices or isinstance(maps[0], OnlySlice)):
        return None
    rest = derive_gram(maps[1:], weight, 2)
    if rest is None or not isinstance(gram := rest.gram, DiagonalGram | FourierGram):
        return None
    if slices is None:
        return FourierGram(gram.spectrum[None]) if isinstance(gram, FourierGram) else gram
    peak = (gram.spectrum if isinstance(gram, FourierGram) else gram.diagonal).max()
    if (spectrum := slices.spectrum()) is not None:
        return FourierGram(peak * spectrum[None])
    return DiagonalGram(peak * slices.light())


def _pull_back(each: Linear, weight: Tensor) -> Tensor:
    """`each.pull_back`; for masks that each make a frame, in one pass of the kernel."""
    if isinstance(each, Product) and not (weight.ndim or each.phase_only):
        are_frames = each.factor.shape == each.target and each.target[1:] == each.source
        if are_frames and (light := kernels.coverage(each.factor)) is not None:
            return weight * light
    return each.pull_back(weight)


def _commutes(each: Linear, transform: Transform) -> bool:
    """Whether the map only scales whole frames."""
    return isinstance(each, Product) and is_uniform(each.factor, transform.ndim)


def _is_whole(each: MatrixProduct, before: Sequence[Linear]) -> bool:
    """Whether the matrix acts on the whole signal as it is."""
    return len(each.source) == 1 and all(isinstance(other, Reshape) for other in before)


def _peak(weight: Tensor, ndim: int) -> Tensor:
    return weight.amax(tuple(range(-min(ndim, weight.ndim), 0)), keepdim=True)
