"""Your own state: ADMM on z = Ax, with a learned penalty and a learned smoothing filter."""

from typing import NamedTuple

import torch
from common import train_solver
from torch import Tensor, nn

import torchpr as pr


class Split(NamedTuple):
    x: Tensor
    dual: Tensor  # the scaled multipliers of z = Ax


class ADMM(pr.Solver):
    def __init__(self, op, steps=8, **options):
        super().__init__(op, steps, **options)
        self.log_rho = nn.Parameter(torch.tensor(0.0))

    def begin(self, problem: pr.Problem, x: Tensor) -> Split:
        return Split(x, torch.zeros_like(problem.field(x)))

    def step(self, problem: pr.Problem, state: Split, index: int) -> Split:
        rho, v = self.log_rho.exp(), problem.field(state.x) - state.dual
        z = (problem.project(v) + rho * v) / (1 + rho)
        x = self.regularize(problem, problem.precondition(problem.adjoint(z + state.dual)), index)
        return Split(x, state.dual + z - problem.field(x))


def with_a_filter(op, **options):
    blur = nn.Conv2d(1, 1, 3, padding=1, padding_mode="replicate", bias=False)
    nn.init.dirac_(blur.weight)
    return ADMM(op, prior=pr.priors.Denoiser(blur), **options)


if __name__ == "__main__":
    train_solver("admm", __doc__, with_a_filter, lr=5e-3)
