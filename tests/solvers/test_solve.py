"""When `solve` stops, what it says about each item, and how it leaves a stall."""

import pytest
import torch
from cases import coded, error, gaussian, randn, signals
from torch.testing import assert_close

import torchpr as pr


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
def test_tol_bounds_the_error_without_wasting_steps(tol):
    op = coded((16, 16), 6)
    x = signals(op, 10)
    errors = error(op, pr.AlternatingGradient(op).solve(op(x), tol=tol).x, x)
    assert errors.max() < tol and errors.median() > tol / 30


def test_a_tol_below_rounding_still_ends():
    op = coded((16, 16), 6, torch.complex64)
    result = pr.AlternatingGradient(op).solve(op(signals(op, dtype=torch.complex64)), tol=0)
    assert result.converged.all() and result.steps.max() < 60


def test_the_result_has_the_shape_of_the_batch_and_no_graph():
    op = coded((4, 4), 8, learn=True)
    b = op(signals(op, 6).unflatten(0, (2, 3)))
    result = pr.AlternatingGradient(op).solve(b)
    assert result.x.shape == (2, 3, 4, 4) and not result.x.requires_grad
    assert result.residual.shape == result.steps.shape == result.converged.shape == (2, 3)
    assert result.status == [["converged"] * 3] * 2 and result.history is None


def test_the_residual_is_that_of_the_returned_x():
    op = coded(32, 8)
    b = pr.noise.Poisson(100)(op(signals(op)))
    result = pr.AlternatingGradient(op).solve(b, history=True)
    misfit = (op(result.x).sqrt() - b.sqrt()).flatten(1).norm(dim=1)
    assert_close(result.residual, misfit / b.flatten(1).sum(1).sqrt())
    assert result.history.shape == (result.steps.max() + 1, 3)
    assert_close(result.history[-1], result.residual)


@pytest.mark.parametrize("most", [0, 1, 7])
def test_max_steps_is_exact_and_not_convergence(most):
    op = coded(32, 6)
    b = op(signals(op))
    result = pr.AlternatingGradient(op).solve(b, max_steps=most)
    assert result.steps.tolist() == [most] * 3 and result.status == ["max_steps"] * 3
    assert_close(result.x, pr.AlternatingGradient(op, most)(b))


def test_divergence_is_reported_with_a_finite_x():
    op = gaussian(64, 8)
    result = pr.WirtingerFlow(op, tau0=1e-3, mu_max=1).solve(op(signals(op)), x0=50 * randn(8))
    assert result.status == ["diverged"] * 3 and result.x.isfinite().all()


@pytest.mark.parametrize("solver", [pr.GerchbergSaxton, pr.AlternatingGradient])
def test_a_stall_is_never_called_a_recovery(solver):
    op = gaussian(80, 32, torch.complex64)
    x = signals(op, 60, dtype=torch.complex64)
    result = solver(op).solve(op(x), max_steps=350)
    wrong = error(op, result.x, x) > 1e-3
    assert wrong.any() and not (wrong & result.converged).any()
    assert result.steps.max() <= 350


def test_too_few_measurements_warn_and_are_no_recovery():
    op = gaussian(24, 16)
    with pytest.warns(UserWarning, match="more than 32 are needed"):
        result = pr.AlternatingGradient(op).solve(op(signals(op)))
    assert result.status == ["underdetermined"] * 3 and not result.converged.any()


@pytest.mark.parametrize(
    ("op", "share"),
    [
        (gaussian(320, 128, torch.complex64), 0.95),
        (gaussian(352, 128, torch.complex64), 0.95),
        (coded(128, 3, torch.complex64), 0.95),
    ],
    ids=["2.5d", "2.75d", "3 masks"],
)
def test_few_measurements(op, share):
    x = signals(op, 40, dtype=torch.complex64)
    result = pr.AlternatingGradient(op).solve(op(x))
    recovered = error(op, result.x, x) < 1e-5
    assert recovered.float().mean() >= share
    assert torch.equal(recovered, result.converged)


@pytest.mark.parametrize("decades", [1, 2, 4])
def test_a_matrix_with_uneven_rows(decades):
    op = pr.DenseMatrix(randn(192, 32, seed=2) * torch.logspace(0, -decades, 192)[:, None])
    x = signals(op, 8)
    result = pr.AlternatingGradient(op).solve(op(x))
    assert error(op, result.x, x).max() < 1e-4 and result.converged.all()


def test_an_escape_costs_the_other_items_nothing():
    op = gaussian(176, 64)
    x = signals(op, 8)
    x0 = torch.cat([x[:1] + 0.01, randn(7, 64, seed=5)])
    layer = pr.AlternatingGradient(op)
    together, alone = layer.solve(op(x), x0), layer.solve(op(x[0]), x0[0])
    assert together.steps[0] == alone.steps < together.steps.max() / 2
    assert together.converged.all()


@pytest.mark.parametrize(("masks", "photons"), [(3, 100), (4, 10), (6, 3)])
def test_noise_does_not_cause_a_long_search(masks, photons):
    op = coded((24, 24), masks, torch.complex64)
    b = pr.noise.Poisson(photons)(op(signals(op, 4, dtype=torch.complex64)))
    result = pr.AlternatingGradient(op).solve(b)
    assert result.converged.all() and result.steps.max() < 700


def test_a_noise_floor_that_an_escape_found_is_reached_to_the_tolerance():
    op = gaussian(256, 64)
    b = op(signals(op, 12)) * (1 + 0.2 * 2**0.5 * randn(12, 256, seed=3).real) ** 2
    layer = pr.AlternatingGradient(op)
    result = layer.solve(b)
    assert result.converged.all()
    assert error(op, result.x, layer.solve(b, result.x, tol=1e-9).x).max() < 1e-4


def test_data_that_no_signal_explains_ends_soon_unconverged():
    op = coded((16, 16), 6, torch.complex64)
    result = pr.AlternatingGradient(op).solve(randn(3, 6, 16, 16).abs().float() ** 2)
    assert result.status == ["stalled"] * 3 and result.steps.max() < 1000


def test_returning_to_a_meaningless_fit_is_not_convergence():
    op = gaussian(256, 16)
    b = op(signals(op, 10))
    assert not pr.AlternatingGradient(op).solve(b.flip(-1)).converged.any()
    assert not pr.AlternatingGradient(op, prior=torch.zeros_like).solve(b).converged.any()


def test_an_item_with_no_valid_pixel_is_underdetermined():
    op = coded(8, 8)
    with pytest.warns(UserWarning, match="0 valid measurements"):
        valid = torch.tensor([True, False])[:, None, None]
        result = pr.AlternatingGradient(op).solve(op(signals(op, 2)), valid=valid)
    assert result.status == ["converged", "underdetermined"]


@pytest.mark.parametrize(("limit", "converged"), [(2.0, True), (0.8, False)])
def test_a_prior_that_decides_x_converges_unless_it_contradicts_b(limit, converged):
    op = pr.Propagation((32, 32), wavelength=633e-9, pixel=5.86e-6, distance=1e-3)
    x = torch.ones(32, 32)
    x[10:20, 10:14] = 0.1
    prior = torch.nn.Sequential(pr.priors.TotalVariation(0.05), pr.priors.MagnitudeBound(limit))
    layer = pr.AlternatingGradient(op, prior=prior)
    assert layer.solve(op(x), tol=1e-3).converged == converged


def test_a_callback_sees_the_whole_batch_at_every_step(capsys):
    op = coded(16, 8)
    x = signals(op)
    x0, seen = torch.cat([x[:1], x[1:] + 0.3]), []
    result = pr.AlternatingGradient(op).solve(op(x), x0, callback=seen.append, progress=True)
    assert [step.index for step in seen] == list(range(result.steps.max() + 1))
    assert_close(seen[-1].x, result.x)
    assert seen[1].gap[1] > seen[-1].gap[1] and seen[1].length.tolist() == [1, 1, 1]
    assert f"{result.steps.max()} steps" in capsys.readouterr().err
