"""Vector approximate message passing (Schniter, Rangan and Fletcher, 2016), to leave stalls."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.functional import abs2, sgn, sqrt
from torchpr.operators.base import Operator
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver
from torchpr.tensors import complex_dtype, for_linalg, full_precision, matvec

_DAMPING = 0.7  # the share of each new message; undamped, small problems oscillate
_TRUST = 0.4  # the correlation with the truth that a stalled x is taken to have
_SUREST = 1e-3  # the least variance of a belief, below which noise in b would unsettle it


class Messages(NamedTuple):
    x: Tensor
    y: Tensor
    length: float
    r: Tensor  # the field is believed to be r, plus noise
    tau: Tensor  # of this variance


class MessagePassing(Solver):
    """Alternating projections that know their own uncertainty, for random operators.

    A phase that is still uncertain gets a shrunken magnitude, and each half passes on only what
    it has added. With few measurements this avoids most local minima.
    """

    def begin(self, problem: Problem, x: Tensor) -> Messages:
        r = _TRUST * problem.field(x)
        tau = torch.full_like(problem.scale, 1 - _TRUST**2).view(-1, *[1] * (r.ndim - 1))
        return Messages(x, x, _DAMPING, r, tau)

    def step(self, problem: Problem, state: Messages, index: int) -> Messages:
        r, tau = state.r, state.tau
        # The mean and variance of the field, given r and the measured magnitudes.
        kappa = 2 * sqrt(problem.b * abs2(r)) / tau
        sureness = torch.special.i1e(kappa) / torch.special.i0e(kappa)
        mean = sureness * sqrt(problem.b) * sgn(r)
        variance = problem.b * (1 - sureness**2)
        if problem.valid is not None:
            mean, variance = (
                torch.where(problem.valid > 0, *t) for t in ((mean, r), (variance, tau))
            )
        variance = variance.flatten(1).mean(1).view_as(tau).clamp(1e-3 * tau, 0.98 * tau)
        r, tau = _extrinsic(mean, variance, r, tau)

        # The same, given that the field is Ax for a Gaussian x.
        x, variance = self.posterior(problem, r, tau)
        r, tau = _extrinsic(problem.field(x), variance, r, tau)

        r, tau = torch.lerp(state.r, r, _DAMPING), torch.lerp(state.tau, tau, _DAMPING)
        return Messages(x, state.x, _DAMPING, r, tau.clamp_min(_SUREST))

    def posterior(self, problem: Problem, r: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of x and the variance of Ax, if Ax is as likely in any direction it can take."""
        share = min(0.5, problem.unknowns / (2 * r[0].numel()))
        gain = 1 / (1 + share * tau)
        x = problem.precondition(problem.adjoint(r))
        return x * gain.view_as(problem.scale), share * gain * tau


class Eigenbasis(NamedTuple):
    """AᴴA = V·diag(values)·Vᴴ, for all items or with a leading axis of them."""

    values: Tensor
    vectors: Tensor

    @classmethod
    @full_precision
    def of(cls, problem: Problem, matrix: Tensor) -> "Eigenbasis":
        gram = (matrix.mH @ matrix).to(complex_dtype(problem.dtype))
        spectrum = torch.linalg.eigh(for_linalg(gram.real if problem.real else gram))
        values, vectors = (t.to(gram.device) for t in spectrum)
        if problem.op.batch_shape:
            d = values.shape[-1]
            values = values.expand(*problem.batch_shape, d).reshape(-1, d)
            vectors = vectors.expand(*problem.batch_shape, d, d).reshape(-1, d, d)
        return cls(values.clamp_min(0), vectors)

    def take(self, ids: Tensor | None) -> "Eigenbasis":
        """That of the items at these places of the user's batch."""
        shared = self.values.ndim == 1 or ids is None
        return self if shared else Eigenbasis(self.values[ids], self.vectors[ids])


class MatrixMessagePassing(MessagePassing):
    """The same for an explicit matrix, with x rather than Ax as likely in any direction.

    The field then leans towards the strong singular vectors of A. Those of a Gaussian matrix with
    few rows differ so widely that this tells much of the phases.
    """

    def __init__(self, op: Operator, steps: int, basis: Eigenbasis, **options: Any) -> None:
        super().__init__(op, steps, **options)
        self.basis = basis

    def posterior(self, problem: Problem, r: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        """x = (AᴴA + τ/σ²)⁻¹Aᴴr, where x has the variance σ² that gives b its mean of 1."""
        values, vectors = self.basis
        equations = r[0].numel() * (2 if problem.real else 1)  # a real x meets half of the noise
        shifted = values + tau.view(-1, 1) * values.sum(-1, keepdim=True) / equations
        x = matvec(vectors, matvec(vectors.mH, problem.adjoint(r).flatten(1)) / shifted)
        x = (x.real if problem.real else x).reshape(-1, *problem.op.signal_shape)
        return x, tau * problem.like_b((values / shifted).sum(1)) / equations


def _extrinsic(mean: Tensor, variance: Tensor, r: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
    """The extrinsic message: what a posterior (mean, variance) adds to its prior (r, tau)."""
    added = 1 / (1 / variance - 1 / tau)
    return added / variance * mean - added / tau * r, added
