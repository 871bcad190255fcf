"""Your own step: Wirtinger flow with a learned length for each layer."""

import torch
from common import train_solver
from torch import nn

import torchpr as pr
from torchpr import functional as F


class LearnedWirtinger(pr.Solver):
    def __init__(self, op, steps=8, **options):
        super().__init__(op, steps, **options)
        self.mu = nn.Parameter(torch.full((steps,), 0.1))

    def step(self, problem: pr.Problem, state: pr.State, index: int) -> pr.State:
        u = problem.field(state.x)
        misfit = problem.masked(F.abs2(u) - problem.b)
        x = state.x - self.mu[index] * problem.precondition(problem.adjoint(misfit * u))
        return pr.State(self.regularize(problem, x, index), state.x, self.mu[index])


if __name__ == "__main__":
    train_solver("wirtinger_steps", __doc__, LearnedWirtinger, lr=0.01, implicit=False)
