"""Spectral starts: the signal lines up with the measurements that came out bright.

They are computed without a graph, so gradients treat their direction as a constant.
"""

import math

import torch
from torch import Tensor

from torchpr.solvers.problem import Problem
from torchpr.tensors import divide, readable


@torch.no_grad()
def spectral(problem: Problem, steps: int | None) -> Tensor:
    """The top eigenvector of (AᴴA)⁻¹ Aᴴ diag(T) A with T = (b − 1)/(b + 1), by Lanczos.

    Unless `steps` fixes their number, each item stops when its Ritz residual is small.
    """

    def weigh(u: Tensor, b: Tensor) -> Tensor:
        return (1 - 2 / (b.clamp_min(0) + 1)) * u

    checks = _checkpoints(problem, steps)
    # The basis q is orthonormal under AᴴA, and p = AᴴA q.
    r, p = _seed(problem), torch.zeros_like(problem.scale)
    q = problem.precondition(r)
    beta = problem.dot(q, r).clamp_min(0).sqrt()
    basis, alphas, betas = [], [], []
    x, done = torch.zeros_like(r), torch.zeros_like(problem.scale, dtype=torch.bool)
    for k in range(1, max(checks) + 1):
        # Past a β near 0 the basis holds all there is to find, and the rest would be rounding.
        shrink = divide(beta > (1e-4 if basis else 0), beta)
        q, p, previous = shrink * q, shrink * r, p
        basis.append(q)
        r = problem.back_project(q, weigh)
        alpha = problem.dot(q, r)
        r = r - alpha * p - beta * previous
        q = problem.precondition(r)
        beta = problem.dot(q, r).clamp_min(0).sqrt()
        alphas.append(torch.where(shrink > 0, alpha, -2))  # −2 is below every eigenvalue
        betas.append(beta * (beta > 1e-4))
        if k in checks:
            weights, doubt = _top_ritz(torch.stack(alphas, -1), torch.stack(betas, -1))
            ready = (doubt <= checks[k]) & ~done
            last = k == max(checks)
            if last or not readable(ready) or ready.any():
                for weight, vector in zip(weights.unbind(-1), basis, strict=True):
                    x = torch.addcmul(x, weight * (~done if last else ready), vector)
                done = done | ready
                if last or (readable(done) and done.all()):
                    break
    return x


@torch.no_grad()
def power_method(problem: Problem, steps: int) -> Tensor:
    """The paper's Algorithm 1: the top eigenvector of Aᴴ diag(b) A, with norm 1."""
    x = _seed(problem, flat=0)
    for _ in range(steps):
        x = divide(problem.back_project(x, lambda u, b: b * u), problem.gain())
        x = divide(x, problem.dot(x, x).sqrt())
    return x


def _seed(problem: Problem, flat: float = 0.3) -> Tensor:
    """Equal parts of a flat vector, which is near most pictures, and a random-looking one."""
    seed = (problem.gauge - 1.5 + flat).to(problem.dtype)
    return seed.expand(len(problem.b), *seed.shape)


def _checkpoints(problem: Problem, steps: int | None) -> dict[int, float]:
    """The iterations at which an item may stop, each with the doubt that it may have left."""
    if steps is not None:
        return {steps: math.inf}
    # The top eigenvalue emerges from the bulk after about this many iterations. Before that,
    # the edge of the bulk can pass for it, so the test is stricter.
    size = problem.op.signal_shape.numel()
    surplus = max(2 * problem.b[0].numel() / problem.unknowns - 2, 0.7)
    usual = math.ceil((math.log(size) + 2) * (0.3 + 2 / surplus))
    if size < 1024:  # here a check costs more than an iteration
        return {usual + 1: 0.5, 2 * usual: 0.5, 3 * usual: 0.5}
    return {k: 0.15 if k < usual else 0.35 for k in range(4, 3 * usual + 1)}


def _top_ritz(alphas: Tensor, betas: Tensor) -> tuple[Tensor, Tensor]:
    """The top Ritz vector in the basis, and its residual over the gap to the next Ritz value."""
    if alphas.shape[-1] == 1:
        return torch.ones_like(alphas), torch.zeros_like(alphas[..., 0])
    tridiagonal = torch.diag_embed(alphas) + torch.diag_embed(betas[..., :-1], -1)
    values, vectors = torch.linalg.eigh(tridiagonal.nan_to_num(0, 0, 0))
    top = vectors[..., -1]
    return top, divide(betas[..., -1] * top[..., -1].abs(), values[..., -1] - values[..., -2])
