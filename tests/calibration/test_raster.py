"""The raster's pattern moves from the sample to the probe, and nothing else does."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpr as pr

OPTICS = {"wavelength": 1e-10, "distance": 0.32, "pixel": 1e-4}  # a pixel of 10 nm
LINE = torch.fft.fftfreq(32)
RADIUS = torch.hypot(LINE[:, None], LINE)
PROBE = torch.fft.fftshift(torch.fft.ifft2((RADIUS < 0.15) * torch.exp(120j * RADIUS**2)))


def scene(steps, *, wrong=0.1 + 0.05j, own=0.0, jitter=0.0):
    """A true sample, and the instrument and sample of a fit that has picked up a pattern."""
    generator = torch.Generator().manual_seed(0)
    positions = torch.cartesian_prod(*[torch.arange(12.0)] * 2) @ steps
    positions += jitter * torch.randn(positions.shape, generator=generator)
    positions -= positions.amin(0)
    first, second = steps.inverse().T

    def wave(shape, k, origin=0):
        places = torch.cartesian_prod(*map(torch.arange, shape)).view(*shape, 2) - origin
        return torch.cos(2 * math.pi * (places.float() @ k) + 1)

    op = pr.Ptychography(
        PROBE / torch.exp(wrong * wave((32, 32), first)), 1e-8 * positions, **OPTICS, learn="probe"
    )
    phase = 0.1 * torch.randn(op.signal_shape, generator=generator)
    truth = torch.exp(1j * (phase + own * wave(op.signal_shape, second)))
    return op, truth * torch.exp(wrong * wave(op.signal_shape, first, positions[0])), truth


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(5, 7), st.floats(5, 7), st.floats(0, math.pi))
def test_the_pattern_of_any_raster_goes_and_the_frames_stay(down, across, angle):
    cos, sin = math.cos(angle), math.sin(angle)
    op, x, truth = scene(torch.tensor([[down * cos, down * sin], [-across * sin, across * cos]]))
    before = op(x).detach().sqrt()
    found = pr.remove_raster(op, x)
    assert (found - truth).norm() < 0.2 * (x - truth).norm()
    assert (op(found).sqrt() - before).norm() < 0.01 * before.norm()


def test_a_reflection_on_the_reciprocal_lattice_is_kept():
    op, x, truth = scene(5 * torch.eye(2), own=0.3)
    assert (pr.remove_raster(op, x) - truth).norm() < 0.3 * (x - truth).norm()


def test_a_pure_phase_object_stays_one():
    op, x, truth = scene(5 * torch.eye(2), wrong=0.1j)
    found = pr.remove_raster(op, x)
    torch.testing.assert_close(found.abs(), truth.abs())
    assert (found - truth).norm() < 0.2 * (x - truth).norm()


@pytest.mark.parametrize("steps", [5 * torch.eye(2), torch.tensor([[1e-3, 6], [0, 0.5]])])
def test_an_irregular_scan_or_a_line_is_left_alone(steps):
    op, x, _ = scene(steps, jitter=2.0 * bool(steps[0, 1] == 0))
    assert torch.equal(pr.remove_raster(op, x), x)


def test_other_input_is_refused():
    op, x, _ = scene(5 * torch.eye(2))
    with pytest.raises(ValueError, match="one complex signal"):
        pr.remove_raster(op, x[None])
    with pytest.raises(TypeError, match="must be a Ptychography"):
        pr.remove_raster(pr.CodedDiffraction.random((8, 8)), x)
