"""The forms in which an operator can declare AᴴA, which solvers use as their preconditioner."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.kernels.eager import is_bare
from torchpr.tensors import as_tensor, complex_dtype, for_linalg, inner, matvec, real_dtype

Map = Callable[[Tensor], Tensor]

_MOST_INFLATION = 10  # of a variance by the other columns: AᴴA then loses a digit or two, no more
_RIDGE_ONLY = 0.01  # an entry of ridge·R⁻¹: a blind direction gives at least 1/√d, and others 1e-6
_DAMPING = 800  # δ²/ε for a blind matrix: 1e-4 is then left of what lies in its null space


class Metric(NamedTuple):
    """What a solver uses of M = AᴴA. Numbers per item keep the signal's axes, with size 1."""

    energy: Map  # x ↦ ⟨x, Mx⟩
    solve: Map  # z ↦ M⁻¹z, with 0 for what the operator cannot see
    mean: Tensor  # trace(M)/d
    diagonal: Tensor | None = None  # of M, and of M⁻¹, if M is diagonal and the same for all items
    inverse: Tensor | None = None


class Gram(ABC):
    """A matrix M that equals AᴴA, or bounds it from above."""

    @abstractmethod
    def prepare(self, dtype: torch.dtype, ndim: int) -> Metric:
        """Get ready for signals with `ndim` axes. For a real `dtype`, M is cut to its real part."""


class DiagonalGram(Gram):
    """AᴴA = diag(`diagonal`), given as a number or a real tensor that broadcasts against x."""

    def __init__(self, diagonal: Tensor | float) -> None:
        self.diagonal = as_tensor(diagonal, "diagonal")

    def prepare(self, dtype: torch.dtype, ndim: int) -> Metric:
        diagonal = self.diagonal.real.to(real_dtype(dtype))
        axes = tuple(range(-min(ndim, diagonal.ndim), 0))
        inverse = _reciprocal(diagonal, ndim)
        return Metric(
            lambda x: inner(x, diagonal * x, ndim),
            lambda z: inverse * z,
            diagonal.mean(axes, keepdim=True),
            *((diagonal, inverse) if diagonal.ndim <= ndim else ()),
        )


class FourierGram(Gram):
    """AᴴA = F⁻¹ diag(`spectrum`) F, with frequencies in the order of `torch.fft.fftn`."""

    def __init__(self, spectrum: Tensor) -> None:
        self.spectrum = spectrum

    def prepare(self, dtype: torch.dtype, ndim: int) -> Metric:
        axes = tuple(range(-ndim, 0))
        spectrum = self.spectrum.real
        if not dtype.is_complex:  # a real signal ties each frequency to its opposite
            spectrum = (spectrum + spectrum.flip(axes).roll((1,) * ndim, axes)) / 2
        diagonal = DiagonalGram(spectrum).prepare(complex_dtype(dtype), ndim)

        def solve(z: Tensor) -> Tensor:
            x = torch.fft.ifftn(diagonal.solve(torch.fft.fftn(z, dim=axes)), dim=axes)
            return x if dtype.is_complex else x.real

        return Metric(
            energy=lambda x: diagonal.energy(torch.fft.fftn(x, dim=axes, norm="ortho")),
            solve=solve,
            mean=diagonal.mean,
        )


class DenseGram(Gram):
    """AᴴA for an explicit `matrix` A of shape (N, d).

    Unless it is well conditioned, A itself is factored, by QR, since
    forming AᴴA would square its condition number.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def prepare(self, dtype: torch.dtype, ndim: int) -> Metric:
        matrix = self.matrix
        if matrix.is_complex() and not dtype.is_complex:
            matrix = torch.cat([matrix.real, matrix.imag], dim=-2)
        matrix = matrix.to(dtype)
        powers = abs2(matrix).sum(-2)
        r, factors = _by_cholesky(matrix, powers) or _by_qr(matrix, powers)
        r, *factors = (t.to(complex_dtype(dtype)) for t in (r, *factors))

        def energy(x: Tensor) -> Tensor:
            rx = matvec(r, x) if ndim == 1 else matvec(r, x.flatten(-ndim)).reshape(x.shape)
            return inner(rx, rx, ndim)

        def solve(z: Tensor) -> Tensor:
            x = z.flatten(-ndim)
            for factor in factors:
                x = matvec(factor, x)
            x = x if ndim == 1 else x.reshape(z.shape)
            return x if dtype.is_complex else x.real

        return Metric(energy, solve, mean=powers.mean(-1)[(..., *[None] * ndim)])


def scaled(gram: Gram, factor: Tensor, ndim: int) -> Gram | None:
    """`gram` times a number for each item, if it has one of the three forms above."""
    if isinstance(gram, DenseGram):
        return DenseGram(factor.sqrt()[..., None, None] * gram.matrix)
    factor = factor[(..., *[None] * ndim)]
    if isinstance(gram, FourierGram):
        return FourierGram(factor * gram.spectrum)
    return DiagonalGram(factor * gram.diagonal) if isinstance(gram, DiagonalGram) else None


def _by_qr(matrix: Tensor, powers: Tensor) -> tuple[Tensor, list[Tensor]]:
    """R with RᴴR = AᴴA, and the matrices that in turn apply (AᴴA)⁻¹."""
    seen, dtype = powers > 0, matrix.dtype
    # A faint ridge keeps R invertible when a column is zero or repeats another.
    ridge = torch.where(seen, 8 * torch.finfo(dtype).eps * powers.detach().sqrt(), 1)
    stacked = torch.cat([matrix, torch.diag_embed(ridge).to(dtype)], dim=-2)
    r = torch.linalg.qr(for_linalg(stacked), mode="reduced" if stacked.requires_grad else "r").R
    identity = torch.eye(r.shape[-1], dtype=dtype, device=r.device)
    inverse = torch.linalg.solve_triangular(r, identity, upper=True)
    r, inverse = (t.to(seen.device) * seen[..., None] for t in (r, inverse))
    # Where the ridge alone holds R up, A is blind, and the inverse would blow rounding up.
    blind = (inverse * ridge[..., None]).detach().abs().amax((-2, -1)) > _RIDGE_ONLY
    if not (blind.is_cpu and is_bare(blind)) or blind.any():  # only a CPU is asked for free
        inverse = torch.where(blind[..., None, None], _pseudo_inverse(r, powers), inverse)
    return r, [inverse.mH.resolve_conj(), inverse]


def _pseudo_inverse(r: Tensor, powers: Tensor) -> Tensor:
    """(RᴴR + δ²)⁻¹Rᴴ, which is R⁻¹ where R is strong, and nearly 0 where it is rounding."""
    tiny, eps = torch.finfo(r.dtype).tiny, torch.finfo(r.dtype).eps
    delta = (_DAMPING * eps * powers.detach().mean(-1) + tiny).sqrt()[..., None, None]
    identity = torch.eye(r.shape[-1], dtype=r.dtype, device=r.device)
    q, damped = torch.linalg.qr(for_linalg(torch.cat([r, delta * identity], dim=-2)))
    top = q[..., : r.shape[-1], :]
    return torch.linalg.solve_triangular(damped, top.mH, upper=True).to(r.device)


def _by_cholesky(matrix: Tensor, powers: Tensor) -> tuple[Tensor, list[Tensor]] | None:
    """The same at half the cost, if looking is free and shows the matrix to be well conditioned."""
    if not (matrix.is_cpu and matrix.ndim == 2 and is_bare(matrix)):
        return None
    with torch.autocast("cpu", enabled=False):
        r, failed = torch.linalg.cholesky_ex(matrix.mH @ matrix, upper=True)
    if failed:
        return None
    inverse = torch.cholesky_inverse(r, upper=True)
    inflation = (inverse.diagonal().real * powers).max()
    return (r, [inverse]) if inflation < _MOST_INFLATION else None


def _reciprocal(diagonal: Tensor, ndim: int) -> Tensor:
    """1/diagonal, and 0 where the entry is so faint that rounding would swamp its pixel."""
    axes = tuple(range(-min(ndim, diagonal.ndim), 0))
    peak = diagonal.detach().amax(axes, keepdim=True)
    lit = diagonal > peak * (100 * torch.finfo(diagonal.dtype).eps) ** 2
    return lit / torch.where(lit, diagonal, 1)
