"""SpectrogramToWaveform gives on an accelerator what it gives on the CPU."""

import pytest
import torch
from sounds import convergence, stft, voice
from torch.testing import assert_close

from torchpr.audio import SpectrogramToWaveform
from torchpr.monitor import TensorBoard

pytestmark = pytest.mark.device


@pytest.mark.parametrize("case", ["plain", "blurred", "mel", "lengths", "mixture", "phase"])
@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
def test_results_and_gradients(device, case, gradient, deterministic):
    x = torch.stack([voice(640, seed, torch.float64) for seed in range(2)])
    mel = torch.rand(33, 12, dtype=torch.float64) ** 8 if case == "mel" else None
    u = stft(x, 64, 16)
    values = u.abs() if mel is None else mel.T @ u.abs()
    values = values + values.roll(2, 1) + values.roll(3, 2) if case == "blurred" else values
    given = {"lengths": torch.tensor([640, 300]), "mixture": x.sum(0), "phase": u.angle() + 0.3}

    def results(device):
        layer = SpectrogramToWaveform(
            64, 2, hop_length=16, power=1, mel=mel, learn=True, gradient=gradient
        ).to(device)
        inputs = values.to(device, copy=True).requires_grad_()
        found = layer(inputs, **({case: given[case].to(device)} if case in given else {}))
        return found, *torch.autograd.grad(found.pow(3).sum(), [inputs, layer.adjustments])

    found = results(device)
    assert all(t.device.type == device.type for t in found)
    assert_close([t.cpu() for t in found], list(results("cpu")), rtol=1e-5, atol=1e-5)


def test_single_precision_under_autocast_with_a_board(device, tmp_path):
    magnitude, layer = (
        stft(voice(2560)).abs(),
        SpectrogramToWaveform(256, 8, hop_length=64, power=1),
    )
    with torch.autocast(device.type, torch.bfloat16):
        board = TensorBoard(tmp_path, truth=voice(2560))
        found = layer.to(device)(magnitude.to(device), callback=board)
    assert convergence(found.cpu(), magnitude) < -28


def test_from_a_given_start_it_never_waits(device, never_waiting):
    x = voice(640)
    values, x = stft(x, 64, 16).abs().to(device).requires_grad_(), x.to(device)
    layer = SpectrogramToWaveform(64, 2, hop_length=16, power=1, check=False).to(device)
    with never_waiting():
        layer(values, x0=x).sum().backward()
