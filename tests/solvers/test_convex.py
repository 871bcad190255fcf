"""PhaseLift and PhaseMax against CVXPY, and truncated Wirtinger flow against its formula."""

import pytest
import torch
from cases import Plain, coded, error, explicit, gaussian, randn, seeded, signals
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchpr as pr


@pytest.fixture(scope="module")
def cp():
    return pytest.importorskip("cvxpy")


def noisy(op, real, level):
    x = signals(op, 1, real=real)[0]
    b = op(x)
    return x, b + level * b.mean() * randn(*b.shape, dtype=torch.float64, seed=7)


def lifted_by_cvxpy(cp, matrix, b, real):
    """The eigenvalues of PhaseLift's X, and its leading eigenvector at their scale."""
    d = matrix.shape[1]
    big_x = cp.Variable((d, d), **{"symmetric" if real else "hermitian": True})
    rows = (matrix[:, :, None] * matrix.conj()[:, None, :]).flatten(1).numpy()
    fit = cp.real(rows @ cp.vec(big_x, order="C")) - b.numpy()
    cp.Problem(cp.Minimize(cp.norm(fit)), [big_x >> 0]).solve("SCS", eps=1e-9)
    values, vectors = torch.linalg.eigh(torch.as_tensor(big_x.value))
    return values, values[-1].sqrt() * vectors[:, -1]


@pytest.mark.parametrize(
    ("op", "real", "keep"),
    [(gaussian(30, 5), False, 30), (gaussian(24, 5), True, 24), (coded((2, 3), 8), False, 40)],
    ids=["complex", "real", "masks with bad pixels"],
)
def test_phase_lift_solves_the_semidefinite_program(cp, op, real, keep):
    x, b = noisy(op, real, 0.2)
    valid = (torch.arange(b.numel()) < keep).view_as(b)
    values, wanted = lifted_by_cvxpy(cp, explicit(op)[:keep], b.flatten()[:keep], real)
    # X is not of rank one, so neither the truth nor a fit by one vector would pass.
    assert values[-2] > 0.01 * values[-1] and pr.relative_error(wanted, x.flatten()) > 0.02
    found = pr.PhaseLift(op, rank=4, real=real).solve(b, valid=valid, tol=1e-9).x
    assert pr.relative_error(found.flatten(), wanted) < 1e-4


def test_phase_lift_does_not_depend_on_its_start():
    op = gaussian(48, 8)
    _, b = noisy(op, False, 0.1)
    found = pr.PhaseLift(op, 300, rank=4)(b, randn(4, 8, seed=3))
    assert error(op, found[1:], found[0].expand(3, 8)).max() < 1e-6


def test_phase_lift_recovers_an_image_with_rank_applications_a_step():
    inner = coded((48, 48), 8, torch.complex64)
    op, x = Plain(inner), signals(inner, 1, dtype=torch.complex64)
    op.gram, op.structured = inner.gram, False
    assert error(op, pr.PhaseLift(op, 100, start_steps=20)(inner(x)), x) < 1e-4
    assert op.adjoints == 20 + 3 * 100


def test_phase_lifts_gradient_outlasts_convergence():
    op = coded((4, 4), 8)
    b = pr.noise.Poisson(1e3, generator=seeded())(op(signals(op, 1))).requires_grad_()
    x0, push = signals(op, 1), randn(*b.shape, dtype=torch.float64, seed=4)
    exact, single = pr.PhaseLift(op, 120), pr.PhaseLift(coded((4, 4), 8).float(), 120)
    with torch.no_grad():
        wanted = (exact(b + 1e-4 * push, x0) - exact(b - 1e-4 * push, x0)).real.sum() / 2e-4
    for layer, data in ((exact, b), (single, b.float())):
        (slope,) = torch.autograd.grad(layer(data, x0).real.sum(), b)
        assert (slope * push).sum().item() == pytest.approx(wanted.item(), rel=0.02)


@pytest.mark.parametrize(
    ("op", "real", "level"),
    [
        (gaussian(20, 6), False, 0),
        (gaussian(48, 6), False, 0.05),
        (gaussian(18, 6, real=True), True, 0.05),
        (coded((2, 3), 4), False, 0),
    ],
    ids=["too few", "noisy", "linear program", "masks"],
)
def test_phase_max_solves_the_cone_program(cp, op, real, level):
    x, b = noisy(op, real, level)
    b, x0, matrix = b.abs(), x + 1.5 * signals(op, 1, real=real, seed=2)[0], explicit(op).numpy()
    matrix = matrix.real if real else matrix
    z = cp.Variable(x.numel(), complex=not real)
    overlap = (matrix @ x0.flatten().numpy()).conj() @ matrix @ z
    bounds = [cp.abs(matrix @ z) <= b.sqrt().flatten().numpy()]
    cp.Problem(cp.Maximize(overlap if real else cp.real(overlap)), bounds).solve("SCS", eps=1e-9)
    wanted = torch.as_tensor(z.value)
    assert pr.relative_error(wanted, x.flatten()) > 0.02  # or else any solver would pass
    found = pr.PhaseMax(op, real=real).solve(b, x0, tol=1e-7).x
    assert pr.relative_error(found.flatten(), wanted) < 1e-4


def test_phase_max_does_not_stop_while_only_its_multipliers_move():
    op = gaussian(120, 12, torch.complex64, real=True)
    x = signals(op, 40, real=True, dtype=torch.complex64, seed=9)
    assert error(op, pr.PhaseMax(op, real=True).solve(op(x)).x, x).max() < 1e-5


@given(st.integers(0, 2**31), st.floats(0.1, 1))
def test_a_truncated_step_against_autograd_on_the_kept_terms(seed, distance):
    matrix = torch.linalg.qr(randn(60, 5, seed=seed)).Q * 60**0.5  # AᴴA = N, as published
    x = randn(5, seed=seed + 1)
    z = x + distance * randn(5, seed=seed + 2)
    z = (z * x.norm() / z.norm()).requires_grad_()
    a, b = (matrix @ z).abs() ** 2, (matrix @ x).abs() ** 2
    size = a.sqrt() / z.norm()
    rules = torch.stack(
        [size >= 0.3, size <= 1.5, (a - b).abs() <= 2 * size * (a - b).abs().mean()]
    )
    # Autograd's gradient is twice Wirtinger's, as is the published one.
    (slope,) = torch.autograd.grad((rules.all(0) * (a - b * a.log())).mean(), z)
    layer = pr.TruncatedWirtingerFlow(pr.DenseMatrix(matrix), 1, alpha_ub=1.5, alpha_h=2)
    assert not rules.all()
    assert_close(pr.align(layer(b, z), z - 0.2 * slope), z - 0.2 * slope)


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        (pr.PhaseLift, {"rank": 0}, "at least 1"),
        (pr.PhaseLift, {"rank": 10**6}, "at most 64"),
        (pr.PhaseLift, {"gradient": "implicit"}, "checkpoint"),
        (pr.PhaseMax, {"gradient": "implicit"}, "checkpoint"),
        (pr.TruncatedWirtingerFlow, {"mu": float("nan")}, "positive"),
        (pr.TruncatedWirtingerFlow, {"alpha_lb": 6}, "alpha_ub"),
    ],
)
def test_bad_options(solver, options, message):
    with pytest.raises(ValueError, match=message):
        solver(coded(4, 6), **options)
