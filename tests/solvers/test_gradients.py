"""The gradient modes against finite differences and against each other; and learned steps."""

import copy

import pytest
import torch
from cases import BLIND, NEEDS_REAL_SIGNAL, OPERATORS, OPTICS, SOLVERS, coded, randn, signals
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchpr as pr
from torchpr.functional import abs2
from torchpr.solvers.krylov import gmres

MODES = ["unrolled", "checkpoint", "implicit"]
pytestmark = pytest.mark.filterwarnings("error::torchpr.ConvergenceWarning")


def noisy(op, x, level=0.02):
    b = op(x).detach()
    return b * (1 + level * randn(*b.shape, seed=6).real) + level * b.mean()


def gradients(layer, b, x0=None):
    b = b.clone().requires_grad_()
    x = layer(b, x0)
    loss = (x * randn(*x.shape, seed=7)).real.sum()  # it depends on the phase rule too
    return torch.autograd.grad(loss, [b, *layer.parameters()])


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", OPERATORS)
def test_gradcheck_on_noisy_data(name, mode, real):
    if mode == "implicit" and name in BLIND:
        pytest.skip("these do not determine all of x, so their fixed points are not isolated")
    op = OPERATORS[name](torch.complex128)
    x = signals(op, 1, real=real or name in NEEDS_REAL_SIGNAL)
    b = noisy(op, x, 1e-3 if name in OPTICS else 0.02).requires_grad_()
    if mode == "implicit":
        layer = pr.AlternatingGradient(op, 400 if name in OPTICS else 70, real=real, gradient=mode)
        assert gradcheck(lambda b: layer(b, x), b, fast_mode=True)
    else:
        layer = pr.AlternatingGradient(op, 4, real=real, gradient=mode)
        assert gradcheck(layer, (b, (x + 0.05).requires_grad_()), fast_mode=True)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("make", [pr.CodedDiffraction, pr.DenseMatrix])
def test_gradcheck_of_an_operator_built_from_a_graph(make, mode, real):
    weights = randn(10 if make is pr.CodedDiffraction else 40, 4, seed=2)
    x = signals(make(weights), 2, real=real)
    b = noisy(make(weights), x)

    def run(weights):
        return pr.AlternatingGradient(make(1 * weights), 60, real=real, gradient=mode)(b)

    assert gradcheck(run, weights.requires_grad_(), fast_mode=True)


def test_unrolled_is_twice_differentiable():
    op = coded(4, 6)
    x = signals(op, 1)
    inputs = (noisy(op, x).requires_grad_(), (x + 0.1).requires_grad_())
    assert gradgradcheck(pr.AlternatingGradient(op, 3), inputs, fast_mode=True)


def test_abs2_against_finite_differences():
    z = randn(5).requires_grad_()
    assert gradcheck(abs2, z, check_forward_ad=True) and gradgradcheck(abs2, z)


class Shrink(nn.Module):
    """A prior with a parameter. With `pull`, it also prefers one global phase."""

    def __init__(self, pull):
        super().__init__()
        self.weight, self.pull = nn.Parameter(torch.tensor(0.1, dtype=torch.float64)), pull

    def forward(self, x):
        return (
            x
            + self.weight * (x.roll(1, -1) + x.roll(-1, -1) - 2 * x) / 4
            + self.pull * (x.real - x)
        )


@pytest.mark.parametrize("prior", [None, Shrink(0), Shrink(0.3)], ids=["none", "smooth", "real"])
@pytest.mark.parametrize("noise", ["general", "shot", "gaussian", "robust"])
def test_the_modes_agree_once_converged(noise, prior):
    op = coded((3, 4), 10, learn=True)
    b = noisy(op, 1 + 0.3 * signals(op, 2))
    unrolled, checkpoint, implicit = (
        gradients(pr.AlternatingGradient(op, 150, noise=noise, prior=prior, gradient=mode), b)
        for mode in MODES
    )
    assert_close(checkpoint, unrolled, rtol=1e-12, atol=1e-12)
    assert_close(implicit, unrolled, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "name", ["wirtinger", "minimization", "gerchberg_saxton", "amplitude_flow", "truncated_flow"]
)
def test_implicit_gradients_of_the_baselines(name):
    op = coded(6, 12)
    x = signals(op, 1)
    layers = (SOLVERS[name](op, 400, gradient=mode) for mode in ("implicit", "unrolled"))
    assert_close(*(gradients(layer, noisy(op, x), x) for layer in layers), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("mode", MODES)
def test_single_precision_long_after_convergence(mode):
    op = coded((8, 8), 6)
    b = op(signals(op))
    b[0] = 0
    (exact,) = gradients(pr.AlternatingGradient(op, 80), b)
    (single,) = gradients(pr.AlternatingGradient(op.float(), 300, gradient=mode).eval(), b.float())
    assert (single - exact).norm() < 1e-3 * exact.norm()


def test_checkpoints_reach_parameters_when_no_input_needs_a_gradient():
    op = coded(8, 6)
    layer = pr.AlternatingGradient(op, 5, learn=True, gradient="checkpoint")
    layer(op(signals(op))).real.sum().backward()
    assert all(p.grad.all() for p in layer.parameters())


def test_implicit_says_when_the_forward_solve_has_not_converged():
    op = coded(16, 6)
    with pytest.warns(pr.ConvergenceWarning, match="not converged after 2 steps"):
        pr.AlternatingGradient(op, 2, gradient="implicit")(op(signals(op)).requires_grad_())


@pytest.mark.filterwarnings("ignore:.*valid measurements")
def test_implicit_says_when_the_backward_solve_has_not_converged():
    op = pr.DenseMatrix(randn(12, 8, seed=2))  # too few measurements: the system is singular
    x = signals(op)
    found = pr.AlternatingGradient(op, 2, gradient="implicit")(op(x).requires_grad_(), x)
    with pytest.warns(pr.ConvergenceWarning, match="backward pass"):
        found.real.sum().backward()


@pytest.mark.parametrize(
    "build",
    [
        lambda op: pr.AlternatingGradient(op, learn=True, gradient="implicit"),
        lambda op: pr.AlternatingGradient(op, 2, prior=[abs, None], gradient="implicit"),
        lambda op: pr.RAAR(op, gradient="implicit"),
    ],
)
def test_implicit_refuses_what_has_no_fixed_point(build):
    with pytest.raises(ValueError, match="fixed point"):
        build(coded(4, 6))


def test_gmres_solves_each_system():
    matrices, rhs = torch.eye(30) + randn(4, 30, 30).real / 12, randn(4, 30, seed=2).real
    x, residual = gmres(lambda x: (matrices @ x[..., None])[..., 0], rhs, 1, 1e-11)
    assert_close(x, torch.linalg.solve(matrices, rhs))
    assert residual.max() <= 1e-11


def test_an_untrained_layer_is_the_tuned_solver():
    op = coded((6, 6), 6)
    b = op(signals(op))
    assert_close(pr.AlternatingGradient(op, 6, learn=True)(b), pr.AlternatingGradient(op, 6)(b))


@pytest.mark.parametrize("name", ["length", "coupling", "weighting"])
@pytest.mark.parametrize("value", [-1e6, 1e6])
def test_learned_constants_stay_in_range(name, value):
    op = coded((6, 6), 6, torch.complex64)
    layer = pr.AlternatingGradient(op, 8, learn=True)
    tuned, b = copy.deepcopy(layer), op(signals(op, dtype=torch.complex64))
    nn.init.constant_(getattr(layer, name), value)
    assert layer(b).isfinite().all() and not torch.allclose(layer(b), tuned(b))
