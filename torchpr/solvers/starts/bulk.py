"""A thick sample's bulk: a smooth phase φ, of any number of turns, as in x·exp(iφ).

Steps on x itself find such a phase slowly, and leave vortices in it. Steps on φ can be as long as
each frequency needs, and make none. Its prior is white noise in ∇φ, whose variance follows MacKay's
evidence update: for a thin sample it falls to nearly 0, and φ with it.

φ is a constant to autograd. Its steps are as long as stability allows, so a gradient through them
can explode. The gradient goes through x, which can change the same frequencies.
"""

import math

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.problem.phase_transfer import Curvature, phase_curvature, phase_transfer
from torchpr.problem.problem import Problem
from torchpr.tensors import divide

_REACH, _FOR_VARIANCE = 0.1, 0.02  # cycles a pixel: up to where φ moves, and sets its variance
_FIRST_VARIANCE, _LEAST_VARIANCE = 0.3, 1e-3  # of ∇φ, in (radians a pixel)²
_OWN_VARIANCE = 0.013  # the same for x itself, under the prior of the smooth start
_CAUTION = 0.3  # of the Gauss–Newton length: x moves too, and both have momentum
_LONGEST = 0.01  # radians, RMS, of a move: a longer one can leave the edges a whole turn off
_DIMMEST = 0.01  # of the mean intensity: added to a prediction, lest a dark pixel count as exact


class Bulk:
    """φ as a sum of cosines, which need not meet at opposite edges, and its descent."""

    @torch.no_grad()
    def __init__(self, problem: Problem, x: Tensor) -> None:
        self.problem = problem
        (rows, self.down), (columns, self.across) = (_cosines(n, x.real) for n in x.shape[1:])
        frequency = (rows[:, None].square() + columns.square()).sqrt()
        self.moved, self.judged = (
            (-(frequency / reach).square()).exp() * (frequency > 0)
            for reach in (_REACH, _FOR_VARIANCE)
        )
        self.bending = (math.tau * frequency).square() + (frequency == 0)  # the gain of −∇²
        self.information = phase_transfer(self._curvature(x), x, frequency)
        self.modes = self.before = torch.zeros_like(self.information)
        self.variance = torch.full_like(self.modes[:, :1, :1], _FIRST_VARIANCE)
        self.length = torch.full_like(self.variance, _CAUTION)

    def turned(self, x: Tensor) -> Tensor:
        return x * self._turn()

    @torch.no_grad()
    def learn(self, shot: Tensor) -> None:
        """Update the variance, for this much noise."""
        known = self.information * (self.variance + _OWN_VARIANCE) + shot / 2 * self.bending
        count = _total(self.judged * self.information * self.variance / known)
        squares = _total(self.judged * self.bending * self.modes.square())
        self.variance = (squares / (count + 0.01)).clamp_min(_LEAST_VARIANCE)

    def look_ahead(self, momentum: float) -> Tensor:
        """Begin Nesterov's step, and return exp(iφ) there."""
        self.modes, self.before = self.modes + momentum * (self.modes - self.before), self.modes
        return self._turn()

    @torch.no_grad()
    def descend(self, x: Tensor, gradient: Tensor, shot: Tensor, *, review: bool) -> None:
        """End that step, given the turned x and the misfit's gradient at it."""
        stiffness = shot / 2 * self.bending / self.variance
        slope = self._modes((x * gradient.conj()).imag) - stiffness * self.modes
        move = self.moved * slope / (self.information + stiffness)
        if review:
            curvature = self._curvature(x)(self._picture(move))
            best = divide(_total(slope * move), curvature + _total(stiffness * move.square()))
            best = torch.where(best > 0, best.clamp_max(1), 1)
            self.length = (_CAUTION * best).minimum(self.length)  # to grow again would be chaotic
        move = self.length * move
        size = sqrt(_total(move.square()) / x[0].numel())
        self.modes = self.modes + move * _LONGEST / size.clamp_min(_LONGEST)

    def _turn(self) -> Tensor:
        return torch.exp(1j * self._picture(self.modes.detach()))

    def _curvature(self, x: Tensor) -> Curvature:
        u = self.problem.field(x)
        weight = self.problem.masked(1 / (4 * self.problem.intensity(u) + _DIMMEST))
        return phase_curvature(self.problem, x, u, weight)

    def _picture(self, modes: Tensor) -> Tensor:
        return _product(self.down, modes, self.across.mT)

    def _modes(self, picture: Tensor) -> Tensor:
        return _product(self.down.mT, picture, self.across)


def _cosines(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The first frequencies of the cosine transform, and its orthonormal basis as columns."""
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    frequency = index[: 1 + int(3 * _REACH * size)] / (2 * size)
    basis = (math.tau * (index[:, None] + 0.5) * frequency).cos()
    return frequency, basis / basis.square().sum(0).sqrt()


def _product(left: Tensor, middle: Tensor, right: Tensor) -> Tensor:
    with torch.autocast("cpu" if middle.is_meta else middle.device.type, enabled=False):
        return left @ middle @ right


def _total(t: Tensor) -> Tensor:
    return t.sum((-2, -1), keepdim=True)
