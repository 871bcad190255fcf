"""Ramps, shifts and ring correlation, against pictures in which they are planted."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpr as pr
from torchpr.experiment.results import unwrapped
from torchpr.metrics.resolution import faded, phase_ramp, register

ROWS, COLUMNS = torch.arange(96.0)[:, None], torch.arange(81.0)
DOWN, ACROSS = torch.fft.fftfreq(96)[:, None], torch.fft.fftfreq(81)


def detail(limit):
    """Unit white noise with nothing above `limit` cycles a pixel."""
    spectrum = torch.randn(96, 81, dtype=torch.complex64) * (DOWN.hypot(ACROSS) < limit)
    return torch.fft.ifft2(spectrum, norm="ortho")


def moved(x, down, across):
    ramp = torch.exp(-2j * math.pi * (down * DOWN + across * ACROSS))
    return torch.fft.ifft2(torch.fft.fft2(x) * ramp)


@given(st.floats(-0.45, 0.45), st.floats(-0.45, 0.45))
def test_a_ramp_is_found_however_often_it_wraps(down, across):
    x = (1 + torch.rand(96, 81)) * torch.exp(2j * math.pi * (down * ROWS + across * COLUMNS))
    assert phase_ramp(x).tolist() == pytest.approx([down, across], abs=1e-5)


def test_a_shift_a_ramp_and_a_factor_are_undone():
    x, weight = 1 + detail(0.2), faded(torch.ones(96, 81))
    other = 3j * moved(x, 2.3, -4.6) * torch.exp(0.21j * ROWS - 0.4j * COLUMNS)
    assert (weight * (register(other, x, weight) - x)).norm() < 0.01 * (weight * x).norm()


@pytest.mark.parametrize("limit", [0.15, 0.3])
def test_the_resolution_is_where_the_common_detail_ends(limit):
    x = 5 + detail(limit)
    first, second = x + 0.3 * detail(1), moved(x, 1.5, 0.4) + 0.3 * detail(1)
    rings = pr.fourier_ring_correlation(first, second * torch.exp(0.1j * ROWS), pixel=2e-9)
    assert rings.crossed
    assert rings.resolution == pytest.approx(2e-9 / (2 * limit), rel=0.12)
    inside = rings.correlation[rings.frequency * 2e-9 < 0.8 * limit]
    assert inside.mean() == pytest.approx(1 / (1 + 0.3**2), abs=0.03)


def test_a_shared_outline_is_no_evidence_of_detail():
    disc = (ROWS - 48).hypot(COLUMNS - 40) < 35
    halves = [torch.where(disc, 5 + 0.1 * detail(1), 0) for _ in range(2)]
    assert pr.fourier_ring_correlation(*halves, region=disc).resolution > 5
    with pytest.raises(ValueError, match="one shape"):
        pr.fourier_ring_correlation(halves[0], halves[1][1:])


def test_unwrapping_restores_a_deep_phase_and_ignores_the_dark():
    radius = (ROWS - 48).hypot(COLUMNS - 40).numpy()
    deep, lit = 20 * np.exp(-((radius / 12) ** 2)), radius < 35
    found = unwrapped(np.where(lit, np.angle(np.exp(1j * deep)), np.nan), lit)
    np.testing.assert_allclose(found[lit], deep[lit], atol=1e-4)
