"""The stand-in refuses what CUDA refuses, and its counts are those worked out by hand."""

import pytest
import torch

pytestmark = pytest.mark.device


def test_the_device_is_strict(device, deterministic):
    t = torch.ones(3, device=device)
    for mistake in (
        lambda: t + torch.ones(3),
        lambda: t.numpy(),
        lambda: torch.complex(t, torch.tensor(1.0)),
        lambda: torch.rand(3, device=device, generator=torch.Generator()),
        lambda: t.median(0),
    ):
        with pytest.raises((RuntimeError, TypeError), match=r"device|generator|deterministic"):
            mistake()
    assert (t * torch.tensor(2.0)).tolist() == [2, 2, 2]


def test_launches_and_bytes(device, counted):
    t, row = torch.ones(5, 10, device=device), torch.ones(10, device=device)
    with counted() as work:
        t.view(50)[::2].unsqueeze(0), torch.empty_like(t)
        (t * row.expand(5, 10)).sum(1)
        t.add_(t)
    assert work.operations == [("mul", 200 + 40 + 200), ("sum", 200 + 20), ("add", 3 * 200)]
    assert (work.launches, work.bytes, work.waits) == (3, 1260, [])


def test_a_backward_pass_is_counted(device, counted):
    t = torch.ones(4, device=device, requires_grad=True)
    y, slope = t.exp(), torch.ones_like(t)
    with counted() as work:
        torch.autograd.grad(y, t, slope)
    assert work.operations == [("mul", 3 * 16)]


@pytest.mark.parametrize(
    "wait",
    [
        lambda t: t[0].item(),
        lambda t: t.tolist(),
        lambda t: t.new_tensor([1.0]),
        lambda t: t[t > 0],
        lambda t: t[torch.tensor([0])],
        lambda t: t.index_put_([t > 0], 2 * t),
        lambda t: t.nonzero(),
    ],
)
def test_waits(device, counted, wait):
    t = torch.ones(3, device=device)
    with counted() as work:
        wait(t)
    assert len(work.waits) == 1
