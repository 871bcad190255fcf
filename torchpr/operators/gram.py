"""The forms in which an operator can declare AᴴA, which solvers use as their preconditioner."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchpr.tensors import abs2, complex_dtype, readable, real_dtype, scramble

Map = Callable[[Tensor], Tensor]

_MAX_PROBED_UNKNOWNS = 2048
_MAX_PROBED_ENTRIES = 2**25


class Gram(ABC):
    """A matrix M that equals AᴴA, or bounds it from above."""

    @abstractmethod
    def prepare(self, dtype: torch.dtype, ndim: int) -> tuple[Map, Map]:
        """Return x ↦ Mx and z ↦ M⁻¹z for signals with `ndim` axes.

        For a real `dtype`, M stands for its real part. What the operator cannot see maps to 0.
        """


class DiagonalGram(Gram):
    """AᴴA = diag(`diagonal`), given as a number or a real tensor that broadcasts against x."""

    def __init__(self, diagonal: Tensor | float) -> None:
        self.diagonal = torch.as_tensor(diagonal)

    def prepare(self, dtype: torch.dtype, ndim: int) -> tuple[Map, Map]:
        diagonal = self.diagonal.real.to(real_dtype(dtype))
        forward, backward = diagonal.to(dtype), _reciprocal(diagonal, ndim).to(dtype)
        return (lambda x: forward * x), (lambda z: backward * z)


class FourierGram(Gram):
    """AᴴA = F⁻¹ diag(`spectrum`) F, with frequencies in the order of `torch.fft.fftn`."""

    def __init__(self, spectrum: Tensor) -> None:
        self.spectrum = spectrum

    def prepare(self, dtype: torch.dtype, ndim: int) -> tuple[Map, Map]:
        axes = tuple(range(-ndim, 0))
        spectrum = self.spectrum.real.to(real_dtype(dtype))
        if not dtype.is_complex:  # a real signal ties each frequency to its opposite
            spectrum = (spectrum + spectrum.flip(axes).roll((1,) * ndim, axes)) / 2
        inverse = _reciprocal(spectrum, ndim)

        def filtered(x: Tensor, response: Tensor) -> Tensor:
            y = torch.fft.ifftn(response * torch.fft.fftn(x, dim=axes), dim=axes)
            return y if dtype.is_complex else y.real

        return (lambda x: filtered(x, spectrum)), (lambda z: filtered(z, inverse))


class DenseGram(Gram):
    """AᴴA for an explicit `matrix` A of shape (N, d).

    A itself is factored, by QR, since forming AᴴA would square its condition number.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def prepare(self, dtype: torch.dtype, ndim: int) -> tuple[Map, Map]:
        matrix = self.matrix
        if matrix.is_complex() and not dtype.is_complex:
            matrix = torch.cat([matrix.real, matrix.imag], dim=-2)
        matrix = matrix.to(dtype)
        # A faint ridge keeps R invertible when a column is zero or repeats another.
        columns = abs2(matrix.detach()).sum(-2).sqrt()
        ridge = torch.where(columns > 0, 8 * torch.finfo(dtype).eps * columns, 1)
        stacked = torch.cat([matrix, torch.diag_embed(ridge).to(dtype)], dim=-2)
        tracked = torch.is_grad_enabled() and stacked.requires_grad
        r = torch.linalg.qr(stacked, mode="reduced" if tracked else "r").R
        identity = torch.eye(r.shape[-1], dtype=dtype, device=r.device)
        inverse = torch.linalg.solve_triangular(r, identity, upper=True) * (columns > 0)[..., None]

        def product(first: Tensor, second: Tensor) -> Map:
            first, second = first.mT.resolve_conj(), second.mT.resolve_conj()
            return lambda x: (x.flatten(-ndim).unsqueeze(-2) @ second @ first).reshape(x.shape)

        return product(r.mH, r), product(inverse, inverse.mH)


def discover(field: Map, adjoint: Map, shape: torch.Size, batch: torch.Size, like: Tensor) -> Gram:
    """Find the structure of AᴴA by applying the operator to fixed probes.

    A probe of random-looking phases comes back multiplied by real numbers only if AᴴA is
    diagonal in the probe's basis. Failing that, a small operator is written out as a matrix,
    and a large one is bounded by its top eigenvalue.
    """
    axes = tuple(range(-len(shape), 0))
    angles = 2 * math.pi * scramble(shape, real_dtype(like.dtype), like.device)
    probe = torch.polar(torch.ones_like(angles), angles).expand(*batch, *shape).contiguous()

    def is_real(ratio: Tensor) -> bool:
        if not readable(ratio):
            return True
        ratio = ratio.detach()
        return bool(
            ratio.imag.abs().max() <= 100 * torch.finfo(torch.float32).eps * ratio.abs().max()
        )

    ratio = adjoint(field(probe)) * probe.conj()
    if is_real(ratio):
        return DiagonalGram(ratio.real)
    ratio = (
        torch.fft.fftn(adjoint(field(torch.fft.ifftn(probe, dim=axes))), dim=axes) * probe.conj()
    )
    if is_real(ratio):
        return FourierGram(ratio.real)

    unknowns, values = shape.numel(), field(probe).numel()
    if unknowns <= _MAX_PROBED_UNKNOWNS and unknowns * values <= _MAX_PROBED_ENTRIES:
        basis = torch.eye(unknowns, dtype=complex_dtype(like.dtype), device=like.device)
        columns = field(basis.reshape(unknowns, *[1] * len(batch), *shape))
        return DenseGram(columns.reshape(unknowns, *batch, -1).movedim(0, -1))

    for _ in range(12):
        probe = adjoint(field(probe / torch.linalg.vector_norm(probe, dim=axes, keepdim=True)))
    return DiagonalGram(1.1 * torch.linalg.vector_norm(probe, dim=axes, keepdim=True))


def _reciprocal(diagonal: Tensor, ndim: int) -> Tensor:
    """1/diagonal, and 0 where the entry is so faint that rounding would swamp its pixel."""
    axes = tuple(range(-min(ndim, diagonal.ndim), 0))
    peak = diagonal.detach().amax(axes, keepdim=True)
    lit = diagonal > peak * (100 * torch.finfo(diagonal.dtype).eps) ** 2
    return lit / torch.where(lit, diagonal, 1)
