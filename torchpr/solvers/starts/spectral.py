"""Spectral starts: the signal lines up with the measurements that came out bright.

They are computed without a graph, so gradients treat their direction as a constant.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpr.kernels import combine
from torchpr.problem.problem import Problem
from torchpr.tensors import divide, readable

_EXHAUSTED = 1e-4  # a Lanczos β below which the basis is complete, and the rest is rounding
_FLAT_SHARE = 0.3  # of the seed: as strong as its random part, whose deviation is 1/√12
_SQUARINGS = 14  # a power of 16384 tells apart eigenvalues that differ by a thousandth
_SMALL = 1024  # unknowns below which a check costs more than an iteration
# Ritz residuals over the spectral gap at which to stop. The solver mends what is left more cheaply.
_EARLY_DOUBT, _LATE_DOUBT, _SMALL_DOUBT = 0.15, 0.35, 0.25


@torch.no_grad()
def spectral(problem: Problem, steps: int | None) -> Tensor:
    """The top eigenvector of (AᴴA)⁻¹ Aᴴ diag(T) A with T = (b − 1)/(b + 1), by Lanczos.

    Unless `steps` fixes their number, each item stops when its Ritz residual is small.
    """
    one = problem.b.new_ones(())
    weighted = replace(problem, b=one.addcdiv(one, problem.b.clamp_min(0).add_(1), value=-2))
    return _lanczos(weighted, _checkpoints(problem, steps))


def _lanczos(problem: Problem, checks: dict[int, float]) -> Tensor:
    """`problem` holds T in place of b. The basis q is orthogonal under AᴴA.

    No pass over memory is spent on normalizing: q has norm β, and `shrink` is 1/β.
    """
    q = previous = problem.precondition(_visible(problem, _seed(problem)).contiguous())
    norm = problem.energy(q).clamp_min(0).sqrt()
    shrink, back = divide(norm > 0, norm), torch.zeros_like(norm)
    basis: list[Tensor] = []
    alphas, betas, shrinks = [], [], []
    shares = norm.new_zeros(*norm.shape, 0)  # of the basis, in the result of each item that is done
    done, rest, later = torch.zeros_like(norm, dtype=torch.bool), None, checks
    for k in range(1, max(checks) + 1):
        r = problem.weighted(q, problem.b)
        alpha = problem.dot(q, r) * shrink.square()
        basis.append(q)
        shrinks.append(shrink)
        terms = (-alpha * shrink, q), (back, previous)
        q, previous = problem.move(*terms, length=-shrink, gradient=r), q
        square = problem.energy(q)
        shrink = torch.threshold(square, _EXHAUSTED**2, math.inf).rsqrt()
        beta = square * shrink
        back = -beta * shrinks[-1]
        alphas.append(alpha)
        betas.append(beta)
        if k not in checks:
            continue
        scales = torch.stack(shrinks, -1)
        diagonal = torch.where(scales > 0, torch.stack(alphas, -1), -2)  # below every eigenvalue
        weights, doubt = _top_ritz(diagonal, torch.stack(betas, -1))
        last = k == max(checks)
        ready = ~done if last else ~done & (doubt <= checks[k])
        if not last and readable(ready) and not ready.any():
            continue
        shares = pad(shares, (0, k - shares.shape[-1])) + weights * ready[..., None] * scales
        done = done | ready
        if last or not readable(done):
            continue
        left = (~done).flatten().nonzero().flatten()
        later = {step: limit for step, limit in checks.items() if step > k}
        if len(left) * min(later) <= len(done) * (min(later) - k):
            rest = left  # so few that it is cheaper to start them again on their own
            break
    x = combine(*zip(shares.unbind(-1), basis, strict=True))
    if rest is not None and len(rest):
        x[rest] = _lanczos(problem.take(rest), later)
    return x


@torch.no_grad()
def power_method(problem: Problem, steps: int) -> Tensor:
    """The paper's Algorithm 1: the top eigenvector of Aᴴ diag(b) A, with norm 1."""
    x = _seed(problem, flat=0)
    for _ in range(steps):
        x = divide(problem.weighted(x, problem.b), problem.gain())
        x = divide(x, problem.dot(x, x).sqrt())
    return x


def _seed(problem: Problem, flat: float = _FLAT_SHARE) -> Tensor:
    """Equal parts of a flat vector, which is near most pictures, and a random-looking one."""
    seed = (problem.gauge - 1.5 + flat).to(problem.dtype)
    return seed.expand(len(problem.b), *seed.shape)


def _visible(problem: Problem, x: Tensor) -> Tensor:
    """x without what the operator cannot see, where a bound of AᴴA does not say what that is."""
    diagonal = problem.metric.diagonal
    if problem.op.structured is not None or diagonal is None or diagonal.numel() > 1:
        return x
    return problem.precondition(problem.adjoint(problem.field(x)))


def _checkpoints(problem: Problem, steps: int | None) -> dict[int, float]:
    """The iterations at which an item may stop, each with the doubt that it may have left."""
    if steps is not None:
        return {steps: math.inf}
    # The top eigenvalue emerges from the bulk after about `usual` iterations, a fit to trials.
    # Before that, the edge of the bulk can pass for it, so the test is stricter.
    size = problem.op.signal_shape.numel()
    small = size < _SMALL
    ratio = problem.b[0].numel() / (size if small else problem.unknowns / 2)
    usual = math.ceil((math.log(size) + 2) * (0.3 + 2 / max(ratio - 2, 0.7)))
    if small:
        return dict.fromkeys([usual + 2, usual + 6, 2 * usual + 7, 3 * usual + 8], _SMALL_DOUBT)
    return {k: _EARLY_DOUBT if k < usual else _LATE_DOUBT for k in range(4, 3 * usual + 1)}


def _top_ritz(alphas: Tensor, betas: Tensor) -> tuple[Tensor, Tensor]:
    """The top Ritz vector in the basis, and its residual over the gap to the next Ritz value."""
    if alphas.shape[-1] == 1:
        return torch.ones_like(alphas), torch.zeros_like(alphas[..., 0])
    tridiagonal = torch.diag_embed(alphas) + torch.diag_embed(betas[..., :-1], -1)
    top, gap = (_by_eigh if alphas.is_cpu else _by_squaring)(tridiagonal.nan_to_num(0, 0, 0))
    return top, divide(betas[..., -1] * top[..., -1].abs(), gap)


def _by_eigh(lower: Tensor) -> tuple[Tensor, Tensor]:
    """The top eigenvector of a symmetric matrix, given its lower half, and the spectral gap."""
    values, vectors = torch.linalg.eigh(lower)
    return vectors[..., -1], values[..., -1] - values[..., -2]


def _by_squaring(lower: Tensor) -> tuple[Tensor, Tensor]:
    """The same by products alone: `eigh` makes the host wait for a GPU, and MPS lacks it."""

    def top(matrix: Tensor) -> tuple[Tensor, Tensor]:
        power = matrix
        for _ in range(_SQUARINGS):
            power = (power[..., None] * power[..., None, :, :]).sum(-2)  # which autocast leaves be
            power = divide(power, power.abs().amax((-2, -1), keepdim=True))
        strongest = power.diagonal(dim1=-2, dim2=-1).argmax(-1, keepdim=True)[..., None]
        row = power.gather(-2, strongest.expand_as(power[..., :1, :]))
        row = divide(row, row.norm(dim=-1, keepdim=True))
        return row, (row * matrix * row.mT).sum((-2, -1), keepdim=True)

    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    positive = lower + lower.tril(-1).mT + 2 * identity
    vector, value = top(positive)
    second = top(positive - value * vector.mT * vector)[1]
    return vector[..., 0, :], (value - second)[..., 0, 0]
