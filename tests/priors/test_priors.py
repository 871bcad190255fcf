"""Priors alone and inside a solver."""

import pytest
import scipy.optimize
import torch
from cases import coded, error, randn, signals
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchpr as pr
from torchpr.priors import Denoiser, MagnitudeBound, NonNegative, Support, TotalVariation

PROJECTIONS = [NonNegative(), Support(torch.arange(6) < 4), MagnitudeBound(0.7)]


@pytest.mark.parametrize("prior", PROJECTIONS, ids=repr)
@given(st.integers(0, 1000), st.sampled_from([torch.float64, torch.complex128]))
def test_constraints_are_projections(prior, seed, dtype):
    x, other = randn(2, 6, dtype=dtype, seed=seed)
    assert_close(prior(prior(x)), prior(x))
    assert (x - prior(x)).norm() <= (x - prior(other)).norm() + 1e-12


@pytest.mark.parametrize("prior", [*PROJECTIONS, TotalVariation(0.2)], ids=repr)
def test_gradients_are_right_and_finite_at_zero(prior):
    assert torch.autograd.gradcheck(prior, randn(3, 6).requires_grad_(), fast_mode=True)
    zero = torch.zeros(3, 6, dtype=torch.complex64, requires_grad=True)
    assert torch.autograd.grad(prior(zero).real.sum(), zero)[0].isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_total_variation_reaches_scipys_minimum(dtype):
    x = randn(3, 4, dtype=dtype)

    def objective(z):
        down, across = z.diff(dim=0, append=z[-1:]), z.diff(dim=1, append=z[:, -1:])
        variation = (down.abs() ** 2 + across.abs() ** 2 + 1e-14).sqrt().sum()
        return float((z - x).norm() ** 2 / 2 + 0.1 * x.norm() / 12**0.5 * variation)

    def unpack(numbers):
        return torch.tensor(numbers).view(dtype).view(3, 4)

    best = scipy.optimize.minimize(lambda v: objective(unpack(v)), x.flatten().view(torch.float64))
    assert_close(TotalVariation(0.1, iterations=300)(x), unpack(best.x), atol=2e-3, rtol=0)


def test_total_variation_has_no_units_and_keeps_items_apart():
    x, prior = randn(2, 5, 5, dtype=torch.complex64), TotalVariation(0.1)
    assert_close(prior(torch.stack([x[0] * 1e-20, x[1] * 1e20]))[0] * 1e20, prior(x[0]))


def test_total_variation_helps_a_noisy_reconstruction():
    op, x = coded((24, 24), 4), torch.ones(1, 24, 24, dtype=torch.float64)
    x[:, 6:18, 8:16] = 0.3
    b = pr.noise.Poisson(20)(op(x))
    plain, smooth = (
        error(op, pr.AlternatingGradient(op, prior=prior)(b), x)
        for prior in (None, TotalVariation(0.1))
    )
    assert smooth < 0.6 * plain


def test_priors_see_the_users_units_and_batch_shape_in_order():
    op, seen = coded((4, 4), 8), []
    x = 1e3 * signals(op, 6).unflatten(0, (2, 3))
    priors = [
        lambda z: seen.append(("first", z)) or z,
        None,
        lambda z: seen.append(("last", z)) or z,
    ]
    pr.AlternatingGradient(op, 3, prior=priors)(op(x), x)
    assert [name for name, _ in seen] == ["first", "last"]
    assert error(op, seen[0][1], x).max() < 1e-9


def test_solve_with_a_prior_for_each_item():
    op, supports = coded(12, 8), randn(3, 12, seed=3).real > -0.5
    x = signals(op) * supports
    x0 = torch.cat([x[:1], x[1:] + 0.2])  # the first item leaves early
    result = pr.AlternatingGradient(op, prior=Support(supports)).solve(op(x), x0)
    assert error(op, result.x, x).max() < 1e-5 and result.steps[0] < result.steps[1]


@pytest.mark.parametrize("shape", [(5, 6), (2, 5, 6), (2, 3, 5, 6)])
def test_a_denoiser_takes_real_and_complex_signals(shape):
    net, x = nn.Conv2d(1, 1, 3, padding=1), randn(*shape)
    re, im = (net(t.reshape(-1, 1, 5, 6).float()).reshape(shape).double() for t in (x.real, x.imag))
    assert_close(Denoiser(net)(x.real), re)
    assert_close(Denoiser(net)(x), torch.complex(re, im))


def test_denoiser_layouts():
    x = randn(2, 3, 5, 6)
    assert_close(Denoiser(lambda t: t.flip(1), channels=3)(x), x.flip(1))
    assert_close(Denoiser(lambda t: t.flip(1), complex_as="channels")(x), 1j * x.conj())
    assert_close(Denoiser(torch.square, complex_as="magnitude")(x), x * x.abs())
    assert_close(Denoiser(torch.mul, sigma=0.5)(x), x / 2)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (Denoiser(nn.Conv2d(1, 1, 3)), "keep the shape"),
        (Denoiser(nn.Identity(), channels=2), "channels="),
        (Support(torch.ones(5)), "signal's shape"),
        (lambda x: x[0], "Denoiser"),
    ],
)
def test_a_prior_that_does_not_fit_is_named(prior, message):
    op = coded((4, 4), 8)
    with pytest.raises(ValueError, match=message):
        pr.AlternatingGradient(op, prior=prior)(op(signals(op)))


@pytest.mark.parametrize("prior", [TotalVariation(0.1), nn.Sequential(Denoiser(nn.Identity()))])
def test_a_picture_prior_is_refused_for_1d_signals(prior):
    with pytest.raises(ValueError, match="mix batch items"):
        pr.AlternatingGradient(coded(8, 8), prior=prior)


def test_a_prior_gets_x0_at_its_own_phase():
    op, known = coded(16, 4), torch.arange(16) < 6
    x = signals(op)
    layer = pr.AlternatingGradient(op, 2, prior=lambda z: torch.where(known, x, z))
    assert error(op, layer(op(x), x), x).max() < 1e-12
