"""Every shared operator and solver gives on an accelerator what it gives on the CPU."""

import copy

import pytest
import torch
from cases import OPERATORS, coded, randn, signals
from optics_cases import far_field, fourier_ptychography, oversampled_fourier, propagation
from solver_cases import CASES
from torch.testing import assert_close

import torchpr as pr
from torchpr.monitor import LayerCurves, TensorBoard

pytestmark = [
    pytest.mark.device,
    pytest.mark.filterwarnings("ignore::torchpr.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::torchpr.MisfitWarning"),
]


def assert_agrees(device, function, *arguments, tolerance=1e-6):
    """The function's tensors for arguments on the device lie there, and equal the CPU's."""
    found = function(*(copy.deepcopy(each).to(device) for each in arguments))
    assert all(t.device.type == device.type for t in found)
    expected = function(*copy.deepcopy(arguments))
    assert_close([t.cpu() for t in found], list(expected), rtol=tolerance, atol=tolerance)


def with_gradient(layer, b, *more):
    x = layer(b.requires_grad_(), *more)
    return x, *torch.autograd.grad(x.abs().square().sum(), b)


@pytest.mark.parametrize("name", OPERATORS)
def test_operator(device, name):
    def results(op, x):
        assert pr.dot_test(op) < 1e-10
        b = op(x).detach() + 0.01
        return b, *with_gradient(pr.AlternatingGradient(op, 2), b, x + 0.1)

    op = OPERATORS[name](torch.complex128)
    assert_agrees(device, results, op, signals(op, 2))


@pytest.mark.parametrize("name", OPERATORS)
def test_start(device, name):
    op = OPERATORS[name](torch.complex128)
    b = op(signals(op, 2)).detach()
    assert_agrees(
        device, lambda layer, b: [layer(b)], pr.AlternatingGradient(op, 0), b, tolerance=1e-3
    )


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_solver(device, case, deterministic):
    def results(op, b, x0, valid):
        layer = case.solver(None, 2)
        result = layer.solve(b, x0, valid, op=op, max_steps=4, history=True)
        return layer(b, x0, valid, op=op), result.x, result.residual, result.history

    op, x, b = case.pose(learn=True)
    valid = randn(*op.measurement_shape, seed=9).real > -0.9
    assert_agrees(device, results, op, b, x + 0.05 * randn(*x.shape, seed=2), valid)


def test_a_whole_solve_with_noise(device):
    op = coded((6, 5), 10).to(device)
    x = signals(op, 2).to(device)
    result = pr.AlternatingGradient(op).solve(pr.noise.Poisson(1e4)(op(x)), tol=1e-4)
    assert result.converged.all() and pr.relative_error(result.x, x).max() < 0.02


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint", "implicit"])
def test_gradient_mode(device, gradient):
    def results(layer, b, x0):
        x = layer(b.requires_grad_(), x0)
        return torch.autograd.grad(pr.losses.mse(x, x0 + 0.1), [b, *layer.parameters()])

    op = coded((4, 4), 10, learn=True)
    x, layer = signals(op, 2), pr.AlternatingGradient(op, 12, gradient=gradient)
    assert_agrees(device, results, layer, op(x).detach() + 0.01, x)


PRIORS = {
    "support": lambda: pr.priors.Support(torch.ones(8, 8).tril()),
    "bound": lambda: pr.priors.MagnitudeBound(torch.ones(8, 8)),
    "total_variation": lambda: pr.priors.TotalVariation(0.02),
    "denoiser": lambda: pr.priors.Denoiser(torch.nn.Conv2d(1, 1, 3, padding=1)),
    "learned": pr.priors.Learned,
    "listed": lambda: [None, pr.priors.Support(torch.ones(8, 8).tril())],
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_follows_the_operator(device, name, deterministic):
    def results(op, x):
        layer = pr.AlternatingGradient(op, 2, prior=copy.deepcopy(prior))
        return [layer(op(x) + 0.1, x)]

    op, prior = coded((8, 8), 6, torch.complex64), PRIORS[name]()
    assert_agrees(device, results, op, signals(op, dtype=torch.complex64), tolerance=1e-3)


def test_the_learned_prior_finds_its_own_sigma(device, deterministic):
    x = randn(2, 8, 8, dtype=torch.complex64)
    assert_agrees(device, lambda prior, x: [prior(x)], pr.priors.Learned(), x, tolerance=1e-3)


@pytest.mark.parametrize("real", [True, False])
def test_pretrained(device, real):
    op, x = (
        coded((16, 16), 4, torch.complex64, kind="phase"),
        torch.linspace(0, 1, 16).expand(16, 16),
    )
    b = pr.noise.PrDeep(9)(op(x))
    with torch.no_grad():
        expected = pr.pretrained(op, real=real)(b)
        found = pr.pretrained(None, real=real).to(device)(b.to(device), op=op.to(device))
    assert pr.psnr(found.cpu(), expected, dim=(-2, -1)) > 50


def test_an_operator_without_tensors_works_where_b_is(device):
    class Padded(pr.Operator):
        def field(self, x):
            return torch.fft.fft(x, n=32, norm="ortho")

    op, x = Padded((4,), (32,)), randn(2, 4, dtype=torch.complex64)
    assert_agrees(
        device, lambda x: [pr.AlternatingGradient(op, 2)(op(x), x + 0.1)], x, tolerance=1e-3
    )


def test_a_list_of_distances_may_hold_tensors(device):
    distance = [torch.tensor(d, device=device) for d in (5e-6, 21e-6)]
    op = propagation(torch.complex64, distance=distance).to(device)
    assert_close(op.distance().cpu(), torch.tensor([5e-6, 21e-6]))


@pytest.mark.parametrize("make", [far_field, fourier_ptychography])
def test_refine(device, make):
    def results(op, b):
        return pr.refine(op, b, max_steps=2).x, op.gains().detach()

    op = make(torch.complex128, learn="gains")
    assert_agrees(device, results, op, op(signals(op, 1)[0]).detach())


def test_scores(device):
    def results(op, found, x):
        scores = pr.psnr, pr.twin_error, pr.losses.l1, pr.losses.relative_mse
        return [score(found, x) for score in scores] + [pr.losses.measurement(op, found, op(x))]

    op = oversampled_fourier(torch.complex128)
    assert_agrees(device, results, op, signals(op, seed=2), signals(op))


def test_callbacks_take_a_truth_from_the_cpu(device, tmp_path):
    op, curves = coded((6, 5), 8).to(device), LayerCurves(tmp_path / "layers")
    x = signals(op)
    for callback in (TensorBoard(tmp_path / "solve", truth=x), curves.at(0, truth=x)):
        pr.AlternatingGradient(op, 2, learn=True)(op(x.to(device)), callback=callback)
    curves.close()
    for run, tag in (("solve", b"solve/error"), ("layers/layer-02", b"layers/error")):
        assert tag in next((tmp_path / run).glob("events.*")).read_bytes()
