"""The point-spread model against closed forms and prysm, and the fit of a wavefront."""

import math
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from optics_cases import point_spread
from scipy import integrate, special
from torch.testing import assert_close

import torchpr as pr

DOUBLE = torch.float64
OPTICS = {"wavelength": 600e-9, "na": 0.5, "pixel": 300e-9, "defocus": [-4e-6, 0.0, 4e-6]}
ORDERS = torch.tensor([n for n, _ in pr.zernike.indices(4)])


def microscope(size=32, dtype=torch.float32, **options):
    return pr.PointSpread((size, size), **OPTICS | options, dtype=dtype)


def aberrations(items, rms, dtype=torch.float32):
    c = torch.randn(items, 15, dtype=dtype) * (ORDERS > 1) / ORDERS.clamp_min(1)
    return rms * c / c.norm(dim=1, keepdim=True)


@pytest.fixture
def prysm(monkeypatch):
    """It imports pkg_resources, which setuptools has dropped, only to learn its own version."""
    version = SimpleNamespace(get_distribution=lambda _: SimpleNamespace(version=""))
    monkeypatch.setitem(sys.modules, "pkg_resources", version)
    pytest.importorskip("prysm.polynomials")
    pytest.importorskip("prysm.propagation")
    return sys.modules["prysm"]


@pytest.mark.parametrize(("pixel", "stop"), [(137e-9, 0.0), (220e-9, 0.4), (710e-9, 0.0)])
def test_the_focus_is_airys_pattern_at_any_sampling(pixel, stop):
    options = {"pixel": pixel, "defocus": 0.0, "center": (9.3, 11.5), "obscuration": stop}
    op = microscope(21, DOUBLE, **options, samples=256)
    v = 2 * math.pi * 0.5 / 600e-9 * pixel * np.hypot(*np.ogrid[-9.3:11:1, -11.5:9:1])
    field = 2 * (special.j1(v) - stop * special.j1(stop * v)) / v
    expected = math.pi * (0.5 * pixel / 600e-9) ** 2 * field**2 / (1 - stop**2)
    np.testing.assert_allclose(op(torch.ones(256, 256))[0], expected, atol=0.01 * expected.max())
    shape = op(torch.ones(256, 256))[0].numpy()
    np.testing.assert_allclose(shape / shape.max(), expected / expected.max(), atol=1e-4)


def test_the_axis_of_a_water_objective_follows_debyes_integral():
    planes = [0.0, 0.3e-6, -0.7e-6, 1.2e-6]
    optics = {"na": 1.2, "medium_index": 1.33, "pixel": 1e-7, "defocus": planes}
    op = microscope(3, DOUBLE, **optics, samples=400)
    axial = op.field(torch.ones(400, 400, dtype=torch.complex128))[:, 1, 1]

    def debye(z):
        def wave(r):
            return (
                2 * r * np.exp(2j * np.pi * z / 600e-9 * (np.sqrt(1.33**2 - 1.44 * r * r) - 1.33))
            )

        return integrate.quad(wave, 0, 1, complex_func=True)[0]

    np.testing.assert_allclose(axial / axial[0], [debye(z) for z in planes], atol=1e-3)


def test_zernike_numberings_and_values_are_prysms(prysm):
    noll, ansi, theirs = pr.zernike.indices(9), pr.zernike.indices(9, "ansi"), prysm.polynomials
    assert noll == [theirs.noll_to_nm(j) for j in range(1, 56)]
    assert ansi == [theirs.ansi_j_to_nm(j) for j in range(55)]
    r, t = np.linspace(0, 1, 20), np.linspace(0, 17, 20)
    y, x = torch.from_numpy(r * np.sin(t)), torch.from_numpy(r * np.cos(t))
    expected = [theirs.zernike_nm(n, m, r, t) for n, m in noll]
    np.testing.assert_allclose(pr.zernike.polynomials(9, y, x), expected, atol=1e-10)


def test_a_telescope_with_a_spider_and_diversity_is_prysms(prysm):
    y, x = np.mgrid[-32:33, -32:33] / 32.5
    r, t = np.hypot(y, x), np.arctan2(y, x)
    aperture = (r < 1) & (r > 0.2) & ((abs(y) > 0.05) | (x < 0))
    c, known = aberrations(1, 0.2, DOUBLE)[0], torch.eye(15, dtype=DOUBLE)[[3, 5]] * 0.4
    optics = {"wavelength": 1.6e-6, "na": 1 / 40, "pixel": 13e-6, "diversity": known}
    op = pr.PointSpread((33, 33), **optics, aperture=aperture)
    for frame, total in zip(op(op.pupil(c)).numpy(), (c + known).numpy(), strict=True):
        terms = [prysm.polynomials.zernike_nm(n, m, r, t) for n, m in pr.zernike.indices(4)]
        nanometres = 1600 * np.tensordot(total, terms, 1)
        pupil = prysm.propagation.Wavefront.from_amp_and_phase(aperture, nanometres, 1.6, 100 / 65)
        image = pupil.focus_fixed_sampling(efl=2000, dx=13, samples=33).intensity.data
        np.testing.assert_allclose(frame / frame.max(), image / image.max(), atol=1e-8)


def test_blur_adds_its_variance_and_keeps_the_light():
    narrow = torch.exp(-8 * torch.linspace(-1, 1, 80, dtype=DOUBLE) ** 2)
    options = {"defocus": 0.0, "aperture": narrow[:, None] * narrow, "gains": [3.0]}
    sharp, soft = (
        microscope(64, DOUBLE, **options, **more)(torch.ones(80, 80))[0]
        for more in ({}, {"blur": 150e-9, "background": 2.0})
    )
    squares = (torch.arange(64) - 32) ** 2
    assert (soft - 2).sum() == pytest.approx(9, rel=1e-5)
    assert ((soft - 2 - sharp) / 9 * squares).sum() == pytest.approx(0.5**2, rel=1e-3)


def test_the_strehl_ratio_is_marechals_for_a_small_aberration():
    op = microscope(dtype=DOUBLE, samples=200)
    found = op.strehl(5 * op.pupil(aberrations(3, 0.03, DOUBLE)))
    assert found.tolist() == pytest.approx([math.exp(-((2 * math.pi * 0.03) ** 2))] * 3, abs=1e-3)


@given(st.integers(1, 12), st.integers(1, 12), st.floats(0.2, 3), st.booleans())
def test_the_gram_is_a_bound_at_any_sampling(rows, columns, pitch, blurred):
    options = {"pixel": pitch * 300e-9, "samples": 19, "blur": 1e-7 if blurred else None}
    op = pr.PointSpread((rows, columns), **OPTICS | options, dtype=DOUBLE)
    x = torch.randn(19, 19, dtype=torch.complex128)
    metric = op.gram().prepare(x.dtype, 2)
    for _ in range(10):
        x = metric.solve(op.adjoint(op.field(x)))
    assert op(x).sum() <= metric.energy(x).item() * (1 + 1e-9)


@pytest.mark.parametrize("options", [{}, {"obscuration": 0.3}, {"background": 2e-3, "blur": 9e-8}])
def test_half_a_wave_is_recovered_from_a_flat_start(options):
    op, truth = microscope(**options), aberrations(3, 0.45)
    fine = microscope(**options, samples=96)
    b = torch.poisson(1e6 * fine(fine.pupil(truth))) / 1e6
    result = pr.ZernikeFit(op, order=4).solve(b, tol=1e-3)
    assert result.converged.all()
    assert (op.coefficients(result.x, 4) - truth).norm(dim=1).max() < 0.01


def test_an_uneven_amplitude_is_fitted_and_a_flat_one_is_a_misfit():
    op, truth = microscope(), aberrations(1, 0.2)[0]
    amplitude = pr.zernike.wavefront(torch.tensor([1, 0.15, 0, -0.25]), op.signal_shape[0])
    b = op(amplitude * op.pupil(truth))
    result = pr.ZernikeFit(op, order=4, amplitude_order=2).solve(b, tol=1e-4)
    assert pr.relative_error(result.x, amplitude * op.pupil(truth), dim=(0, 1)) < 1e-3
    assert pr.ZernikeFit(op, order=4).solve(b, tol=1e-3).status == "misfit"


def test_a_wrong_defocus_does_not_converge():
    b = microscope(defocus=[-4e-6, 0, 7e-6])(torch.ones(40, 40))
    assert not pr.ZernikeFit(microscope(), order=4).solve(b, tol=1e-3).converged


def test_items_units_and_bad_pixels_have_no_influence():
    op, truth = microscope(), aberrations(2, 0.2)
    b = op(op.pupil(truth)) * torch.tensor([1e-12, 1e12]).view(2, 1, 1, 1)
    b[:, 1, 16, 15] = math.nan
    b = torch.cat([b, torch.zeros_like(b[:1])]).requires_grad_()
    found = pr.ZernikeFit(op, order=4).coefficients(b, valid=b.isfinite())
    assert_close(found[:2], truth, atol=1e-3, rtol=0)
    assert torch.autograd.grad(found.square().sum(), b)[0].isfinite().all()
    assert not pr.ZernikeFit(op)(b[2]).any()


def test_a_given_start_replaces_the_search():
    op, truth = microscope(), aberrations(2, 0.4)
    x = op.pupil(truth)
    assert_close(pr.ZernikeFit(op, 0, order=4).coefficients(op(x), 7 * x), truth, atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("error::torchpr.ConvergenceWarning")
@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint", "implicit"])
def test_gradients_reach_the_frames_and_the_optics(gradient):
    def run(b, microns):
        op = microscope(10, DOUBLE, defocus=1e-6 * microns, samples=12)
        steps = 16 if gradient == "implicit" else 4
        return pr.ZernikeFit(op, steps, order=2, start_steps=3, gradient=gradient).coefficients(b)

    microns = torch.tensor([-2.0, 0.5, 2.0], dtype=DOUBLE)
    op = microscope(10, DOUBLE, defocus=1e-6 * microns, samples=12)
    b = 100 * op(op.pupil(aberrations(1, 0.1, DOUBLE))) + 0.01
    inputs = b.requires_grad_(), microns.requires_grad_()
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_the_fit_reads_no_values():
    layer = pr.ZernikeFit(microscope(), 2, start_steps=2).to("meta")
    assert layer.coefficients(torch.empty(5, 3, 32, 32, device="meta")).shape == (5, 36)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"na": 1.2, "samples": None}, "1.33 for water"),
        ({"pixel": 1e-4}, "repeats within a frame"),
        ({"pixel": 6.5, "samples": None}, "in metres"),
        ({"obscuration": 1.0}, "fraction of the diameter"),
        ({"aperture": torch.ones(8, 9)}, "aperture must be of shape"),
        ({"aperture": torch.zeros(8, 8)}, "no light"),
        ({"diversity": torch.zeros(2, 6)}, "and diversity 2"),
        ({"defocus": [-0.8, 0, 0.8]}, "defocus of 0.8 m spreads"),
        ({"pixel": 6.5e-6, "samples": None}, "divided by the magnification"),
        ({"learn": "blur"}, "a value to start from"),
    ],
)
def test_a_wrong_value_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        point_spread(DOUBLE, **options)


def test_the_fit_refuses_what_it_cannot_use():
    with pytest.raises(TypeError, match="needs a PointSpread"):
        pr.ZernikeFit(pr.GaussianMatrix(8, 2))
    with pytest.raises(ValueError, match="neither real nor prior"):
        pr.ZernikeFit(microscope(), prior=torch.abs)
