"""Vector approximate message passing (Schniter, Rangan and Fletcher, 2016), to leave stalls."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.functional import abs2, sgn, sqrt
from torchpr.problem.problem import Problem
from torchpr.solvers.base import Solver

_DAMPING = 0.7  # the share of each new message; undamped, small problems oscillate
_TRUST = 0.4  # the correlation with the truth that a stalled x is taken to have


class Belief(NamedTuple):
    x: Tensor
    y: Tensor
    length: float
    r: Tensor  # the field is believed to be r, plus noise
    tau: Tensor  # of this variance


class MessagePassing(Solver):
    """Alternating projections that know their own uncertainty, for random operators.

    A phase that is still in doubt gets a shrunken magnitude, and each half passes on only what
    it has added. With few measurements this avoids most local minima.
    """

    def begin(self, problem: Problem, x: Tensor) -> Belief:
        r = _TRUST * problem.field(x)
        tau = torch.full_like(problem.scale, 1 - _TRUST**2).view(-1, *[1] * (r.ndim - 1))
        return Belief(x, x, _DAMPING, r, tau)

    def step(self, problem: Problem, state: Belief, index: int) -> Belief:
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
        share = min(0.5, problem.unknowns / (2 * r[0].numel()))
        gain = 1 / (1 + share * tau)
        x = problem.precondition(problem.adjoint(r))
        r, tau = _extrinsic(gain * problem.field(x), share * gain * tau, r, tau)

        r, tau = torch.lerp(state.r, r, _DAMPING), torch.lerp(state.tau, tau, _DAMPING)
        return Belief(x * gain.view_as(problem.scale), state.x, _DAMPING, r, tau.clamp_min(1e-3))


def _extrinsic(mean: Tensor, variance: Tensor, r: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
    """The extrinsic message: what a posterior (mean, variance) adds to its prior belief (r, tau)."""
    added = 1 / (1 / variance - 1 / tau)
    return added / variance * mean - added / tau * r, added
