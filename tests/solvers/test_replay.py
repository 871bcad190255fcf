"""Whatever happens between the forward and the backward pass, a gradient is right or refused."""

import copy
import gc
import weakref
from functools import partial

import pytest
import torch
from cases import coded, randn, signals
from torch import nn
from torch.testing import assert_close

import torchpr as pr

pytestmark = [
    pytest.mark.parametrize("mode", ["checkpoint", "implicit"]),
    pytest.mark.filterwarnings("ignore::torchpr.ConvergenceWarning"),
]


class Bare(pr.Operator):
    """It keeps its masks in a plain attribute."""

    def __init__(self, masks):
        super().__init__(8, (8, 8))
        self.masks = masks

    def field(self, x):
        return torch.fft.fft(self.masks * x[..., None, :])

    def adjoint(self, u):
        return (self.masks.conj() * torch.fft.ifft(u, norm="forward")).sum(-2)


class Offset(nn.Module):
    """A prior whose tensors no graph would save."""

    def __init__(self):
        super().__init__()
        self.register_buffer("buffer", 0.01 * randn(8))
        self.parameter = nn.Parameter(0.01 * randn(8, seed=2).real)
        self.plain, self.listed, self.share = 0.01 * randn(8), {"all": [0.01 * randn(8)]}, 0.9

    def forward(self, x):
        return self.share * x + self.buffer + self.parameter + self.plain + self.listed["all"][0]


def forward(layer, op=None, **options):
    """A loss, and the b that it came from."""
    b = (op or layer.op)(randn(2, 8)).detach().add(0.1).requires_grad_()
    return (layer(b, op=op, **options) * randn(2, 8, seed=3)).real.sum(), b


def assert_refused(loss, name):
    with pytest.raises(RuntimeError, match=f"{name}.* was (changed in place|replaced)"):
        loss.backward()


@pytest.mark.parametrize("passed", [False, True])
@pytest.mark.parametrize("make", [pr.CodedDiffraction, Bare])
def test_masks_that_are_overwritten_are_refused(mode, make, passed):
    op = make(randn(8, 8))
    layer = pr.AlternatingGradient(None if passed else op, 6, gradient=mode)
    loss, _ = forward(layer, op)
    (op.masks if make is Bare else next(op.buffers())).mul_(2)
    assert_refused(loss, r"op\.")


@pytest.mark.parametrize("name", ["buffer", "parameter", "plain", "listed"])
def test_a_priors_tensor_that_is_overwritten_is_refused(mode, name):
    prior = Offset()
    loss, _ = forward(pr.AlternatingGradient(coded(8, 8), 6, prior=prior, gradient=mode))
    (prior.listed["all"][0] if name == "listed" else getattr(prior, name)).detach().add_(1)
    assert_refused(loss, f"prior.{name}")


@pytest.mark.parametrize("change", ["overwritten", "replaced", "bound"])
def test_a_variable_that_a_function_reads_is_watched(mode, change):
    offset = 0.01 * randn(8)
    prior = partial(torch.add, other=offset) if change == "bound" else lambda x: x + offset
    loss, _ = forward(pr.AlternatingGradient(coded(8, 8), 6, prior=prior, gradient=mode))
    offset = offset + 1 if change == "replaced" else offset.add_(1)
    assert_refused(loss, "prior")


def test_replaced_attributes_and_reused_inputs_do_no_harm(mode):
    layer = pr.AlternatingGradient(Bare(randn(8, 8)), 6, prior=Offset(), gradient=mode)
    valid = randn(8, 8, seed=4).real > -1
    expected = torch.autograd.grad(*forward(layer, valid=valid))
    loss, b = forward(layer, valid=valid)
    masks = layer.op.masks = randn(8, 8, seed=5)
    layer.prior.buffer, layer.prior.share = randn(8), 0.5
    b.detach().zero_()
    assert_close(torch.autograd.grad(loss, b), expected)
    assert layer.op.masks is masks and layer.prior.share == 0.5


def test_a_reused_mask_of_valid_pixels_is_harmless_or_refused(mode):
    layer, valid = pr.AlternatingGradient(coded(8, 8), 6, gradient=mode), randn(8, 8).real > -1
    expected = torch.autograd.grad(*forward(layer, valid=valid))
    loss, b = forward(layer, valid=valid)
    valid.logical_not_()
    try:
        assert_close(torch.autograd.grad(loss, b), expected)
    except RuntimeError as error:
        assert "inplace operation" in str(error)


def test_functional_call_gives_the_gradient_of_its_own_parameters(mode):
    layer = pr.AlternatingGradient(coded(8, 8, learn=True), 6, gradient=mode)
    other, b = copy.deepcopy(layer), layer.op(signals(layer.op)).detach()
    values = dict(other.named_parameters())
    for each in values.values():
        each.detach().mul_(2)
    results = torch.func.functional_call(layer, values, b), other(b)
    assert_close(*(torch.autograd.grad(x.real.sum(), list(values.values())) for x in results))


def test_a_prior_may_update_its_own_tensors_over_two_calls(mode):
    def count(module, *_):
        module.calls += 1

    def gradient(calls):
        prior = pr.priors.Denoiser(nn.BatchNorm1d(1).double(), ndim=1)
        prior.register_buffer("calls", torch.zeros(()))
        prior.register_forward_hook(count)
        layer = pr.AlternatingGradient(coded(8, 8), 6, prior=prior, gradient=mode)
        loss = sum(forward(layer)[0] for _ in range(calls))
        return torch.autograd.grad(loss, prior.net.weight)[0]

    assert_close(gradient(2), 2 * gradient(1))


def test_a_result_kept_on_the_layer_does_not_hold_on_to_earlier_ones(mode):
    layer, losses = pr.AlternatingGradient(coded(8, 8), 6, gradient=mode), []
    for _ in range(3):
        layer.last_loss = forward(layer)[0]
        layer.last_loss.backward(retain_graph=True)
        layer.last_loss.backward()
        losses.append(weakref.ref(layer.last_loss))
    gc.collect()
    assert [loss() is None for loss in losses] == [True, True, False]
