"""What one step of `AlternatingGradient` asks of a GPU, and that it is fit for a CUDA graph."""

import pytest
import torch
from cases import coded, randn
from torch.testing import assert_close

import torchpr as pr

pytestmark = pytest.mark.device


def work_of_a_step(device, counted, *, backward, **options):
    """The launches, and the bytes in fields, that one more step adds: 8 items and 4 masks."""
    x, works = randn(8, 32, 32).cfloat().to(device), []
    for steps in (3, 4):
        op = coded((32, 32), 4, torch.complex64, learn=backward).to(device)
        layer, b = pr.AlternatingGradient(op, steps, **options), op(x).detach()
        with counted() as work, torch.set_grad_enabled(backward):
            found = layer(b, x)
            if backward:
                pr.losses.mse(found, x).backward()
        works.append(work)
    return works[1].launches - works[0].launches, (works[1].bytes - works[0].bytes) / (4 * x.nbytes)


@pytest.mark.parametrize("learn", [True, False])
@pytest.mark.parametrize("backward, launches, fields", [(False, 18, 20.1), (True, 70, 79.5)])
def test_the_work_of_a_step(device, counted, learn, backward, launches, fields):
    found = work_of_a_step(device, counted, backward=backward, learn=learn)
    assert 0 < found[0] <= launches and found[1] <= fields, found


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
def test_other_data_replay_the_same_work_with_no_wait(device, counted, gradient):
    """A CUDA graph repeats the launches that it captured, on buffers of the sizes that it saw."""
    op = coded((8, 8), 4, torch.complex64, learn=True).to(device)
    layer = pr.AlternatingGradient(op, 3, learn=True, check=False, start_steps=2, gradient=gradient)
    x, works = randn(3, 8, 8).cfloat().to(device), []
    for scale in ([1, 1, 1], [1, 1, 1], [0, 1e6, 1e-6]):  # the first is the warm-up
        b = op(x * torch.tensor(scale).view(3, 1, 1).to(device)).detach().requires_grad_()
        valid = b < b.mean()
        layer.zero_grad()
        with counted() as work:
            pr.losses.mse(layer(b, valid=valid), x).backward()
        works.append(work)
    assert not works[1].waits and not works[2].waits
    assert works[1].operations == works[2].operations


@pytest.mark.parametrize("options", [{}, {"noise": "shot", "real": True}, {"noise": "gaussian"}])
def test_values_and_gradients_are_those_of_the_cpu(device, options):
    found = []
    for place in ("cpu", device):
        op = coded((12, 10), 6, torch.complex64, learn=True).to(place)
        layer = pr.AlternatingGradient(op, 4, learn=True, **options)
        x = randn(2, 12, 10).cfloat().to(place)
        b = op(x).detach().requires_grad_()
        result = layer(b, x + 0.3 * x.roll(1, -1))
        gradients = torch.autograd.grad(result.abs().pow(3).mean(), [b, *layer.parameters()])
        found.append([(t / t.abs().max()).cpu() for t in (result, *gradients)])
    assert_close(*found, atol=2e-3, rtol=0)
