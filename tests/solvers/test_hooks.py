"""The loop goes by what a method, a state, a prior or a callback declares."""

from typing import NamedTuple

import pytest
import torch
from cases import coded, error, randn, signals
from torch import Tensor
from torch.testing import assert_close

import torchpr as pr
from torchpr.solvers.loop.reporting import Resumable
from torchpr.solvers.loop.state import take_items


class Weighted(NamedTuple):
    x: Tensor
    weights: pr.Shared[Tensor]


class Quoted(NamedTuple):
    x: Tensor
    weights: "pr.Shared[Tensor]"


class Perhaps(NamedTuple):
    x: Tensor
    weights: pr.Shared[Tensor] | None


@pytest.mark.parametrize("kind", [Weighted, Quoted, Perhaps])
def test_a_shared_field_stays_whole_at_any_depth(kind):
    rows, keep = torch.arange(3), torch.tensor([2])
    state = {"inner": [kind(rows, (rows, rows))], "plain": pr.State(rows, rows[:2], 0.5)}
    expected = {"inner": [kind(keep, (rows, rows))], "plain": pr.State(keep, rows[:2], 0.5)}
    assert_close(take_items(state, keep, 3), expected)


def test_a_shared_field_as_long_as_the_batch_survives_items_that_end():
    class Blending(pr.GerchbergSaxton):
        def begin(self, problem, x):
            return Weighted(x, torch.tensor([0.5, 0.25, 0.25]))

        def step(self, problem, state, index):
            x = super().step(problem, pr.State(state.x, state.x), index).x
            return state._replace(x=state.weights.sum() * x)

    op = coded(12, 8)
    x = signals(op)
    start = x + torch.tensor([[0], [1e-3], [0.3]]) * randn(3, 12, seed=4)
    result = Blending(op).solve(op(x), start)
    assert len(result.steps.unique()) == 3
    assert error(op, result.x, x).max() < 1e-5


def test_a_methods_known_residuals_are_reported():
    class Knowing(pr.GerchbergSaxton):
        def known_residuals(self, problem, state):
            return torch.full((len(state.x),), 7.0), torch.ones(len(state.x))

    op = coded(12, 16)
    result = Knowing(op).solve(op(signals(op)), history=True, validation=0.1)
    assert (result.history == 7).all()
    assert result.steps.max() < 15  # the validation residual never fell


def test_only_a_resumable_callback_is_asked_to_keep_and_restore():
    class Stranger:
        keep = restore = "attributes that happen to have these names"

        def __call__(self, step):
            pass

    class Store(Resumable):
        snapshot = None
        __call__ = Stranger.__call__

        def keep(self, snapshot):
            self.snapshot = snapshot

        def restore(self, fresh):
            return self.snapshot or fresh

    op, store = coded(12, 8), Store()
    layer, b = pr.GerchbergSaxton(op), op(signals(op, 1))
    whole = layer.solve(b, max_steps=8, callback=Stranger())
    layer.solve(b, max_steps=4, callback=store)
    resumed = layer.solve(b, torch.ones(12), max_steps=8, callback=store)
    assert_close(resumed.x, whole.x)


def test_a_noise_aware_prior_is_told_more_noise_for_fewer_photons():
    class Listening(pr.priors.NoiseAware):
        def forward(self, x, sigma):
            self.relative = float(sigma.mean() / x.abs().mean())
            return x

    op, prior, told = coded((8, 8), 8), Listening(), []
    for photons in (10_000, 100):
        b = pr.noise.Poisson(photons)(op(signals(op)))
        pr.AlternatingGradient(op, prior=torch.nn.Sequential(prior))(b)
        told.append(prior.relative)
    assert told[1] == pytest.approx(10 * told[0], rel=0.2)
