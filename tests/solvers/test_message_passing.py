"""Message passing with a matrix's singular values, which finds signals from few measurements."""

import pytest
import torch
from cases import error, gaussian, randn, signals
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchpr as pr
from torchpr.solvers.methods.message_passing import Eigenbasis, MatrixMessagePassing


@given(st.integers(0, 2**31), st.booleans(), st.floats(0.01, 10))
def test_the_posterior_against_gaussian_conditioning(seed, real, tau):
    matrix, r = 7 * randn(9, 4, seed=seed), randn(1, 9, seed=seed + 1)
    op = pr.DenseMatrix(matrix)
    problem, _ = pr.AlternatingGradient(op, real=real).prepare(r.abs() ** 2)
    solver = MatrixMessagePassing(op, 1, Eigenbasis.of(problem, matrix), real=real)
    x, variance = solver.posterior(problem, r, torch.tensor([[tau]], dtype=torch.float64))

    # In real pairs, the field has a power of 1 a pixel, and the noise τ/2 in each part.
    columns = matrix if real else torch.cat([matrix, 1j * matrix], dim=1)
    pairs = torch.cat([columns.real, columns.imag])
    prior = pairs @ pairs.T * 9 / pairs.square().sum()
    gain = prior @ torch.linalg.inv(prior + tau / 2 * torch.eye(18, dtype=torch.float64))
    mean = gain @ torch.cat([r[0].real, r[0].imag])
    assert_close(problem.field(x)[0], torch.complex(mean[:9], mean[9:]))
    assert variance.item() == pytest.approx((prior - gain @ prior).trace().item() / 9)


def test_most_signals_come_back_from_nine_measurements_for_four_unknowns():
    op = gaussian(288, 128, torch.complex64)
    x = signals(op, 30, dtype=torch.complex64)
    result = pr.AlternatingGradient(op).solve(op(x))
    errors = error(op, result.x, x)
    assert (errors < 1e-5).float().mean() >= 0.85
    assert torch.equal(errors < 1e-4, result.converged)  # so few rows magnify rounding tenfold


def test_each_item_has_the_basis_of_its_own_matrix():
    matrices, x = randn(3, 1, 76, 32), randn(3, 2, 32, seed=2)
    op = pr.DenseMatrix(matrices)
    together = pr.AlternatingGradient(op).solve(op(x), max_steps=400)
    last = pr.DenseMatrix(matrices[2, 0])
    alone = pr.AlternatingGradient(last).solve(last(x[2]), max_steps=400)
    assert alone.steps.max() > 120 and alone.converged.all()  # by way of an escape
    assert_close(together.x[2], alone.x)
    assert torch.equal(together.steps[2], alone.steps)


def test_an_easy_problem_never_pays_for_the_basis(monkeypatch):
    monkeypatch.setattr(Eigenbasis, "of", lambda *arguments: pytest.fail("it was worked out"))
    op = gaussian(128, 32)
    x = signals(op, 8)
    b = op(x)
    for data, most in ((b, 1e-5), (pr.noise.Poisson(10 / b.mean())(b), 0.5)):
        assert error(op, pr.AlternatingGradient(op).solve(data).x, x).max() < most
