"""The operator as an input of a call: `layer(b, op=op)`."""

import copy
import gc
import weakref

import pytest
import torch
from cases import coded, randn, signals
from torch._dynamo.testing import CompileCounter
from torch.testing import assert_close

import torchpr as pr
from torchpr import parts
from torchpr.monitor import TensorBoard

MODES = ["unrolled", "checkpoint", "implicit"]


def fresh(seed, items=2, dtype=torch.complex128):
    """Masks of its own for each item."""
    return pr.CodedDiffraction(randn(items, 8, 4, 4, seed=seed).sgn().to(dtype), ndim=2)


def binned(seed, dtype):
    masks = parts.Multiply(randn(16, 4, 4, seed=seed).to(dtype))
    return pr.Chain((4, 4), masks, parts.Fourier(), detector=parts.Bin(2))


@pytest.mark.parametrize("gradient", MODES)
def test_gradients_reach_each_calls_operator(gradient):
    x = randn(4, 4)
    masks = [randn(10, 4, 4, seed=seed).sgn().requires_grad_() for seed in (2, 3)]
    layer = pr.AlternatingGradient(None, 60, gradient=gradient)

    def gradients(call):
        ops = [pr.CodedDiffraction(each) for each in masks]
        found = [call(op(x).detach() + 0.01, op) for op in ops]  # both before any backward pass
        return torch.autograd.grad(sum(pr.losses.mse(each, x) for each in found), masks)

    expected = gradients(lambda b, op: pr.AlternatingGradient(op, 60)(b))
    assert all(each.abs().max() > 1e-5 for each in expected)
    assert_close(gradients(lambda b, op: layer(b, op=op)), expected, atol=1e-8, rtol=1e-4)


def test_the_layer_does_not_keep_the_operator_alive():
    layer, op = pr.AlternatingGradient(None, 2, learn=True), fresh(0)
    layer(op(signals(op, 2)), op=op).real.sum().backward()
    seen = weakref.ref(op)
    del op
    gc.collect()
    assert seen() is None
    assert set(copy.deepcopy(layer).state_dict()) == {"length", "coupling", "weighting"}


@pytest.mark.parametrize("call", ["forward", "solve", "estimates", "prepare"])
def test_a_missing_or_wrong_operator_is_named(call):
    method, b = getattr(pr.AlternatingGradient(None), call), torch.ones(8, 4, 4)
    with pytest.raises(ValueError, match=r"op=None.*layer\(b, op=op\)"):
        method(b)
    with pytest.raises(TypeError, match="op must be a torchpr Operator, not Tensor"):
        method(b, op=b)


def test_an_operator_that_the_solver_cannot_take_is_refused_in_the_call():
    op = coded(12, 8)
    for layer, message in [
        (pr.ZernikeFit(None), "needs a PointSpread"),
        (pr.pretrained(None), "2-D images"),
        (pr.RAAR(None, prior=pr.priors.TotalVariation(0.1)), "would mix batch items"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            layer(op(signals(op)), op=op)


class Released(pr.Solver):
    """Written before `op=`: it has a `prepare` of its own, reads `self.op`, and takes notes."""

    calls = 0

    def prepare(self, b, x0=None, valid=None, *, validation=0.0):
        self.calls += 1
        return super().prepare(b, x0, valid, validation=validation)

    def step(self, problem, state, index):
        u = problem.project(self.op.field(state.x))
        return pr.State(problem.precondition(self.op.adjoint(u)), state.x)


@pytest.mark.parametrize("held", [None, fresh(1)], ids=["none", "another"])
def test_a_released_subclass_sees_the_calls_operator(held):
    op, layer = fresh(0), Released(held, 4, gradient="checkpoint")
    b = op(signals(op, 2)).requires_grad_()
    results = layer(b, op=op), pr.GerchbergSaxton(op, 4)(b)
    assert_close(*results)
    assert_close(*(torch.autograd.grad(x.real.sum(), b) for x in results))
    assert layer.calls == 1 and layer.op is held


@pytest.mark.skipif(torch.__version__ < "2.10", reason="its compiler cannot trace the layer")
@pytest.mark.parametrize("make", [fresh, binned])
def test_fresh_operators_do_not_recompile(make):
    layer = pr.AlternatingGradient(None, 2, learn=True)
    counter = CompileCounter()
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend=counter)
    for seed in range(3):
        op = make(seed, dtype=torch.complex64)
        b = op(signals(op, 2, dtype=torch.complex64))
        assert_close(compiled(b, op=op), layer(b, op=op), atol=1e-4, rtol=1e-3)
    torch.compiler.reset()
    assert counter.frame_count == 1


def test_tensorboard_shows_a_call_with_its_operator(tmp_path):
    op = fresh(0)
    x = signals(op, 2)
    pr.AlternatingGradient(None, 2)(op(x), op=op, callback=TensorBoard(tmp_path, truth=x))
    assert b"pictures/solve/measurements" in next(tmp_path.glob("events.*")).read_bytes()


@pytest.mark.filterwarnings("ignore::torchpr.MisfitWarning")
@pytest.mark.parametrize("options", [{}, {"views": 2}, {"real": False}], ids=str)
def test_pretrained_chooses_its_network_by_the_calls_operator(options):
    x, net = torch.linspace(0, 1, 16).expand(16, 16), pr.pretrained(None, **options)
    assert not any(".op." in f".{key}" for key in net.state_dict())
    for masks, kind in [(4, "phase"), (10, "phase"), (4, "octanary")]:
        op = coded((16, 16), masks, torch.complex64, kind=kind)
        b = pr.noise.PrDeep(9)(op(x))
        with torch.no_grad():
            assert torch.equal(net(b, op=op), pr.pretrained(op, **options)(b))


def test_zernike_fit_takes_the_grid_of_the_calls_operator():
    optics = {"wavelength": 600e-9, "pixel": 150e-9, "defocus": [-1e-6, 0, 1e-6]}
    op, other = (pr.PointSpread((n, n), na=na, **optics) for n, na in [(32, 0.8), (24, 0.6)])
    b = op(op.pupil(torch.tensor([0, 0, 0, 0, 0.2, 0, -0.1])))
    for held in (None, other):
        found = pr.ZernikeFit(held, 4).coefficients(b, op=op)
        assert_close(found, pr.ZernikeFit(op, 4).coefficients(b))


def test_the_splitting_loss_hands_its_operator_to_a_layer_without_one():
    op, hidden = fresh(0), randn(8, 4, 4).real > 1
    b, layers = op(signals(op, 2)), (pr.AlternatingGradient(held, 3) for held in (None, op))
    assert_close(*(pr.losses.splitting(layer, op, b, held_out=hidden) for layer in layers))
