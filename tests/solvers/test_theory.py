"""The paper's algorithms and theorems, against explicit matrices written from its formulas."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpr as pr
from torchpr.studies.reproduce.methods import trace

C = torch.complex128
seeds = st.integers(0, 2**31)
exponents = st.floats(-2, 2)


def normal(seed):
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape, dtype=C: torch.randn(*shape, dtype=dtype, generator=generator)


def lifted(matrix, big_x):
    """The paper's M(X): the numbers fₙᴴ X fₙ, where the rows of the matrix are the fₙᴴ."""
    return torch.einsum("ni,ij,nj->n", matrix, big_x, matrix.conj())


def outer(x, y):
    return torch.outer(x, y.conj())


def objective(matrix, b, x, y, coupling):
    """E(x, y)."""
    return (lifted(matrix, outer(x, y)) - b).abs().square().mean() + coupling * (x - y).norm() ** 2


def gradient(matrix, b, x, y, coupling):
    """∂E/∂x̄ by autograd, whose convention is twice that. E is symmetric in x and y."""
    x = x.detach().requires_grad_()
    return torch.autograd.grad(objective(matrix, b, x, y, coupling), x)[0] / 2


def hessian(matrix, y, coupling):
    """∂²E/∂x̄∂x."""
    weights = (matrix @ y).abs().square()
    return matrix.mH @ (weights[:, None] * matrix) / len(matrix) + coupling * torch.eye(len(y))


def theta2(matrix, b):
    return matrix.shape[1] * b.sum() / matrix.norm() ** 2


def literal_alternation(matrix, b, x, rounds, *, tau0, mu_max, lambda0, xi):
    """Equation (3.3): the factor that each step gives, in turn x and y."""
    y, factors = x, []
    for tau in range(1, rounds + 1):
        length = min(1 - math.exp(-tau / tau0), mu_max) / theta2(matrix, b)
        coupling = lambda0 * math.exp(-xi * tau)
        x = x - length * gradient(matrix, b, x, y, coupling)
        y = y - length * gradient(matrix, b, y, x, coupling)
        factors += [x, y]
    return factors


def literal_wirtinger(matrix, b, z, steps, *, tau0, mu_max):
    iterates = []
    for tau in range(1, steps + 1):
        terms = [
            ((f.conj() @ z).abs() ** 2 - bn) * outer(f, f) @ z
            for f, bn in zip(matrix.conj(), b, strict=True)
        ]
        z = z - min(1 - math.exp(-tau / tau0), mu_max) / theta2(matrix, b) * sum(terms) / len(b)
        iterates.append(z)
    return iterates


def factors(solver, b, x0):
    """The factor that each step of a solver gives, in the units of x0."""
    problem, x = solver.prepare(b, x0, None)
    state, found = solver.begin(problem, x), []
    back = (x.flatten().conj() @ x0) / x.norm() ** 2  # solvers rescale and turn their start
    for index in range(solver.steps):
        state = solver.step(problem, state, index)
        found.append(back * state.x.flatten())
    return found


def paper_case(model, seed=0, d=8):
    """One of our operators, the paper's matrix for it, and the factor between the two."""
    draw = normal(seed)
    if model == "gaussian":
        matrix = draw(6 * d, d)
        op, gain = pr.DenseMatrix(matrix), 1
    else:
        op = pr.CodedDiffraction.random(
            d, 6, generator=torch.Generator().manual_seed(seed), dtype=C
        )
        index = torch.arange(d, dtype=torch.float64)
        dft = torch.exp(-2j * math.pi * torch.outer(index, index) / d)  # not normalised
        matrix, gain = torch.cat([dft * mask for mask in op.masks()]), math.sqrt(d)
    # The constants are for entries of mean power 1. The solvers make that so of each draw.
    power = matrix.abs().square().mean().sqrt()
    x = 3 * draw(d)
    assert torch.allclose(op.field(x).flatten() * gain, matrix @ x)
    return op, matrix / power, x, x + draw(d)


SCHEDULE = {"tau0": 10, "mu_max": 0.25}
CONSTANTS = {**SCHEDULE, "lambda0": 20, "xi": 0.1}
MODELS = ["gaussian", "masks"]


def assert_same(ours, theirs, tolerance=1e-11):
    ours, theirs = torch.stack(list(ours)), torch.stack(list(theirs))
    assert ((ours - theirs).norm(dim=1) / theirs.norm(dim=1)).max() < tolerance


@pytest.mark.parametrize("model", MODELS)
def test_published_steps_follow_autograds_gradient_of_e(model):
    op, matrix, x, x0 = paper_case(model)
    ours = factors(pr.AlternatingGradient.paper(op, 20, **CONSTANTS), op(x), x0)
    assert_same(ours, literal_alternation(matrix, (matrix @ x).abs() ** 2, x0, 10, **CONSTANTS))


@pytest.mark.parametrize("model", MODELS)
def test_published_result_is_the_balanced_mean(model):
    op, matrix, x, x0 = paper_case(model)
    *_, first, second = literal_alternation(matrix, (matrix @ x).abs() ** 2, x0, 10, **CONSTANTS)
    size = (first.norm() * second.norm()).sqrt()
    mean = size * (first / first.norm() + pr.align(second, first) / second.norm()) / 2
    assert (
        pr.relative_error(pr.AlternatingGradient.paper(op, 20, **CONSTANTS)(op(x), x0), mean)
        < 1e-11
    )


@pytest.mark.parametrize("model", MODELS)
def test_wirtinger_flow_is_the_literal_one(model):
    op, matrix, x, x0 = paper_case(model)
    ours = factors(pr.WirtingerFlow(op, 20, **SCHEDULE), op(x), x0)
    assert_same(ours, literal_wirtinger(matrix, (matrix @ x).abs() ** 2, x0, 20, **SCHEDULE))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("make", [pr.AlternatingGradient.paper, pr.WirtingerFlow])
def test_the_start_is_algorithm_1(model, make):
    op, matrix, x, _ = paper_case(model)
    b = (matrix @ x).abs() ** 2
    top = torch.linalg.eigh(sum(bn * outer(f, f) for f, bn in zip(matrix.conj(), b, strict=True)))[
        1
    ][:, -1]
    start = make(op, 0, start_steps=400)(op(x))
    assert pr.relative_error(start, theta2(matrix, b).sqrt() * top) < 1e-9
    assert torch.equal(make(op, 0)(op(x)), make(op, 0, start_steps=50)(op(x)))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("scale", [1e-6, math.sqrt(8), 1e6])
@pytest.mark.parametrize(
    "make",
    [
        lambda op: pr.AlternatingGradient.paper(op, 12, **CONSTANTS),
        lambda op: pr.WirtingerFlow(op, 12, **SCHEDULE),
        lambda op: pr.AlternatingMinimization(op, 4),
    ],
    ids=["published", "wirtinger", "minimization"],
)
def test_iterates_do_not_depend_on_the_operators_scale(model, scale, make):
    op, _, x, _ = paper_case(model)
    scaled = type(op)(scale * (op.matrix() if model == "gaussian" else op.masks()))
    assert_same(make(scaled).estimates(scaled(x)), make(op).estimates(op(x)), 1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_exact_minimization_solves_each_half(model):
    op, matrix, x, x0 = paper_case(model)
    b, x0 = (matrix @ x).abs() ** 2, x0 * x.norm() / x0.norm()
    coupling = 0.3 * b.mean()  # the mean curvature is mean(|Ay|²) times the entries' power of 1
    ours = factors(pr.AlternatingMinimization(op, 4, coupling=0.3, cg_steps=16), op(x), x0)
    for y, minimum in zip([x0, *ours], ours, strict=False):
        slope = gradient(matrix, b, minimum, y, coupling)
        assert slope.norm() < 1e-9 * gradient(matrix, b, y, y, coupling).norm()


@given(seeds, exponents, exponents)
def test_e_falls_at_every_step_from_any_start(seed, size, strength):
    """Theorem 3.2: with γ < 2/M, E falls by ζ‖∇E‖² or more, where ζ = 2γ(1 − γM/2)."""
    op, matrix, x, _ = paper_case("gaussian", seed, d=4)
    b, x0, coupling = (matrix @ x).abs() ** 2, 10**size * normal(seed + 1)(4), 10 ** (strength + 1)
    # M must bound the Hessian wherever E ≤ E₀. There, with v = Ay and u = v + e, each n has
    # |v|² ≤ √(N·E₀) + b + |e||v| and |e| ≤ ‖fₙ‖√(E₀/λ), which bounds |v|.
    level = objective(matrix, b, x0, x0, coupling)
    e = matrix.norm(dim=1) * (level / coupling).sqrt()
    v = e / 2 + (e**2 / 4 + (len(b) * level).sqrt() + b).sqrt()
    bound = torch.linalg.matrix_norm(v[:, None] * matrix, 2) ** 2 / len(b) + coupling
    gamma = 1.9 / bound
    constants = {"tau0": 1e-9, "mu_max": float(gamma * theta2(matrix, b)), "xi": 0}
    gamma = min(constants["mu_max"], 1) / theta2(matrix, b)  # the schedule stops at μ = 1
    solver = pr.AlternatingGradient.paper(op, 12, lambda0=coupling, **constants)
    path = [x0, x0, *factors(solver, op(x), x0)]
    for old, other, new in zip(path, path[1:], path[2:], strict=False):
        assert torch.linalg.matrix_norm(hessian(matrix, other, coupling), 2) <= bound
        fall = objective(matrix, b, old, other, coupling) - objective(
            matrix, b, new, other, coupling
        )
        zeta = 2 * gamma * (1 - gamma * bound / 2)
        assert fall >= zeta * gradient(matrix, b, old, other, coupling).norm() ** 2 > 0


@pytest.mark.parametrize(("fraction", "falls"), [(0.99, True), (1.01, False)])
def test_the_step_bound_is_sharp(fraction, falls):
    """Data that point the first gradient along the stiffest direction make γ = 2/M the limit."""
    op, matrix, y, _ = paper_case("gaussian")
    values, vectors = torch.linalg.eigh(hessian(matrix, y, 1.0))
    stiffest = vectors[:, -1] * torch.vdot(vectors[:, -1], y).sgn()
    v = matrix @ y
    slopes = torch.view_as_real(v[:, None] * matrix.conj()).flatten(1).T  # of each misfit
    misfit = torch.linalg.pinv(slopes, rtol=1e-10) @ torch.view_as_real(stiffest).flatten()
    b = v.abs() ** 2 - misfit
    mu = float(fraction * 2 / values[-1] * theta2(matrix, b))
    assert b.min() > 0 and mu < 1  # or else the solver would take another step than the theorem's
    solver = pr.AlternatingGradient.paper(op, 1, tau0=1e-9, mu_max=mu, lambda0=1, xi=0)
    (new,) = factors(solver, b * op(y) / v.abs() ** 2, y)
    before, after = (objective(matrix, b, z, y, 1.0) for z in (y, new))
    assert (after < before) == falls
    slope = gradient(matrix, b, y, y, 1.0)
    zeta = 4 * fraction * (1 - fraction) / values[-1].item()
    assert (before - after) / slope.norm() ** 2 == pytest.approx(zeta, rel=1e-4)


@given(seeds, st.integers(1, 6), st.integers(1, 6), st.sampled_from([C, torch.float64]))
def test_the_frame_bound_lemma(seed, d, rank, dtype):
    """Lemma 2.3: ‖M(X)‖₁ ≤ C‖X‖_*, with equality at the frame operator's top eigenvector."""
    draw = normal(seed)
    matrix = draw(3 * d, d, dtype=dtype)
    values, vectors = torch.linalg.eigh(matrix.mH @ matrix)
    big_x = draw(d, rank, dtype=dtype) @ draw(rank, d, dtype=dtype)
    nuclear = torch.linalg.matrix_norm(big_x, "nuc")
    assert lifted(matrix, big_x).abs().sum() <= values[-1] * nuclear * (1 + 1e-12)
    assert torch.isclose(pr.DenseMatrix(matrix)(vectors[:, -1]).sum(), values[-1])


@given(seeds, exponents, exponents, exponents, st.sampled_from([C, torch.float64]))
def test_the_inequality_in_the_stability_proof(seed, gap, noise, strength, dtype):
    """Theorem 2.4: ‖M(zzᴴ) − b‖ ≤ Cδ²/4λ + δ + ε for z = (x + y)/2, if E(x, y) ≤ δ²."""
    draw = normal(seed)
    matrix, truth, away = draw(24, 4, dtype=dtype), draw(4, dtype=dtype), draw(2, 4, dtype=dtype)
    op, coupling = pr.DenseMatrix(matrix), 10**strength
    x, y = truth + 10 ** (gap - 1) * away
    error = 10 ** (noise - 1) * draw(24, dtype=torch.float64)
    misfit = lifted(matrix, outer(x, y)) - (op(truth) + error)
    delta = (misfit.norm() ** 2 + coupling * (x - y).norm() ** 2).sqrt()
    z, frame_bound = (x + y) / 2, torch.linalg.matrix_norm(matrix, 2) ** 2
    assert torch.allclose(outer(z, z) - (outer(x, y) + outer(y, x)) / 2, outer(x - y, x - y) / 4)
    bound = frame_bound * delta**2 / (4 * coupling) + delta + error.norm()
    assert (op(z) - op(truth)).norm() <= bound


@pytest.mark.parametrize(
    "make",
    [
        lambda op: pr.AlternatingGradient.paper(op, 700, tau0=10, mu_max=0.4, lambda0=20, xi=0),
        lambda op: pr.AlternatingMinimization(op, 150),
        lambda op: pr.AlternatingGradient(op, 100),
    ],
    ids=["published", "minimization", "default"],
)
def test_x_and_y_meet_at_the_solution(make):
    op, _, x, _ = paper_case("gaussian")
    *_, last = trace(make(op), op(x))
    first, second = (last.problem.scale * t for t in (last.state.x, last.state.y))
    assert (first - second).norm() < 1e-7 * x.norm()
    assert pr.relative_error(first[0], x) < 1e-7


def test_without_coupling_only_the_balanced_mean_is_the_solution():
    """(cx, x/c̄) fits the data for every c, so the factors settle apart."""
    op, _, x, _ = paper_case("gaussian")
    *_, last = trace(pr.AlternatingGradient.paper(op, 900, tau0=50, mu_max=0.25, lambda0=0), op(x))
    errors = {name: pr.relative_error(z, x) for name, z in last.readings("published").items()}
    assert errors["published"] < 1e-7 < 1e-5 < errors["plain_mean"]
