"""Your own step: a gradient step on the data and a CNN, in turn."""

from common import train_solver
from torch import nn

import torchpr as pr


class DataStepAndCNN(pr.Solver):
    def __init__(self, op, steps=8, **options):
        super().__init__(op, steps, **options)
        cnn = nn.Sequential(
            nn.Conv2d(1, 16, 3, padding=1), nn.GELU(), nn.Conv2d(16, 1, 3, padding=1)
        )
        nn.init.zeros_(cnn[-1].weight), nn.init.zeros_(cnn[-1].bias)  # so that it starts harmless
        self.correction = pr.priors.Denoiser(cnn)

    def has_prior(self) -> bool:
        return True

    def step(self, problem: pr.Problem, state: pr.State, index: int) -> pr.State:
        x = state.x - 0.7 * problem.precondition(problem.gradient(state.x))
        return pr.State(x + problem.in_user_terms(self.correction, x), state.x)


if __name__ == "__main__":
    train_solver("data_step_and_cnn", __doc__, DataStepAndCNN, lr=2e-3)
