"""Every shared operator and solver gives on an accelerator what it gives on the CPU."""

import copy

import cases
import pytest
import thick_cases
import torch
from cases import coded, randn, signals
from chain_cases import cast
from optics_cases import far_field, fourier_ptychography, oversampled_fourier, propagation
from solver_cases import CASES
from torch.testing import assert_close

import torchpr as pr
from torchpr.monitor import LayerCurves, TensorBoard
from torchpr.networks.coarse_phase import harmonic_draw
from torchpr.networks.colour_search import Round

pytestmark = [
    pytest.mark.device,
    pytest.mark.filterwarnings("ignore::torchpr.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::torchpr.MisfitWarning"),
]


NONLINEAR = {
    "own_slices": lambda dtype: cast(thick_cases.Thick(4, 8), dtype),
    "own_kerr": lambda dtype: cast(thick_cases.Kerr(4, 8), dtype),
    "scanned_slices": lambda dtype: cast(thick_cases.ptychography(size=8, side=3, step=1), dtype),
    "lit_slices": lambda dtype: cast(thick_cases.microscope(size=8, side=3), dtype),
}
OPERATORS = cases.OPERATORS | NONLINEAR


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
        assert not op.linear or pr.dot_test(op) < 1e-10
        b = op(x).detach() + 0.01
        return b, *with_gradient(pr.AlternatingGradient(op, 2), b, x + 0.1)

    op = OPERATORS[name](torch.complex128)
    assert_agrees(device, results, op, signals(op, 2))


@pytest.mark.parametrize("name", OPERATORS)
def test_a_layer_is_fit_for_a_cuda_graph(device, name, never_waiting, monkeypatch):
    """Forward and backward, the host reads nothing, and so no size can depend on a value."""
    op = OPERATORS[name](torch.complex64).to(device)
    b = op(signals(op, 1, dtype=torch.complex64).to(device)).detach()
    layer = pr.AlternatingGradient(op, 1, learn=True, check=False, start_steps=2).to(device)
    with torch.no_grad():
        layer(b)  # as a capture also warms up, since a first call checks the operator
    if name.startswith("own"):  # its AᴴA is probed, and read unless a graph is being captured
        module = torch.get_device_module(device)
        monkeypatch.setattr(module, "is_current_stream_capturing", lambda: True, raising=False)
    with never_waiting():
        with_gradient(layer, b)


@pytest.mark.parametrize("name", ["octanary", "far_field_ptychography"])
def test_a_cuda_graph_gives_the_same(device, name):
    if device.type != "cuda":
        pytest.skip("only CUDA has graphs; the test above stands in")
    op = OPERATORS[name](torch.complex64).to(device)
    b = op(signals(op, dtype=torch.complex64).to(device)).requires_grad_()
    layer = pr.AlternatingGradient(op, 3, check=False, start_steps=4)
    assert_close(torch.cuda.make_graphed_callables(copy.deepcopy(layer), (b,))(b), layer(b))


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


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_solver_from_its_own_start_with_gradients_under_autocast(device, case):
    def results(op, b):
        layer = case.solver(op, 2, **({"real": True} if case.priors else {}))
        layer.start_steps = 3
        with torch.autocast(b.device.type, torch.bfloat16, enabled=not b.is_cpu):
            x = layer(b.requires_grad_(case.gradients))
        slopes = torch.autograd.grad(x.abs().sum(), [b, *op.parameters()]) if case.gradients else ()
        return x, *slopes

    op, _, b = case.pose(torch.complex64, learn=True)
    assert_agrees(device, results, op, b, tolerance=2e-3)


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint", "implicit"])
def test_a_grad_scaler_skips_no_step(device, gradient):
    op = coded((4, 4), 10, torch.complex64, learn=True).to(device)
    x = signals(op, 2, dtype=torch.complex64).to(device)
    layer, before = pr.AlternatingGradient(op, 8, gradient=gradient), op.masks().detach().clone()
    optimizer, scaler = torch.optim.Adam(layer.parameters()), torch.amp.GradScaler(device.type)
    with torch.autocast(device.type, torch.float16):
        loss = pr.losses.mse(layer(op(x).detach() + 0.01, x), x + 0.1)
    scaler.scale(loss).backward()
    scaler.step(optimizer)
    scaler.update()
    assert scaler.get_scale() == 2**16 and not torch.equal(op.masks(), before)


def test_a_whole_solve_with_noise(device):
    op = coded((6, 5), 10).to(device)
    x = signals(op, 2).to(device)
    result = pr.AlternatingGradient(op).solve(pr.noise.Poisson(1e4)(op(x)), tol=1e-4)
    assert result.converged.all() and pr.relative_error(result.x, x).max() < 0.02


def test_a_solve_takes_the_steps_of_the_cpu_and_waits_once_a_check(device, counted):
    op = coded((6, 5), 5)
    x = signals(op, 3)
    b, starts = op(x), x + torch.tensor([1e-4, 1e-2, 0.3]).view(3, 1, 1) * x.flip(-1)
    expected = pr.AlternatingGradient(op).solve(b, starts, tol=1e-4).steps
    layer, b, starts = pr.AlternatingGradient(op.to(device)), b.to(device), starts.to(device)
    assert layer.solve(b, starts, tol=1e-4).steps.tolist() == expected.tolist()
    assert expected[0] <= 9 < expected[2]

    waits = []
    for steps in (6, 18):
        with counted() as work:
            layer.solve(b[2:], starts[2:], tol=0, max_steps=steps)
        waits.append([wait for wait in work.waits if "driver" in wait or "stopping" in wait])
    assert len(waits[1]) - len(waits[0]) <= 4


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
        held, passed = (
            pr.AlternatingGradient(a, 2, prior=copy.deepcopy(prior)) for a in (op, None)
        )
        return held(op(x) + 0.1, x), passed(op(x) + 0.1, x, op=op)

    op, prior = coded((8, 8), 6, torch.complex64), PRIORS[name]()
    assert_agrees(device, results, op, signals(op, dtype=torch.complex64), tolerance=1e-3)


NOISE = {
    "camera": lambda: pr.noise.Camera(photons=100, read=1 + randn(4, 4).abs(), saturation=9.0),
    "poisson": lambda: pr.noise.Poisson(torch.tensor(100.0)),
    "gaussian": lambda: pr.noise.Gaussian(0.1 + randn(6, 1, 1).abs()),
}


@pytest.mark.parametrize("name", NOISE)
def test_a_noise_model_follows_the_data(device, name, deterministic):
    def results(op, x):
        noise = NOISE[name]()
        assert copy.deepcopy(noise).to(x.device)(op(x)).device == x.device
        layer = pr.AlternatingGradient(op, 2, noise=noise)
        return layer(op(x) + 0.1, x), pr.losses.measurement(op, x, op(x) + 0.1, noise=noise)

    op = coded((4, 4), 6)
    assert_agrees(device, results, op, signals(op, 2))


@pytest.mark.parametrize("rate", [5e8, 1e20])
def test_large_counts_do_not_overflow(device, rate):
    b = pr.noise.Poisson(rate)(torch.ones(40_000, dtype=torch.float64, device=device))
    deviation = (b - 1) * rate**0.5
    assert deviation.mean().abs() < 0.02 and deviation.std().item() == pytest.approx(1, abs=0.02)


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


def test_the_coarse_phase_of_two_holograms(device, monkeypatch):
    monkeypatch.setattr("torchpr.solvers.starts.smooth._STEPS", 2)  # the stand-in is slow
    monkeypatch.setattr("torchpr.solvers.starts.smooth._UNLEARNED", 0)
    monkeypatch.setattr("torchpr.networks.coarse_phase.STEPS", 2)
    op = pr.Propagation((8, 32), distance=[2e-5, 6e-5], wavelength=5e-7, pixel=2e-6)
    b = pr.noise.Poisson(100)(op(torch.exp(1j * torch.rand(8, 32))))

    @torch.no_grad()
    def recovered(device):
        net = pr.pretrained(op.to(device), real=False, check=False)
        net.steps = 1
        return net(b.to(device)).cpu()

    torch.testing.assert_close(recovered("cpu"), recovered(device), atol=2e-3, rtol=0)


def test_the_doubt_about_a_strong_phase(device):
    op = pr.Propagation((20, 20), distance=[1e-5, 3e-5], wavelength=5e-7, pixel=2e-6)
    b, x = op(torch.ones(20, 20) + 0j), torch.exp(1.5j * torch.linspace(-1, 1, 20)).expand(20, 20)

    def drawn(device):
        net = pr.pretrained(op.to(device), real=False, check=False)
        return harmonic_draw(*net.prepare(b.to(device), x.to(device)), torch.ones_like).cpu()

    expected = drawn("cpu")
    assert expected.any()
    torch.testing.assert_close(expected, drawn(device), atol=2e-3, rtol=0)


def test_the_search_in_colour(device, monkeypatch):
    for name, value in {"ROUNDS": [[Round(2, 2, 0.2, 0.1)]], "STARTS": 2, "ROAMING": 3}.items():
        monkeypatch.setattr(f"torchpr.networks.colour_search._{name}", value)
    monkeypatch.setattr("torchpr.networks.search._SMALL", 4)
    op = pr.OversampledFourier(torch.ones(8, 8), (16, 16)).to(device)
    b, net = op(torch.rand(3, 8, 8).to(device)), pr.pretrained(op, rgb=True, check=False)
    problem, x = net.prepare(b)
    assert problem.residual(x).cpu().max() < 0.3  # reflections are chaotic, so devices differ


def test_colour_and_samples_from_a_generator_on_the_cpu(device, monkeypatch):
    monkeypatch.setattr("torchpr.networks.sampling._SHARPENING", 1)  # the stand-in is slow
    monkeypatch.setattr("torchpr.networks.sampling._SETTLING", 0)
    monkeypatch.setattr("torchpr.solvers.starts.smooth._RANDOM_STEPS", 2)
    op = coded((8, 8), 4, torch.complex64, kind="phase")
    b = pr.noise.PrDeep(9)(op(torch.linspace(0, 1, 8).expand(3, 8, 8)))

    def drawn(device):
        net = pr.pretrained(op.to(device), rgb=True, check=False)
        net.steps = 1
        return net.sample(b.to(device), 1, generator=torch.Generator().manual_seed(0)).cpu()

    torch.testing.assert_close(drawn("cpu"), drawn(device), atol=2e-3, rtol=0)


class Padded(pr.Operator):
    """It owns no floating tensor, which would tell its device."""

    def __init__(self, holds, detects, device):
        super().__init__((4,), (16 if detects else 32,))
        flags = torch.arange(32, device=device) != 3
        self.register_buffer("flags", flags if holds == "flags" else None)
        self.window = {"flags": lambda: self.flags, "borrowed": lambda: flags}.get(holds, lambda: 1)
        if detects:
            self.detect = lambda intensity: intensity[..., ::2] + intensity[..., 1::2]
        if holds == "a gram":
            self.gram = lambda: pr.DiagonalGram(1.0)

    def field(self, x):
        return self.window() * torch.fft.fft(x, n=32, norm="ortho")


@pytest.mark.parametrize("holds", ["nothing", "flags", "borrowed", "a gram"])
@pytest.mark.parametrize("detects", [False, True])
def test_an_operator_without_floating_tensors_works_where_b_is(device, holds, detects):
    def results(x):
        op = Padded(holds, detects, x.device)
        assert pr.dot_test(op) < 1e-5
        b, layer = op(x), pr.AlternatingGradient(op, 2, learn=True, start_steps=2).to(x.device)
        solved = pr.AlternatingGradient(op).solve(b, x + 0.1, max_steps=2)
        return layer(b, x + 0.1), layer(b).abs(), solved.x, pr.losses.measurement(op, 2 * x, b)

    assert_agrees(device, results, randn(2, 4, dtype=torch.complex64), tolerance=1e-3)


@pytest.mark.parametrize("name", ["octanary", "far_field_ptychography", "own_field_alone"])
def test_the_default_device_does_not_matter(device, name):
    op = OPERATORS[name](torch.complex128)
    x = signals(op, 1)
    expected = pr.AlternatingGradient(op, 2)(op(x), x + 0.1)
    for place, default in (("cpu", device), (device, "cpu")):
        there, y = copy.deepcopy(op).to(place), x.to(place)
        with torch.device(default):
            found = pr.AlternatingGradient(there, 2)(there(y), y + 0.1)
        assert_close(found.cpu(), expected)


def test_a_list_of_distances_may_hold_tensors(device):
    distance = [torch.tensor(d, device=device) for d in (5e-6, 21e-6)]
    op = propagation(torch.complex64, distance=[5e-6, distance[1]]).to(device)
    assert_close(op.distance().cpu(), torch.tensor([5e-6, 21e-6]))
    nested = pr.parts.Propagate([[5e-6], [distance[1]]], wavelength=5e-7, pixel=2e-6)
    assert_close(nested.to(device).distance().cpu(), torch.tensor([[5e-6], [21e-6]]))
    op = propagation(torch.complex64, distance=distance)
    assert op(torch.ones(8, 9, device=device)).shape == (2, 8, 9)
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
