"""The optical models against closed-form optics, and their derivatives in physical parameters."""

import copy
import math

import numpy as np
import optics_cases as cases
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from optics_cases import axis, gaussian_beam
from scipy import optimize, special
from torch.testing import assert_close

import torchpr as pr

DOUBLE = torch.float64


@pytest.mark.parametrize(("method", "tolerance"), [("fresnel", 1e-9), ("angular_spectrum", 1e-4)])
def test_a_gaussian_beam_spreads_with_its_curvature_and_gouy_phase(method, tolerance):
    y, x, distances = axis(96, 4e-6), axis(127, 3e-6), [-1e-3, 0.0, 2.5e-3]
    geometry = {"wavelength": 633e-9, "pixel": (4e-6, 3e-6), "distance": distances}
    op = pr.Propagation((96, 127), **geometry, method=method, dtype=DOUBLE)
    expected = torch.stack([gaussian_beam(y, x, 20e-6, 633e-9, z) for z in distances])
    assert_close(op.field(expected[1]), expected, atol=tolerance, rtol=0)


def test_a_slit_gives_the_fresnel_integrals():
    wavelength, z, pixel = 500e-9, 4e-3, 0.5e-6
    op = pr.Propagation(
        (1, 16384), wavelength=wavelength, pixel=pixel, distance=z, method="fresnel", dtype=DOUBLE
    )
    x, half = axis(16384, pixel), 200.5 * pixel
    field = op.field((x.abs() < half)[None] + 0j * x)[0, 0]
    (s1, c1), (s2, c2) = (
        special.fresnel(math.sqrt(2 / (wavelength * z)) * (edge - x.numpy()))
        for edge in (-half, half)
    )
    expected = torch.from_numpy((c2 - c1 + 1j * (s2 - s1)) / np.sqrt(2j))
    near = x.abs() < 3 * half
    assert_close(field[near], expected[near], atol=2e-3, rtol=0)


def test_a_steep_plane_wave_is_exact_and_an_evanescent_one_is_dropped():
    op = pr.Propagation((1, 16), wavelength=1e-6, pixel=0.25e-6, distance=3.3e-6, dtype=DOUBLE)
    steep, evanescent = (torch.exp(2j * math.pi * k * axis(16, 1 / 16))[None] for k in (3, 5))
    gained = np.exp(2j * math.pi * 3.3 * (math.sqrt(1 - 0.75**2) - 1))
    assert_close(op.field(steep + evanescent)[0], gained * steep)
    assert_close(op.gram().prepare(steep.dtype, 2).solve(steep + evanescent), steep)


def test_a_margin_keeps_light_from_wrapping_round():
    geometry = {"wavelength": 633e-9, "pixel": 4e-6, "distance": 4e-3, "method": "fresnel"}
    op = pr.Propagation((24, 24), **geometry, margin=52, dtype=DOUBLE)
    beam = gaussian_beam(axis(128, 4e-6), axis(128, 4e-6), 20e-6, 633e-9, 0)
    expected = gaussian_beam(axis(24, 4e-6), axis(24, 4e-6), 20e-6, 633e-9, 4e-3)
    assert_close(op.field(beam)[0], expected)
    assert pr.dot_test(op) < 1e-12


def test_near_field_ptychography_sees_a_gaussian_aperture_at_its_fractional_position():
    """A Gaussian probe through an off-centre Gaussian aperture is another Gaussian beam."""
    pixel, waist, corners = 1e-7, 6e-7, torch.tensor([[3.3, 7.8], [8.5, 1.25]], dtype=DOUBLE)
    frame, canvas = axis(64, pixel), axis(74, pixel)
    probe = gaussian_beam(frame, frame, waist, 1e-10, 0)
    geometry = {"wavelength": 1e-10, "distance": 4e-3, "pixel": pixel, "shape": (74, 74)}
    op = pr.Ptychography(probe, corners * pixel, **geometry, regime="near")
    fields = op.field(gaussian_beam(canvas, canvas, waist, 1e-10, 0))
    for field, (dy, dx) in zip(fields, (5 - corners) * pixel, strict=True):
        beam = gaussian_beam(frame - dy / 2, frame - dx / 2, waist / math.sqrt(2), 1e-10, 4e-3)
        assert_close(field, beam * torch.exp(-(dy**2 + dx**2) / (2 * waist**2)), atol=1e-6, rtol=0)


def test_far_field_ptychography_gives_the_fraunhofer_pattern_on_the_detector():
    wavelength, z, detector, waist = 1e-10, 2.0, 50e-6, 3e-7
    pixel = wavelength * z / (64 * detector)
    probe = gaussian_beam(axis(64, pixel), axis(64, pixel), waist, wavelength, 0)
    geometry = {"wavelength": wavelength, "distance": z, "pixel": detector, "centered": True}
    op = pr.Ptychography(probe, [[2.3 * pixel, 0.0]], **geometry)
    assert op.signal_pixel()[0].item() == pytest.approx(pixel)
    f = axis(64, detector) / (wavelength * z)
    envelope = torch.exp(-((math.pi * waist) ** 2) * (f[:, None] ** 2 + f**2))
    ramp = torch.exp(
        -2j * math.pi * pixel * (32.3 * f[:, None] + 32 * f)
    )  # from the window's corner
    expected = math.pi * waist**2 / (64 * pixel**2) * envelope * ramp
    assert_close(op.field(torch.ones(66, 64, dtype=probe.dtype))[0], expected)


@pytest.mark.parametrize("make", [cases.far_field, cases.near_field])
def test_the_probe_from_frames_explains_an_empty_sample(make):
    op = make(DOUBLE)
    geometry = {name: getattr(op, name)() for name in ("wavelength", "distance", "pixel")}
    geometry |= {"regime": op.regime, "centered": op.centered}
    b = (1 + torch.rand(op.measurement_shape[1:], dtype=DOUBLE)).expand(2, -1, -1).clone()
    expected, valid = b.clone(), torch.ones_like(b, dtype=torch.bool)
    b[0, 2, 3], valid[0, 2, 3] = 1e9, False
    started = pr.Ptychography.from_frames(b, [[0, 0], [1e-7, 2e-7]], valid=valid, **geometry)
    assert_close(started(started.guess(b)), expected)
    assert [name for name, _ in started.named_parameters()] == ["probe.values"]


def test_a_microscope_passes_the_grating_orders_that_an_led_brings_into_its_aperture():
    wavelength, pixel, n, defocus = 500e-9, 1e-6, 32, 7e-6
    step = wavelength / (n * pixel)  # sin θ of one frequency step
    leds = [[0.0, 0.0], [0.0, 0.1 * math.tan(math.asin(8 * step))]]
    geometry = {"height": 0.1, "wavelength": wavelength, "pixel": pixel, "na": 6 * step}
    op = pr.FourierPtychography(
        (n, n), leds, **geometry, defocus=defocus, gains=[1, 3], dtype=DOUBLE
    )

    def wave(cycles, size):
        turns = cycles * torch.arange(size, dtype=DOUBLE) / size
        return torch.exp(2j * math.pi * turns).expand(size, size)

    size = op.signal_shape[0]
    bright, dark = op.field(1 + 0.3 * wave(12, size) + 0.2 * wave(-12, size))
    assert_close(bright, wave(0, n))
    lag = np.exp(2j * math.pi * defocus / wavelength * (math.sqrt(1 - (4 * step) ** 2) - 1))
    assert_close(dark, 3 * 0.3 * lag * wave(4, n))


def test_a_fractional_led_position_moves_the_pupil():
    ramp = (10 + axis(16, 1.0)).expand(16, 16)
    geometry = {"height": 0.1, "wavelength": 500e-9, "pixel": 1e-6, "na": 0.2}
    op = pr.FourierPtychography((16, 16), [[1e-3, 4e-3], [0, -8e-3]], **geometry, pupil=ramp)
    amplitudes = op(torch.ones(op.signal_shape))[:, 0, 0].sqrt()
    assert_close(amplitudes, 10 - op.shifts()[:, 1])  # the direct beam crosses the pupil at −shift


def test_the_slide_bends_the_light_by_snells_law():
    geometry = {"height": 0.02, "wavelength": 500e-9, "pixel": 1e-6, "na": 0.1}
    slide = {"slide_thickness": 2e-3, "slide_index": 1.52}
    op = pr.FourierPtychography((8, 8), [[9e-3, 12e-3]], **geometry, **slide, dtype=DOUBLE)

    def miss(sine):
        return 0.02 * math.tan(math.asin(sine)) + 2e-3 * math.tan(math.asin(sine / 1.52)) - 15e-3

    sine = optimize.brentq(miss, 0, 0.9)
    assert op.shifts()[0].tolist() == pytest.approx([0.6 * 16 * sine, 0.8 * 16 * sine])


def test_led_orders():
    grid = pr.FourierPtychography.led_grid
    assert grid((2, 2), 2.0, offset=(1, 1)).tolist() == [[0, 0], [0, 2], [2, 0], [2, 2]]
    assert grid((2, 2), 2.0, order="serpentine").tolist() == [[-1, -1], [-1, 1], [1, 1], [1, -1]]
    spiral = grid((9, 9), 1.0, order="spiral")
    assert spiral[:4].tolist() == [[0, 0], [0, 1], [1, 1], [1, 0]]
    assert (spiral.diff(dim=0).abs().sum(1) == 1).all()


def test_the_blood_smears_geometry_follows_from_its_instrument(data):
    known = np.load(data("measured/bloodsmear_green_geometry.npz"))
    leds = pr.FourierPtychography.led_grid((15, 15), 4e-3, order="spiral", offset=(0.35e-3, 0))
    geometry = {"height": 90.88e-3, "wavelength": 532e-9, "pixel": 1.845e-6, "na": 0.1}
    op = pr.FourierPtychography(
        (128, 128), leds, **geometry, defocus=10e-6, slide_thickness=1e-3, slide_index=1.52
    )
    assert op.signal_shape == (384, 384)
    np.testing.assert_allclose(op.shifts(), known["shift_rowcol_float"], atol=0.01)
    inside = (op.transfer().abs() > 0.999).numpy()
    np.testing.assert_allclose(op.transfer()[inside], known["pupil"][inside], atol=2e-3)


def test_oversampled_fourier_of_a_slit_is_the_dirichlet_kernel():
    op = pr.OversampledFourier(torch.arange(8) < 5, (32,), dtype=DOUBLE)
    k = torch.arange(1, 32, dtype=DOUBLE) * math.pi / 32
    expected = torch.exp(-4j * k) * torch.sin(5 * k) / torch.sin(k) / math.sqrt(32)
    assert_close(op.field(torch.ones(8, dtype=torch.complex128))[1:], expected)


LEARNABLE = {
    cases.propagation: ["wavelength", "pixel", "distance"],
    cases.cone_beam: ["distance", "medium_index", "source_distance"],
    cases.point_spread: ["wavelength", "na", "pixel", "defocus", "medium_index", "center", "gains"],
    cases.far_field: ["probe", "positions", "wavelength", "pixel", "distance"],
    cases.near_field: ["probe", "positions", "wavelength", "pixel", "distance"],
    cases.fourier_ptychography: [
        *("leds", "height", "wavelength", "pixel", "na", "defocus", "pupil", "gains"),
        *("slide_thickness", "slide_index"),
    ],
}


@pytest.mark.parametrize(("make", "name"), [(m, n) for m, ns in LEARNABLE.items() for n in ns])
def test_every_physical_parameter_has_the_gradient_of_finite_differences(make, name):
    slide = {"slide_thickness": 5e-3} if make is cases.fourier_ptychography else {}
    op = make(DOUBLE, learn=name, **slide)
    ((key, value),) = op.named_parameters()
    x, direction = cases.speckle(op.signal_shape), value.detach() * torch.randn_like(value)

    def intensities(t):
        return torch.func.functional_call(op, {key: value + t * direction}, x).flatten()[::37]

    zero = torch.zeros((), dtype=DOUBLE, requires_grad=True)
    assert torch.autograd.gradcheck(intensities, zero, eps=1e-7)
    assert torch.autograd.grad(intensities(zero)[1], zero)[0] != 0


def test_a_tensor_with_a_graph_keeps_it():
    z = torch.tensor(1e-5, requires_grad=True)
    op = cases.propagation(None, distance=[z, 2 * z])
    op(cases.speckle((8, 9))).square().sum().backward()
    assert z.grad != 0


@pytest.mark.parametrize("name", cases.OPTICS)
def test_adjoint_and_gram(name):
    op = cases.OPTICS[name](DOUBLE)
    x = cases.speckle(op.signal_shape)
    assert pr.dot_test(op) < 1e-12
    seen = op.gram().prepare(x.dtype, 2).solve(op.adjoint(op.field(x)))
    if name not in cases.BOUNDED:
        assert_close(op.field(seen), op.field(x))
    assert op.guess(op(x).expand(2, 3, *op.measurement_shape)).shape == (2, 3, *x.shape)
    on_meta = copy.deepcopy(op).to("meta")
    assert on_meta.guess(on_meta(x.to("meta"))).is_meta


@torch.no_grad()
def test_reused_parts_never_go_stale():
    op, x = cases.propagation(DOUBLE, distance=1e-5, learn="distance"), cases.speckle((8, 9))
    op.distance.values.data *= 3
    assert_close(op(x), cases.propagation(DOUBLE, distance=3e-5)(x))
    assert op.float()(x.to(torch.complex64)).dtype == torch.float32


@given(st.integers(1, 9), st.integers(1, 9), st.floats(-1e-3, 1e-3), st.floats(-1e-3, 1e-3))
def test_two_propagations_make_one(rows, columns, first, second):
    def go(x, z):
        op = pr.Propagation(x.shape, wavelength=5e-7, pixel=1e-6, distance=z, dtype=DOUBLE)
        return op.field(x)[0]

    x = cases.speckle((rows, columns))
    assert_close(go(go(x, first), second), go(x, first + second))


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (cases.propagation, {"wavelength": 532}, "in metres"),
        (cases.propagation, {"pixel": -1e-6}, "pixel must be positive"),
        (cases.propagation, {"distance": []}, "distance must be a number or of shape"),
        (cases.propagation, {"distance": math.nan}, "NaN"),
        (cases.propagation, {"learn": "focus"}, "'distance', not 'focus'"),
        (cases.far_field, {"shape": (9, 9)}, r"need a signal of \[11, 11\]"),
        (cases.near_field, {"pixel": 1e-13}, "Check positions. They are in metres"),
        (cases.near_field, {"centered": True}, "far field"),
        (cases.fourier_ptychography, {"pixel": 6.5e-6}, "magnification"),
        (cases.fourier_ptychography, {"upsampling": 1}, "at least 2"),
        (cases.fourier_ptychography, {"gains": [1, 1]}, r"gains must be of shape \(25,\)"),
    ],
)
def test_a_wrong_value_is_named(make, options, message):
    with pytest.raises(ValueError, match=message):
        make(DOUBLE, **options)


def test_a_support_must_be_oversampled():
    with pytest.raises(ValueError, match="at most half"):
        pr.OversampledFourier(torch.ones(8, 8), (10, 10))
