"""A network's graph is counted, made smaller when it is large, and refused when it cannot fit."""

import pytest
import torch
from cases import coded
from torch.testing import assert_close

import torchpr as pr
from torchpr import limits
from torchpr.networks import memory

pytestmark = pytest.mark.filterwarnings("ignore::torchpr.MisfitWarning")
X = torch.linspace(0, 1, 32).expand(32, 32)


def network(masks, **options):
    op = coded(X.shape, masks, torch.complex64, kind="phase")
    return pr.pretrained(op, **options), pr.noise.PrDeep(9)(op(X))


def set_capacity(monkeypatch, size):
    monkeypatch.setattr(limits, "_ALWAYS_FITS", 0)
    for module in (limits, memory):
        monkeypatch.setattr(module, "capacity", lambda device: size)


def saved_bytes(net, b):
    """What autograd keeps besides the weights, and the result."""
    storages = {}

    def note(t):
        storages[t.untyped_storage().data_ptr()] = t.untyped_storage()
        return t

    with torch.autograd.graph.saved_tensors_hooks(note, lambda t: t):
        x = net(b)
    for weight in net.parameters():
        storages.pop(weight.untyped_storage().data_ptr(), None)
    return sum(each.nbytes() for each in storages.values()), x


@pytest.mark.parametrize(
    ("masks", "options"), [(4, {}), (8, {"views": 2}), (12, {"real": False}), (12, {"views": 2})]
)
def test_the_count_is_near_what_autograd_saves(masks, options):
    net, b = network(masks, **options)
    counted = 4 * X.numel() * sum(net.graph_sizes(net.prepare(b)[0]))
    assert counted == pytest.approx(saved_bytes(net, b)[0], rel=0.15)


@pytest.mark.parametrize("masks", [4, 12])
def test_a_large_graph_gives_way_to_checkpoints_with_the_same_gradients(monkeypatch, masks):
    net, b = network(masks)
    whole, x = saved_bytes(net, b)
    expected = torch.autograd.grad(pr.losses.mse(x[None], X), list(net.parameters()))
    set_capacity(monkeypatch, whole / 2)
    kept, x = saved_bytes(net, b)
    assert kept < 0.15 * whole
    found = torch.autograd.grad(pr.losses.mse(x[None], X), list(net.parameters()))
    assert_close(found, expected, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("masks", [4, 12])
def test_a_graph_that_cannot_fit_is_refused_and_no_graph_is_not(monkeypatch, masks):
    net, b = network(masks)
    set_capacity(monkeypatch, 1500 * X.numel())
    with pytest.raises(ValueError, match=r"graph.*torch.no_grad\(\)"):
        net(b)
    assert not net.requires_grad_(False)(b).requires_grad
