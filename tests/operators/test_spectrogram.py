"""The spectrogram as an operator: its values, its adjoint, its start, and the solvers on it."""

import pytest
import torch
from cases import SOLVERS, randn
from hypothesis import given, settings
from hypothesis import strategies as st
from sounds import convergence, stft, voice
from torch.testing import assert_close

import torchpr as pr
from torchpr import parts
from torchpr.audio import integrate_phase, phase_differences

MODES = ["reflect", "constant", "replicate", "circular"]
WINDOWS = [torch.hann_window, torch.hamming_window, torch.blackman_window, torch.ones]


@st.composite
def framings(draw):
    n_fft = draw(st.integers(4, 33))
    return {
        "n_fft": n_fft,
        "win_length": draw(st.none() | st.integers(3, n_fft)),
        "hop_length": draw(st.none() | st.integers(1, n_fft + 3)),
        "pad": draw(st.sampled_from([0, 0, 5])),
        "window_fn": draw(st.sampled_from(WINDOWS)),
        "normalized": draw(st.sampled_from([False, True, "window", "frame_length"])),
        "center": draw(st.booleans()),
        "pad_mode": draw(st.sampled_from(MODES)),
        "onesided": draw(st.booleans()),
    }


@settings(max_examples=80, deadline=None, derandomize=True)
@given(framings(), st.integers(33, 70))
def test_it_is_torchaudios_spectrogram_with_an_exact_adjoint(framing, length):
    theirs = pytest.importorskip("torchaudio.transforms").Spectrogram(**framing).double()
    op, x = pr.Spectrogram(length, **framing).double(), randn(2, 1, length, dtype=torch.float64)
    assert_close(op(x), theirs(x))
    assert_close(op(x + 0j), op(x))
    assert pr.dot_test(op) < 1e-12


@pytest.mark.parametrize("onesided", [True, False])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("n_fft", [16, 15])
def test_synthesis_is_the_least_squares_inverse(n_fft, mode, onesided):
    op = pr.Spectrogram(50, n_fft, hop_length=3, pad_mode=mode, onesided=onesided).double()
    eye = torch.eye(50, dtype=torch.float64)
    matrix = stft(eye, n_fft, 3, pad_mode=mode, onesided=False)
    u = randn(*matrix.shape[1:])
    u = u + u[-torch.arange(n_fft)].conj()  # mirrored, but the spectrogram of no signal
    best = torch.linalg.lstsq(matrix.flatten(1).T, u.reshape(-1, 1)).solution[:, 0]
    assert_close(op.synthesize(u[: op.measurement_shape[0]]) + 0j, best)


def test_a_chain_of_its_parts_is_solved_in_the_same_way():
    op, x = pr.Spectrogram(2000, 128, hop_length=32), voice(2000)
    window = parts.Multiply(torch.hann_window(128) * 128**0.5)
    framing = parts.Extend(64), parts.Frames(128, hop=32), window, parts.Spectra()
    chain, start = pr.Chain(2000, *framing, structured=True), op.guess(op(x))
    assert_close(*(pr.AlternatingGradient(each, 3)(op(x), start) for each in (chain, op)))


def test_mel_bands_of_power_are_a_detector():
    bands = pytest.importorskip("torchaudio.functional").melscale_fbanks(65, 0, 4000, 36, 8000)
    inner, x = pr.Spectrogram(2000, 128, hop_length=32), voice(2000)
    op = pr.Chain(2000, inner, detector=parts.Mix(bands.T))
    assert_close(op(x), bands.T @ inner(x), atol=1e-3, rtol=1e-4)
    found = pr.AlternatingGradient(op, 60)(op(x))
    assert not found.is_complex()
    assert pr.losses.measurement(op, found, op(x)) < 1e-2


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_fits_a_sound(name):
    op, x = pr.Spectrogram(1000, 64, hop_length=8), voice(1000)
    solver, near = SOLVERS[name](op, 60), x + 0.3 * voice(1000, 1)
    assert pr.relative_error(solver(op(x), near), x) < 0.7 * pr.relative_error(near, x)
    assert convergence(solver(op(x)), op(x).sqrt(), 64, 8) < -8  # the convex ones gain nothing


@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint", "implicit"])
def test_the_gradient_reaches_a_learned_window(gradient):
    x, window = 1 + randn(20, dtype=torch.float64), torch.hamming_window(10, dtype=torch.float64)
    b = pr.Spectrogram(20, 12, hop_length=2, window=window)(x) * (1 + 0.01 * randn(7, 11).real)
    layer = pr.AlternatingGradient(None, 300 if gradient == "implicit" else 3, gradient=gradient)

    def solve(window):
        return layer(b, x, op=pr.Spectrogram(20, 12, hop_length=2, window=window))

    assert torch.autograd.gradcheck(solve, window.requires_grad_(), fast_mode=True)
    (learned,) = pr.Spectrogram(20, 12, learn=True).parameters()
    assert_close(learned.data, torch.hann_window(12))


@pytest.mark.parametrize(
    "window",
    [
        torch.hann_window(256),
        torch.hamming_window(256),
        torch.blackman_window(256),
        torch.kaiser_window(256),
        torch.bartlett_window(256),
        torch.hann_window(256).sqrt(),
        torch.hann_window(150),
        torch.cat([torch.hann_window(340)[:170], torch.hann_window(172)[86:]]),
    ],
)
@pytest.mark.parametrize("onesided", [True, False])
def test_the_start_is_close_for_any_window(window, onesided):
    op = pr.Spectrogram(6000, 256, hop_length=32, window=window, onesided=onesided)
    b = op(voice())
    assert convergence(op.guess(b).real, b.sqrt(), 256, 32, window, onesided=onesided) < -24


def test_the_start_is_the_same_in_a_batch_and_without_waits():
    magnitude = stft(torch.stack([voice(2000), torch.zeros(2000), 1e-9 * voice(2000, 1)])).abs()
    differences = phase_differences(magnitude, torch.hann_window(256), 64)
    phase = integrate_phase(magnitude, *differences)
    assert_close(integrate_phase(magnitude, *differences, waits=False), phase)
    assert_close(integrate_phase(magnitude[2], *(t[2] for t in differences)), phase[2])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 30), st.integers(1, 30), st.booleans())
def test_true_differences_give_the_true_phase(bins, frames, flat):
    phase, magnitude = 3 * randn(2, bins, frames, dtype=torch.float64)
    magnitude = torch.ones_like(phase) if flat else 1 + magnitude.sigmoid()
    turn = integrate_phase(magnitude, phase.diff(), phase.diff(dim=0)) - phase
    assert (turn - turn[0, 0]).cos().min() > 1 - 1e-9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"length": 100}, "too few to extend"),
        ({"length": 100, "center": False}, "do not fill one frame"),
        ({"win_length": 500}, "does not fit n_fft"),
        ({"window": torch.ones(2, 400)}, "one axis"),
        ({"pad_mode": "edge"}, "padding mode must be one of"),
        ({"normalized": "ortho"}, "normalized must be one of"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        pr.Spectrogram(**{"length": 1000} | arguments)


def test_unseen_samples_are_refused_by_a_solver():
    op = pr.Spectrogram(1000, 64, hop_length=64)
    with pytest.raises(ValueError, match="1 in every 64 samples unseen"):
        pr.AlternatingGradient(op, check=False)(op(voice(1000)))


def test_the_layer_steps_on_frames_that_are_not_centred():
    """Then no part comes before the kernel's pass."""
    op = pr.Spectrogram(144, n_fft=16, hop_length=4, center=False, window_fn=torch.hamming_window)
    x = torch.randn(2, 144, generator=torch.Generator().manual_seed(0))
    found = pr.AlternatingGradient(op, 100)(op(x), x + 0.02 * x.flip(-1))
    assert pr.relative_error(found, x).max() < 2e-3


def test_a_solver_refuses_decibels_unless_they_are_left_out():
    op = pr.Spectrogram(2000, 256, hop_length=64)
    solver, b = pr.AlternatingGradient(op, steps=1), op(voice(2000))
    with pytest.raises(ValueError, match="decibels"):
        solver(10 * b.clamp_min(1e-10).log10())
    valid = torch.arange(b.shape[-1]) != 5
    assert_close(solver(b.where(valid, -b.max()), valid=valid), solver(b, valid=valid))


def test_frequencies_are_not_taken_for_the_frames_of_a_scan():
    op = pr.Spectrogram(2000, 256, hop_length=64)
    with pytest.raises(ValueError, match="first axis"):
        op.subset(torch.arange(3))
    with pytest.raises(ValueError, match="frequencies along its first axis"):
        pr.MinibatchPIE(op)(op(voice(2000)))


@pytest.mark.parametrize("window", ["hann", torch.hann_window(256)], ids=["name", "tensor"])
def test_window_fn_is_a_function(window):
    with pytest.raises(TypeError, match="window_fn must be a function"):
        pr.Spectrogram(2000, 256, window_fn=window)
