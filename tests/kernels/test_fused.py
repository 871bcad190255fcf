"""Operators and solvers on the fused pass, against their own `field` and `adjoint`."""

from functools import partial

import pytest
import torch
from cases import Plain, coded, error, randn, signals
from optics_cases import far_field, fourier_ptychography, oversampled_fourier, propagation, speckle
from optics_cases import scan as raster

import torchpr as pr
from torchpr.kernels import AMPLITUDE, library, native
from torchpr.noise.named import General


def near_field(dtype, **options):
    geometry = {"wavelength": 1e-10, "distance": 7e-4, "pixel": 1e-7, "regime": "near"}
    return pr.Ptychography(speckle((8, 9)), raster(4, 1) * 1e-7, **geometry | options, dtype=dtype)


FUSED = {
    "masks": partial(coded, (5, 12), 6, centered=True, learn=True),
    "real masks": lambda dtype: pr.CodedDiffraction(torch.rand(6, 8, 6) + 0.5, learn=True),
    "far field": partial(far_field, learn=("probe", "positions")),
    "near field": partial(near_field, learn=("probe", "distance")),
    "fourier ptychography": partial(fourier_ptychography, learn=("pupil", "gains")),
    "propagation": partial(propagation, learn="distance"),
    "one plane": partial(propagation, distance=4e-5, learn="distance"),
    "margin": lambda dtype: pr.Propagation(
        (8, 6), wavelength=5e-7, pixel=2e-6, distance=[2e-5, 9e-5, 2e-4, 3e-4, 5e-4], margin=1
    ),
    "oversampled": partial(oversampled_fourier, centered=True),
}


def assert_near(got, expected, tolerance=1e-4):
    assert got.shape == expected.shape and got.dtype == expected.dtype
    assert (got - expected).norm() <= tolerance * expected.norm()


@pytest.fixture
def sweeps(monkeypatch):
    """The passes that reached the C kernel."""
    calls, original = [], native.sweep
    monkeypatch.setattr(native, "sweep", lambda *rest: calls.append(1) or original(*rest))
    return calls


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("name", FUSED)
def test_values_and_gradients_are_those_of_field_and_adjoint(name, real, sweeps):
    op = FUSED[name](torch.complex64)
    truth = signals(op, 2, real=real, dtype=torch.complex64)
    b, x = op(truth).detach().requires_grad_(), (truth + 0.2 * truth.roll(1, -1)).requires_grad_()
    valid, found = torch.rand(op.measurement_shape) > 0.1, []
    for each in (op, Plain(op)):
        layer = pr.AlternatingGradient(each, real=real, check=False)
        problem, _ = layer.prepare(b, x, valid)
        assert (problem.linear.fused is None) == (each is not op)
        values = [problem.gradient(x), problem.back_project(x, AMPLITUDE), problem.predict(x)]
        loss = sum(t.abs().square().mean() for t in values)
        values += torch.autograd.grad(loss, [x, b, *op.parameters()])
        with torch.no_grad():
            u = problem.field(x)
            found.append([*values, u, problem.adjoint(u * problem.b), problem.residual(x)])
    for got, expected in zip(*found, strict=True):
        assert_near(got, expected, 1e-3)
    assert sweeps or library.library().code is None


class Saturating(General):
    """A user's noise model, which is no longer of its parent's form."""

    def slope(self, a, data, eps):
        return super().slope(a, data, eps).tanh()


@pytest.mark.parametrize("noise", ["general", "shot", "gaussian", Saturating()])
def test_a_trained_layer_is_the_same_with_the_kernel_off(noise, monkeypatch):
    """Large enough for the sums of signals to run on the kernel too."""
    op = coded((64, 64), 4, torch.complex64, learn=True)
    layer, x = pr.AlternatingGradient(op, 4, learn=True, noise=noise), randn(4, 64, 64).cfloat()
    b, found = op(x).detach().requires_grad_(), []

    def loss(parameters, b):
        start = x + 0.3 * x.roll(1, -1)
        return pr.losses.mse(torch.func.functional_call(layer, parameters, (b, start)), x)

    parameters = dict(layer.named_parameters())
    by_parameter, by_b = torch.func.grad(loss, (0, 1))(parameters, b)  # plain autograd throughout
    for switch in "10":
        monkeypatch.setenv("TORCHPR_NATIVE", switch)
        found = torch.autograd.grad(loss(parameters, b), [*parameters.values(), b])
        for got, expected in zip(found, [*by_parameter.values(), by_b], strict=True):
            assert_near(got, expected, 2e-3)


def test_a_noise_model_that_changes_its_parents_misfit_is_obeyed():
    op, x = coded((8, 8), 4, torch.complex64), randn(2, 8, 8).cfloat()
    problem, _ = pr.AlternatingGradient(op, noise=Saturating()).prepare(op(x), x)
    u = op.field(y := x.flip(1))
    a = u.abs() ** 2
    expected = op.adjoint((2 * (a - problem.b) / (a + problem.b + 1e-3)).tanh() * u)
    assert_near(problem.gradient(y), expected)


def test_a_deep_graph_keeps_two_signals_a_step():
    op = coded((64, 64), 4, torch.complex64, learn=True)
    x = randn(4, 64, 64).cfloat()
    b = op(x).detach()

    def kept_bytes(steps):
        kept = {}

        def pack(t):
            kept[t.untyped_storage().data_ptr()] = t.untyped_storage().nbytes()
            return t

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda t: t):
            assert pr.AlternatingGradient(op, steps, learn=True)(b, x).requires_grad
        return sum(kept.values())

    assert (kept_bytes(6) - kept_bytes(2)) / 4 < 2.1 * x.nbytes


def test_items_keep_their_own_masks_as_others_leave_the_batch():
    op = pr.CodedDiffraction(randn(3, 8, 12, 10).cfloat(), ndim=2)
    x = randn(2, 3, 12, 10, seed=4).cfloat()
    x[0, 1] = 0  # leaves at once
    result = pr.AlternatingGradient(op).solve(op(x))
    assert len(result.steps.unique()) > 1
    assert (result.x[0, 1] == 0).all() and error(op, result.x[1], x[1]).max() < 1e-5
