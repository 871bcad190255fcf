"""Metrics and losses, against a search over phases and against their definitions."""

import math

import pytest
import torch
from cases import coded, randn, signals
from hypothesis import given
from hypothesis import strategies as st
from optics_cases import smooth
from torch.testing import assert_close

import torchpr as pr

LOSSES = [pr.losses.mse, pr.losses.l1, pr.losses.relative_mse]


@given(st.integers(0, 1000))
def test_relative_error_is_the_minimum_over_phases(seed):
    x_hat, x = randn(2, 7, seed=seed)
    turns = torch.exp(1j * torch.linspace(0, 2 * math.pi, 20_000, dtype=torch.float64))
    best = (turns[:, None] * x_hat - x).norm(dim=1).min() / x.norm()
    assert pr.relative_error(x_hat, x) == pytest.approx(best.item(), abs=1e-6)


@given(st.integers(-30, 30))
def test_relative_error_has_no_units(exponent):
    x = randn(2, 7, dtype=torch.complex64) * 10.0**exponent
    assert_close(pr.relative_error(1.25j * x, x), torch.full((2,), 0.25))


def test_tiny_errors_are_resolved_and_nan_shows():
    x = randn(50)
    assert pr.relative_error(1j * (1 + 1e-12) * x, x) == pytest.approx(1e-12, rel=1e-2)
    assert pr.relative_error(x * torch.nan, x).isnan()
    assert pr.relative_error(torch.tensor([[0.0], [1.0]]), torch.zeros(2, 1)).tolist() == [
        0,
        math.inf,
    ]


def test_the_first_axis_is_the_batch_unless_dim_says():
    x = randn(2, 3, 4)
    turned = x * torch.tensor([1, 1j, -1])[:, None]
    assert pr.relative_error(turned, x).min() > 0.5
    assert_close(pr.align(turned, x, dim=-1), x)
    assert pr.relative_error(turned, x, dim=(0, 2)).shape == (3,)
    assert pr.relative_error(x, x[0]).shape == (2,)


def test_psnr():
    x = torch.full((2, 4), 100, dtype=torch.uint8)
    assert_close(pr.psnr(x - 51, x, peak=255), torch.full((2,), 20 * math.log10(5)))
    assert pr.psnr(-torch.ones(4), torch.ones(4), align=False) == pytest.approx(-20 * math.log10(2))


@pytest.mark.parametrize(
    ("shape", "dim"), [((2, 5), None), ((2, 1), None), ((3, 4), None), ((2, 4), 2)]
)
def test_mismatches_are_refused(shape, dim):
    with pytest.raises(ValueError, match="dim="):
        pr.relative_error(torch.ones(shape), torch.ones(2, 4), dim=dim)


@pytest.mark.parametrize("loss", LOSSES)
def test_losses_ignore_the_phase_and_are_differentiable(loss):
    x_hat, x = randn(2, 3, 5)
    assert_close(loss(1j * x_hat, x), loss(x_hat, x, reduction="none").mean())
    assert torch.autograd.gradcheck(loss, (x_hat.requires_grad_(), x))
    for exact in (x.clone().requires_grad_(), torch.zeros_like(x, requires_grad=True)):
        assert torch.autograd.grad(loss(exact, x), exact)[0].isfinite().all()


def test_the_measurement_loss_is_the_squared_residual():
    op = coded(6, 5)
    x_hat, b, valid = signals(op, seed=2).requires_grad_(), op(signals(op)), torch.arange(6) > 0
    misfit = (op.field(x_hat).abs() - b.sqrt())[..., valid]
    expected = misfit.square().sum((1, 2)) / b[..., valid].sum((1, 2))
    b[..., 0] = torch.nan
    assert_close(pr.losses.measurement(op, x_hat, b, valid=valid, reduction="none"), expected)
    assert torch.autograd.gradcheck(lambda x: pr.losses.measurement(op, x, b, valid=valid), x_hat)


def test_no_loss_hides_a_nan():
    op = coded(6, 5)
    x = signals(op)
    b = op(x)
    assert all(loss(x * torch.nan, x).isnan() for loss in LOSSES)
    assert pr.losses.measurement(op, x * torch.nan, b).isnan()
    b[0, 0, 0] = torch.nan
    assert pr.losses.measurement(op, x, b, reduction="none").isnan().tolist() == [
        True,
        False,
        False,
    ]


SCORES = [*LOSSES, pr.psnr, pr.relative_error, pr.align, pr.twin_error]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("shape", [(16, 16), (12, 40), (64, 20)])
def test_one_picture_does_not_pass_for_a_batch_of_rows(score, shape):
    x = randn(*shape) if shape[0] == shape[1] else smooth(shape)
    scrambled = x * randn(len(x), 1).sgn()
    with pytest.warns(UserWarning, match=r"one picture. Pass dim=\(-2, -1\)"):
        score(scrambled, x)
    assert_close(score(scrambled, x, dim=(-2, -1)), score(scrambled[None], x[None]).squeeze(0))
    assert pr.losses.mse(scrambled, x, dim=(-2, -1)) > 0.5


@pytest.mark.filterwarnings("error")
@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 1000), st.sampled_from([0, 5]))
def test_a_batch_of_1d_signals_is_aligned_row_by_row_in_silence(items, more, seed, mean):
    x = mean + randn(items, items + more, seed=seed)
    assert pr.losses.mse(x * randn(items, 1).sgn(), x) < 1e-25
    assert pr.losses.mse(x[:, :items], x[:, :items], dim=-1) < 1e-25
