"""Zernike polynomials on the unit disc, each with an RMS of 1.

x runs along the columns and y along the rows, and the angle θ goes from x to y. Terms with m > 0
have cos mθ, and those with m < 0 have sin |m|θ.
"""

import math
from typing import Literal

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.tensors import as_choice, as_count, full_precision, real_dtype

__all__ = ["indices", "polynomials", "wavefront"]

MAX_ORDER = 40  # 861 terms; a fit of them all holds their square for each item
_TAPER = 1.1  # a step's weight goes with (this − ρ²)²; stronger tapers let in more noise
_PASSES = 4  # unwrap 0.6 waves RMS, evenly spread up to order 7, on 48 samples
_DARK = 1e-12  # a weight at which the angle's gradient would overflow before it is weighted


def indices(order: int, numbering: Literal["noll", "ansi"] = "noll") -> list[tuple[int, int]]:
    """(n, m) of every term up to the radial `order`. Noll counts them from 1, and ANSI from 0.

    Example:
        >>> pr.zernike.indices(2)
        [(0, 0), (1, 1), (1, -1), (2, 0), (2, -2), (2, 2)]
        >>> pr.zernike.indices(2, "ansi")
        [(0, 0), (1, -1), (1, 1), (2, -2), (2, 0), (2, 2)]
    """
    if as_count(order, "order", least=0) > MAX_ORDER:
        raise ValueError(
            f"order is the highest radial order, not a number of terms: at most {MAX_ORDER}, "
            f"not {order}. Order 7 has 36 terms."
        )
    terms = [(n, m) for n in range(order + 1) for m in range(-n, n + 1, 2)]
    if as_choice(numbering, "numbering", ("noll", "ansi")) == "ansi":
        return terms
    by_size = enumerate(sorted((n, abs(m)) for n, m in terms), start=1)
    return [(n, -m if noll % 2 else m) for noll, (n, m) in by_size]


def polynomials(order: int, y: Tensor, x: Tensor) -> Tensor:
    """The terms up to the radial `order` at the points (y, x), in Noll's order: (terms, *shape).

    Example:
        >>> pr.zernike.polynomials(2, torch.tensor(0.0), torch.tensor(1.0)).square().round()
        tensor([1., 4., 0., 3., 0., 6.])
    """
    terms = indices(order)
    z = torch.complex(*torch.broadcast_tensors(x, y))
    # Vₙᵐ = Rₙᵐ(ρ)·exp(imθ) obeys Vₙᵐ = z·Vₙ₋₁ᵐ⁻¹ + z̄·Vₙ₋₁ᵐ⁺¹ − Vₙ₋₂ᵐ, which has none of the
    # large cancelling terms of the explicit sum. Row n holds m = −n, −n + 2, …, n.
    zero, conjugate = torch.zeros_like(z)[None], z.conj()
    rows = [zero + 1]
    for n in range(1, order + 1):
        row = torch.cat([zero, z * rows[-1]]) + torch.cat([conjugate * rows[-1], zero])
        rows.append(row - torch.cat([zero, rows[-2], zero]) if n > 1 else row)
    parts = [(row.real, row.imag) for row in rows]
    return torch.stack(
        [
            math.sqrt((n + 1) * (2 if m else 1)) * parts[n][m < 0][(n + abs(m)) // 2]
            for n, m in terms
        ]
    )


@full_precision
def wavefront(coefficients: Tensor, samples: int) -> Tensor:
    """The sum of terms with `coefficients` (*batch, terms), in Noll's order from piston.

    It is given on a grid of (samples, samples) that just holds the disc.
    """
    if not coefficients.ndim or not coefficients.is_floating_point():
        raise ValueError("coefficients must be real floating-point numbers, along the last axis")
    coefficients = coefficients.to(real_dtype(coefficients.dtype))  # a network may give half
    terms = coefficients.shape[-1]
    order = math.ceil((math.sqrt(8 * terms + 1) - 3) / 2)
    basis = on_grid(order, samples, coefficients)[:terms]
    return (coefficients @ basis.flatten(1)).unflatten(-1, (samples, samples))


def grid(samples: int, like: Tensor) -> Tensor:
    """The centres of `samples` cells from −1 to 1."""
    return (2 * torch.arange(samples, dtype=like.real.dtype, device=like.device) + 1) / samples - 1


def on_grid(order: int, samples: int, like: Tensor) -> Tensor:
    """The polynomials on a square grid; 0 in the corners, where they would grow without bound."""
    t = grid(samples, like)
    touches_disc = torch.hypot(t[:, None], t) < 1 + 1.5 / samples
    return polynomials(order, t[:, None], t) * touches_disc


def fit(field: Tensor, order: int) -> Tensor:
    """The coefficients, in waves, of the phase of a `field` on the grid. Piston is 0."""
    basis = on_grid(as_count(order, "order"), field.shape[-1], field)
    return torch.nn.functional.pad(fit_slopes(field, basis[1:]) / (2 * math.pi), (1, 0))


@full_precision
def fit_slopes(field: Tensor, basis: Tensor) -> Tensor:
    """The sum of `basis` whose steps between neighbours best match those of the field's phase.

    Each step is weighted by the light on both its sides, which keeps vortices and the dark outside
    the aperture from having a say. Steps above π wrap, and they occur at the rim: so the rim counts
    less, and each further pass takes a step on the branch that is nearest to the fit so far.
    """
    t = grid(field.shape[-1], field)
    taper = (_TAPER - abs2(t[:, None]) - abs2(t)).clamp_min(0).sqrt()
    peak = abs2(field.detach()).amax((-2, -1), keepdim=True)
    field = field * (taper * peak.clamp_min(torch.finfo(peak.dtype).tiny).rsqrt())
    down = field[..., 1:, :] * field[..., :-1, :].conj()
    across = field[..., 1:] * field[..., :-1].conj()
    steps = torch.cat([down.flatten(-2), across.flatten(-2)], -1).unsqueeze(-2)
    slopes = torch.cat([basis.diff(dim=-2).flatten(1), basis.diff(dim=-1).flatten(1)], -1)
    weights = abs2(steps)
    angles = torch.where(weights > _DARK, steps, 1).angle()
    inverse = invert_normal((slopes * weights) @ slopes.T)
    coefficients = torch.zeros_like(inverse[..., :1, :])
    for _ in range(_PASSES):
        misfit = (angles - coefficients @ slopes + math.pi) % (2 * math.pi) - math.pi
        coefficients = coefficients + (weights * misfit) @ slopes.T @ inverse
    return coefficients.squeeze(-2)


def invert_normal(normal: Tensor) -> Tensor:
    """normal⁻¹, with a faint ridge for the terms that an aperture cannot tell apart."""
    info, diagonal = torch.finfo(normal.dtype), normal.diagonal(dim1=-2, dim2=-1)
    ridge = torch.diag_embed(4 * info.eps * diagonal + info.tiny**0.25)
    return torch.linalg.inv_ex(normal + ridge).inverse
