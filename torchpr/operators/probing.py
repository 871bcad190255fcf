"""Finding out what an operator has not declared, by applying it to fixed probes."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.operators.gram import DenseGram, DiagonalGram, FourierGram, Gram, Map, Metric
from torchpr.tensors import complex_dtype, readable, real_dtype, scramble

_MAX_UNKNOWNS = 2048  # of an operator that is written out as a matrix: its QR takes a second
_MAX_ENTRIES = 2**25  # and 256 MB
_POWER_STEPS, _POWER_MARGIN = 12, 1.1  # so few steps fall short of the top eigenvalue by this
_FAINT = 50  # times the machine's ε and the peak: more than the rounding of a few FFTs
_ACCURATE = 0.01  # the most imaginary part, as a share, of an entry that is more than rounding
_SKEW = 0.05  # the most imaginary part of an energy; an approximate adjoint leaves far less
_LOPSIDED = 0.3  # and the most by which two products that should be conjugates may differ
_SPECKLE = (0.25, 0.75)  # mean(a)²/mean(a²) is ½ for speckle, 1 if even and near 0 for a spot
_DARK, _MOST_DARK = 0.01, 0.15  # 1% of speckle is below 1% of its mean; far more of a dark field is


def discover(field: Map, adjoint: Map, shape: torch.Size, batch: torch.Size, like: Tensor) -> Gram:
    """The structure of AᴴA.

    A probe of random-looking phases comes back multiplied by real numbers only if AᴴA is
    diagonal in the probe's basis. Failing that, a small operator is written out as a matrix,
    and a large one is bounded by its top eigenvalue.
    """
    axes = tuple(range(-len(shape), 0))
    angles = 2 * math.pi * scramble(shape, real_dtype(like.dtype), like.device)
    probe = torch.polar(torch.ones_like(angles), angles).expand(*batch, *shape).contiguous()
    norm = partial(torch.linalg.vector_norm, dim=axes, keepdim=True)

    def in_frequency() -> Gram:
        other = torch.fft.ifftn(probe, dim=axes)
        image = adjoint(field(other))
        _warn_unless_hermitian((probe, other), (ratio * probe, image), axes)
        return _if_real(
            torch.fft.fftn(image, dim=axes) * probe.conj(), len(shape), FourierGram, in_general
        )

    def in_general() -> Gram:
        unknowns, values = shape.numel(), field(probe).numel()
        if unknowns <= _MAX_UNKNOWNS and unknowns * values <= _MAX_ENTRIES:
            basis = torch.eye(unknowns, dtype=complex_dtype(like.dtype), device=like.device)
            columns = field(basis.reshape(unknowns, *[1] * len(batch), *shape))
            return DenseGram(columns.reshape(unknowns, *batch, -1).movedim(0, -1))
        vector = probe
        for _ in range(_POWER_STEPS):
            vector = adjoint(field(vector / norm(vector)))
        return DiagonalGram(_POWER_MARGIN * norm(vector))

    ratio = adjoint(field(probe)) * probe.conj()
    return _if_real(ratio, len(shape), DiagonalGram, in_frequency)


@torch.no_grad()
def looks_structured(field: Map, shape: torch.Size, batch: torch.Size, like: Tensor) -> Tensor:
    """Whether A fails to scatter a flat signal into speckle, or to spread a point's light.

    There is one flag for each item of the operator's `batch`.
    """
    flat = like.new_ones(shape, dtype=complex_dtype(like.dtype))
    middle = sum(n // 2 * shape[axis + 1 :].numel() for axis, n in enumerate(shape))
    point = flat * (torch.arange(shape.numel(), device=like.device) == middle).view(shape)

    of_flat, of_point = (
        abs2(field(x.expand(*batch, *shape))).flatten(len(batch)) for x in (flat, point)
    )
    of_flat, of_point = (t / t.mean(-1, keepdim=True) for t in (of_flat, of_point))
    evenness, (low, high) = 1 / of_flat.square().mean(-1), _SPECKLE
    speckled = (
        (evenness > low) & (evenness < high) & ((of_flat < _DARK).float().mean(-1) < _MOST_DARK)
    )
    return ~(speckled & (1 / of_point.square().mean(-1) > low))


def _warn_unless_hermitian(
    probes: Sequence[Tensor], images: Sequence[Tensor], axes: tuple[int, ...]
) -> None:
    """⟨p, AᴴAq⟩ is a positive Hermitian form, if the adjoint is right to within a factor."""
    if torch.compiler.is_compiling() or not readable(images[0]):
        return
    (pp, pq), (qp, qq) = ([(p.conj() * t.detach()).sum(axes) for t in images] for p in probes)
    typical = (pp.abs() * qq.abs() / math.prod(probes[0].shape[axes[0] :])).sqrt()
    lopsided = (pq - qp.conj()).abs() > _LOPSIDED * (typical + pq.abs() + qp.abs())
    if (lopsided | (pp.imag.abs() > _SKEW * pp.real)).any():
        warnings.warn(
            "This operator's adjoint is not that of its field, so the result will be wrong. Look "
            "for a missing conj() with pr.dot_test(op), or delete adjoint: autograd gives it.",
            stacklevel=2,
        )


def _if_real(
    ratio: Tensor, ndim: int, form: Callable[[Tensor], Gram], otherwise: Callable[[], Gram]
) -> Gram:
    values = ratio.detach()
    real = values.imag.abs().max() <= 100 * torch.finfo(torch.float32).eps * values.abs().max()
    if not readable(real):
        return _Either(real, form(_without_rounding(ratio, ndim)), otherwise())
    return form(_without_rounding(ratio, ndim)) if real else otherwise()


def _without_rounding(ratio: Tensor, ndim: int) -> Tensor:
    """The real part, with 0 where it is only rounding. Dividing by that would amplify noise.

    Faint entries are kept if all of them are accurate, which their imaginary parts show.
    """
    axes, eps = tuple(range(-ndim, 0)), torch.finfo(ratio.dtype).eps
    size = ratio.detach().abs()
    peak = size.amax(axes, keepdim=True)
    faint = size < _FAINT * eps * peak
    inexact = (ratio.detach().imag.abs() > _ACCURATE * size) & (size > (100 * eps) ** 2 * peak)
    return ratio.real * ~(faint & (faint & inexact).any(axes, keepdim=True))


class _Either(Gram):
    """One of two forms, picked by a flag that cannot be read, as under export. Both are applied."""

    def __init__(self, flag: Tensor, yes: Gram, no: Gram) -> None:
        self.flag, self.yes, self.no = flag, yes, no

    def prepare(self, dtype: torch.dtype, ndim: int) -> Metric:
        yes, no = self.yes.prepare(dtype, ndim), self.no.prepare(dtype, ndim)
        return Metric(
            energy=lambda x: torch.where(self.flag, yes.energy(x), no.energy(x)),
            solve=lambda z: torch.where(self.flag, yes.solve(z), no.solve(z)),
            mean=torch.where(self.flag, yes.mean, no.mean),
        )
