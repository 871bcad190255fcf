"""The phase retrieval transfer function, against phases with a known spread."""

import math

import pytest
import torch

import torchpr as pr


def starts(count, spread):
    """Phases that scatter by `spread` times the frequency, so |⟨exp(iφ)⟩| is a Gaussian."""
    frequency = torch.fft.fftfreq(128)
    noise = torch.randn(count, 128, 128, generator=torch.Generator().manual_seed(0))
    return torch.fft.ifft2(torch.exp(1j * spread * frequency.hypot(frequency[:, None]) * noise))


@pytest.mark.parametrize("count", [3, 16])
def test_follows_the_spread_of_the_phases_with_any_number_of_starts(count):
    curve = pr.phase_retrieval_transfer(starts(count, 5.0), voxel=2.0)
    expected = torch.exp(-0.5 * (5.0 * 2.0 * curve.frequency) ** 2)
    assert (curve.transfer - expected)[expected > 0.3].square().mean().sqrt() < 0.05
    assert curve.crossed and curve.resolution == pytest.approx(5.0 / math.sqrt(2), rel=0.15)


def test_turning_the_voxel_changes_nothing():
    turned = 2 * torch.tensor([[0.6, -0.8], [0.8, 0.6]])
    ours, plain = (pr.phase_retrieval_transfer(starts(4, 5.0), voxel=v) for v in (turned, 2.0))
    assert ours.resolution == pytest.approx(plain.resolution, rel=1e-3)


def test_needs_two_starts():
    with pytest.raises(ValueError, match="two or more"):
        pr.phase_retrieval_transfer(starts(1, 1.0))
