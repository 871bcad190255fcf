"""What keeps the start quick, and a long sound linear in time: the C integration, and blocks."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sounds import convergence, stft, voice
from torch.testing import assert_close

import torchpr as pr
from torchpr import kernels
from torchpr.audio import integrate_phase, phase_differences
from torchpr.kernels import library, native_phases
from torchpr.operators import phase_integration
from torchpr.parts.frames import Extension, Overlapping

native = pytest.mark.skipif(library.library().code is None, reason="the kernel is not built")


@native
def test_the_kernel_integrates_as_its_twin_does():
    magnitude = stft(torch.stack([voice(), torch.zeros(6000), torch.randn(6000)])).abs()
    given = magnitude, *phase_differences(magnitude, torch.hann_window(256), 64)
    assert native_phases.serves(*given)
    twin = integrate_phase(magnitude.clone().requires_grad_(), *given[1:])
    assert twin.requires_grad and (integrate_phase(*given) - twin).cos().min() > 1 - 1e-5


@native
@given(st.integers(1, 30), st.integers(1, 30), st.booleans())
def test_the_kernel_finds_the_true_phase(bins, frames, flat):
    phase, magnitude = 3 * torch.randn(2, 3, bins, frames)
    magnitude = torch.ones_like(phase) if flat else 1 + magnitude.sigmoid()
    turn = integrate_phase(magnitude, phase.diff(), phase.diff(dim=1)) - phase
    assert (turn - turn[:, :1, :1]).cos().min() > 1 - 1e-5


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -1.0])
def test_a_spoilt_item_leaves_the_others_alone(value):
    magnitude = torch.rand(2, 20, 30)
    differences = torch.randn(2, 20, 29), torch.randn(2, 19, 30)
    clean = integrate_phase(magnitude, *differences)
    magnitude[0, 5:9, 7], differences[0][0, 3] = value, value
    assert torch.equal(integrate_phase(magnitude, *differences)[1], clean[1])


@pytest.mark.parametrize("frames", [31, 47, 93])  # of 94: one frame is left over, or none
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_blocks_join_without_a_seam(monkeypatch, frames, dtype):
    op = pr.Spectrogram(6000, 256, hop_length=64)
    b = op(torch.stack([voice(6000, 0, dtype), voice(6000, 1, dtype)]))
    whole = convergence(op.guess(b), b.sqrt())
    monkeypatch.setattr(phase_integration, "_BLOCK", 129 * frames)
    assert (convergence(op.guess(b), b.sqrt()) < whole + 1).all()


@pytest.mark.parametrize("framing", [{}, {"center": False}, {"pad": 5, "pad_mode": "circular"}])
def test_synthesis_in_blocks_inverts_the_transform(monkeypatch, framing):
    monkeypatch.setattr(phase_integration, "_BLOCK", 1)
    op = pr.Spectrogram(403, 15, hop_length=4, normalized=True, **framing).double()
    magnitude, phase = torch.rand(2, 2, *op.measurement_shape, dtype=torch.float64)
    found = op._from_polar(magnitude.requires_grad_(), phase)
    wanted = op.synthesize(torch.polar(magnitude, phase))
    assert_close(found, wanted)
    assert_close(*(torch.autograd.grad(x.square().sum(), magnitude) for x in (found, wanted)))


@given(st.integers(1, 9), st.integers(1, 11), st.integers(0, 60))
def test_one_weight_for_all_frames_is_added_up(size, hop, more):
    weight, count, wanted = torch.rand(size), 1 + more // hop, torch.zeros(size + more)
    for frame in range(count):
        wanted[frame * hop : frame * hop + size] += weight
    assert_close(Overlapping((size + more,), (count, size), hop).pull_back(weight), wanted)


def test_long_signals_are_extended_and_summed_as_short_ones_are():
    x, y = torch.randn(2, 1, 2**20 + 1)
    assert_close(kernels.combine((1.5, x), (-2, y, x[0])), 1.5 * x - 2 * x * y)
    extension = Extension((2**20 + 1,), (2**20 + 7,), 3, "reflect")
    wide = torch.nn.functional.pad(x.requires_grad_(), (3, 3), "reflect")
    assert torch.equal(extension.apply(x.detach()), wide)
    assert_close(extension.adjoint(wide.detach()), torch.autograd.grad(wide, x, wide)[0])
