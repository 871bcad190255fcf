"""The layer reads no value that it need not: it exports, and never waits for a GPU."""

import copy
import io

import pytest
import torch
from cases import OPERATORS, RANDOM, SOLVERS, coded, signals
from chain_cases import CHAINS
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchpr as pr
from torchpr.solvers.starts.spectral import _by_eigh, _by_squaring


def exported(layer, b):
    file = io.BytesIO()
    torch.export.save(torch.export.export(layer, (b,)), file)
    file.seek(0)
    return torch.export.load(file).module()


@pytest.mark.parametrize("name", OPERATORS)
def test_export_gives_the_eager_result_for_other_data(name):
    op = OPERATORS[name](torch.complex64)
    # The adaptive spectral start is a large graph, and the same for all: one operator covers it.
    options = {"start_steps": 2} if name in RANDOM | CHAINS and name != "octanary" else {}
    layer = pr.AlternatingGradient(op, 2, **options)
    b, other = (op(signals(op, 2, dtype=torch.complex64, seed=seed)) for seed in (1, 2))
    if name == "own_field_alone":
        with pytest.raises(ValueError, match="Write adjoint"):
            exported(layer, b)
        return
    program = exported(layer, b)
    assert_close(program(other), layer(other), atol=1e-4, rtol=1e-3)
    with pytest.raises(RuntimeError, match="b holds NaN"):
        program(other / 0)


@pytest.mark.parametrize("gradient", ["checkpoint", "implicit"])
def test_export_ignores_the_gradient_mode(gradient):
    op = coded((4, 4), 6, torch.complex64)
    b = op(signals(op, dtype=torch.complex64))
    layer = pr.AlternatingGradient(op, 2, start="flat", gradient=gradient)
    assert_close(exported(layer, b)(b), layer(b), atol=1e-4, rtol=1e-3)


class HostReads(TorchDispatchMode):
    """Lists the calls that would make the host wait for a device."""

    WAITING = ("_local_scalar_dense", "equal", "nonzero", "lift_fresh", "masked_select")

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in self.WAITING:
            self.calls.append(function)
        return function(*args, **kwargs or {})


def reads(layer, b):
    with HostReads() as seen:
        layer(b).real.sum().backward()
        with torch.no_grad():
            layer(b)
    return len(seen.calls)


@pytest.mark.parametrize("name", OPERATORS)
def test_no_operator_reads_a_value_in_a_step(name):
    op = OPERATORS[name](torch.complex64)
    b = op(signals(op, dtype=torch.complex64)).detach().requires_grad_()
    counts = [reads(pr.AlternatingGradient(op, n, check=False, start_steps=2), b) for n in (1, 3)]
    assert counts[0] == counts[1]
    assert counts[0] == 0 or name.startswith("own_")  # which are probed once a call
    assert reads(pr.AlternatingGradient(op, 1, start_steps=2), b) > counts[0]


@pytest.mark.parametrize("name", ["octanary", "near_field_ptychography"])
def test_watching_the_dispatcher_changes_no_value(name):
    op = OPERATORS[name](torch.complex128)
    x = signals(op)
    b, layer = op(x).requires_grad_(), pr.AlternatingGradient(op, 2)

    def run():
        found = layer(b, x + 0.1)
        return found, torch.autograd.grad(found.real.sum(), b)

    with HostReads():
        watched = run()
    assert_close(watched, run())


@pytest.mark.skipif(torch.__version__ < "2.10", reason="its compiler cannot trace the layer")
@pytest.mark.parametrize("name", ["octanary", "gaussian", "far_field_ptychography"])
def test_a_compiled_layer_is_right_from_its_first_call(name):
    op = copy.deepcopy(OPERATORS[name](torch.complex64))
    x = signals(op, dtype=torch.complex64)
    b, layer = (op(x) + 0.1).requires_grad_(), pr.AlternatingGradient(op, 4, learn=True)
    torch.compiler.reset()
    results = []
    for call in (torch.compile(layer, fullgraph=True, backend="aot_eager"), layer):
        found = call(b)
        results.append((found, torch.autograd.grad(pr.losses.mse(found, x), (b, layer.length))))
    torch.compiler.reset()
    assert_close(*results, atol=1e-4, rtol=1e-3)


def test_the_gpus_eigensolver_agrees_with_eigh():
    alphas, betas = torch.rand(2, 20, 12) - 0.5
    lower = torch.diag_embed(alphas) + torch.diag_embed(betas[:, 1:], -1)
    (ours, our_gap), (theirs, gap) = _by_squaring(lower), _by_eigh(lower)
    assert_close((ours * theirs).sum(-1).abs(), torch.ones(20))
    assert_close(our_gap, gap, atol=1e-4, rtol=0)


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
@pytest.mark.parametrize("batch", [(0,), (2, 0)])
def test_an_empty_batch_gives_an_empty_result(solver, batch):
    op = coded((4, 4), 6, learn=True)
    layer, x = solver(op, 2, start_steps=2), torch.ones(*batch, 4, 4, dtype=torch.complex128)
    b = op(x)
    found = layer(b, valid=b > 0)
    assert (found.shape, found.dtype) == (x.shape, x.dtype)
    found.real.sum().backward()
    assert not op.masks.values.grad.any()
    result = layer.solve(b, x, history=True, callback=pytest.fail)
    assert result.x.shape == x.shape and result.status == torch.empty(batch).tolist()
    assert result.residual.shape == result.steps.shape == result.history.shape[1:] == batch
    assert pr.losses.measurement(op, x, b, reduction="none").shape == batch


@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator_takes_an_empty_batch(name):
    op = OPERATORS[name](torch.complex64)
    x = torch.ones(0, *op.signal_shape, dtype=torch.complex64)
    found = pr.AlternatingGradient(op, 1, start_steps=2, prior=pr.priors.MagnitudeBound())(op(x))
    assert found.shape == x.shape and pr.relative_error(found, x).shape == (0,)


@pytest.mark.skipif(torch.__version__ < "2.10", reason="its compiler cannot trace the layer")
@pytest.mark.parametrize("options", [{}, {"learn": True, "prior": pr.priors.NonNegative()}])
def test_a_compiled_layer_is_right_for_a_real_signal(options):
    op = coded((8, 8), 4, torch.complex64)
    b = op(signals(op, real=True, dtype=torch.complex64).abs())
    layer = pr.AlternatingGradient(op, 4, real=True, start="flat", **options)
    torch.compiler.reset()
    found = torch.compile(layer, fullgraph=True, backend="eager")(b)
    torch.compiler.reset()
    assert_close(found, layer(b), atol=1e-4, rtol=1e-3)


@pytest.mark.skipif(torch.__version__ < "2.10", reason="its compiler cannot trace the layer")
def test_a_layer_with_too_few_measurements_compiles_whole():
    op = coded((4, 4), 2, torch.complex64)
    b, layer = op(signals(op, dtype=torch.complex64)), pr.AlternatingGradient(op, 1, start="flat")
    with pytest.warns(UserWarning, match="cannot determine"):
        expected = layer(b)
    found = torch.compile(layer, fullgraph=True, backend="eager")(b)
    torch.compiler.reset()
    assert_close(found, expected, atol=1e-4, rtol=1e-3)
