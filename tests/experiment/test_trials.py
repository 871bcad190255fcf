"""Settings that are found from the frames, and those that the frames cannot decide."""

import lab_scans as lab
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lab_scans import CORNERS, corners, load, save_cxi

import torchpr as pr
from torchpr.experiment.trials.beam import beam_centre
from torchpr.experiment.trials.fits import ShortFits

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WRONG_WAY = {"basis_vectors": lab.PITCH * np.array([[1.0, 0, 0], [0, -1, 0]])}
MAGNIFICATION = (2e-3 + lab.DISTANCE) / 2e-3


def noisy(frames):
    return np.random.default_rng(0).poisson(frames)


def cone_beam(path, **more):
    pixel = lab.PITCH / MAGNIFICATION
    return save_cxi(
        path, noisy(lab.near_frames(lab.DISTANCE / MAGNIFICATION, pixel)), pixel, **more
    )


def test_the_axes_of_a_near_field_scan(tmp_path):
    path = cone_beam(tmp_path / "a.cxi", **WRONG_WAY)
    config, _ = load(path, "instrument.focus_distance=2 mm", "instrument.positions.axes=auto")
    assert (config.instrument.positions.axes, config.find) == (["column", "row", "skip"], [])


def test_the_regime_where_the_geometry_allows_both(tmp_path):
    pixel = lab.PITCH / MAGNIFICATION
    lengths = [f"instrument.pixel={pixel}", f"instrument.distance={lab.DISTANCE / MAGNIFICATION}"]
    config, _ = load(cone_beam(tmp_path / "a.cxi"), *lengths, "instrument.kind=Ptychography")
    assert (config.instrument.regime, config.instrument.centered) == ("near", None)


def test_the_distance_from_the_focus(tmp_path):
    config, _ = load(cone_beam(tmp_path / "a.cxi"), "instrument.focus_distance=auto")
    assert config.instrument.focus_distance == pytest.approx(2e-3, rel=0.05)


def test_far_field_axes_are_found_up_to_the_twin(tmp_path, caplog):
    caplog.set_level("INFO", "torchpr")
    path = save_cxi(tmp_path / "a.cxi", noisy(lab.far_frames(0)), **WRONG_WAY)
    axes = load(path, "instrument.positions.axes=auto")[0].instrument.positions.axes
    assert axes in (["column", "row", "skip"], ["-column", "-row", "skip"])
    assert "cannot decide; it gives the twin" in caplog.text


def test_the_defocus_of_an_unknown_probe_is_found_unasked(tmp_path):
    path = save_cxi(tmp_path / "a.cxi", noisy(lab.far_frames(-2e-4)))
    assert load(path, defocus=None)[0].instrument.defocus == pytest.approx(-2e-4, rel=0.15)


def test_a_rotated_scan(tmp_path):
    path = turned_cone_beam(tmp_path / "a.cxi", 6)
    _, experiment = load(
        path, "instrument.focus_distance=2 mm", "instrument.positions.rotation=auto"
    )
    np.testing.assert_allclose(corners(experiment), CORNERS, atol=0.25)


def turned_cone_beam(path, degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return cone_beam(path, basis_vectors=lab.PITCH * np.array([[sin, -cos, 0], [-cos, -sin, 0]]))


ANY_ANGLE = "instrument.focus_distance=2 mm", "instrument.positions.rotation=auto"


def test_a_scan_at_any_angle(tmp_path):
    _, setup = load(turned_cone_beam(tmp_path / "a.cxi", -137), *ANY_ANGLE)
    np.testing.assert_allclose(corners(setup), CORNERS, atol=0.3)


@pytest.mark.parametrize("degrees", [52, 179])
def test_the_search_reaches_every_angle_of_mirrored_axes(tmp_path, monkeypatch, degrees):
    def residual(fits, instrument, longer=False):
        """A quick stand-in for a fit, which predicts nothing if the scan is a few degrees off."""
        scan = instrument.scan((24, 24), fits.files, slice(None)).numpy()
        error = np.abs(scan / instrument.signal_pixel((24, 24)) - CORNERS).max()
        return fits.mean_frame_error() * min(0.3 + error / 3, 1)

    monkeypatch.setattr(ShortFits, "residual", residual)
    mirrored = "instrument.positions.axes=[row, column, skip]", "find=[axes]"
    _, setup = load(turned_cone_beam(tmp_path / "a.cxi", degrees), *mirrored, *ANY_ANGLE)
    np.testing.assert_allclose(corners(setup), CORNERS, atol=0.2)


def test_a_search_goes_on_past_its_edge(tmp_path):
    config, _ = load(
        cone_beam(tmp_path / "a.cxi"), "instrument.focus_distance=5 mm", "find=[focus_distance]"
    )
    assert config.instrument.focus_distance == pytest.approx(2e-3, rel=0.05)


def test_an_empty_sample_decides_nothing(tmp_path):
    frames = noisy(lab.far_frames(sample=np.ones((37, 37))))
    path = save_cxi(tmp_path / "a.cxi", frames, probe=24 * lab.probe())
    with pytest.warns(UserWarning, match="cannot decide `axes`"):
        config, _ = load(path, "instrument.positions.axes=auto", "instrument.refine=[]")
    assert config.instrument.positions.axes == ["column", "row", "skip"]


def test_the_axes_of_leds(tmp_path):
    leds = pr.FourierPtychography.led_grid((3, 3), 5e-3)
    optics = {"wavelength": 5e-7, "pixel": 2e-6, "na": 0.1, "height": 0.1, "defocus": 5e-5}
    op = pr.FourierPtychography((24, 24), leds.flip(1) * torch.tensor([-1, 1]), **optics)
    x = torch.from_numpy(np.exp(0.6j * lab.texture(op.signal_shape, 0, 2))).to(torch.complex64)
    np.save(tmp_path / "a.npy", op(x))
    grid = {"shape": [3, 3], "pitch": 5e-3, "order": "raster", "axes": "auto"}
    settings = {"kind": "fourier_ptychography", "grid": grid, **optics}
    config, _ = load(tmp_path / "a.npy", f"instrument={settings}")
    assert config.instrument.grid.axes == ["column", "-row"]


def test_the_distance_of_a_hologram(tmp_path):
    optics = {"wavelength": 5e-7, "pixel": 4e-6}
    dots = torch.from_numpy(lab.texture((64, 64), 0, 2) > 1.8)
    np.save(tmp_path / "a.npy", pr.Propagation((64, 64), distance=9e-4, **optics)(1 - 0.8 * dots))
    settings = f"instrument={ {'kind': 'holography', 'distance': 'auto', **optics} }"
    assert load(tmp_path / "a.npy", settings)[0].instrument.distance == pytest.approx(
        [9e-4], rel=0.02
    )
    np.save(tmp_path / "a.npy", noisy(np.full((64, 64), 100)))
    with pytest.warns(UserWarning, match="cannot decide `distance`"):
        load(tmp_path / "a.npy", settings)


@pytest.mark.parametrize(
    ("pixel", "index", "distance", "rough"),
    [(8.5e-8, 1.0, 6e-6, "auto"), (1e-6, 1.5, 1.1e-3, "auto"), (1e-6, 1.0, 4e-4, 1e-4)],
)
def test_a_hologram_whose_fringes_are_many_pixels_wide(tmp_path, pixel, index, distance, rough):
    optics = {"wavelength": 5e-7, "pixel": pixel, "medium_index": index}
    rows, columns = np.indices((320, 320))
    x = 1 - 0.5 * torch.tensor(np.exp(-((rows - 150) ** 2 + (columns - 170) ** 2) / 14))
    frames = pr.Propagation((160, 160), distance=distance, margin=80, **optics)(x)
    np.save(tmp_path / "a.npy", noisy(2e4 * frames))
    settings = f"instrument={ {'kind': 'holography', 'distance': rough, **optics} }"
    found = load(tmp_path / "a.npy", settings, "find=[distance]")[0].instrument.distance
    assert found == pytest.approx([distance], rel=0.03)


@pytest.mark.parametrize("known", [False, True])
def test_an_off_centre_beam_is_moved_to_the_middle(tmp_path, known):
    frames, probe = lab.far_frames(), 24 * lab.probe() if known else None
    path = save_cxi(tmp_path / "a.cxi", np.roll(frames, (3, -2), (1, 2)), probe=probe)
    config, experiment = load(path)
    assert config.frames.center == (15, 10)
    np.testing.assert_allclose(experiment.read().intensity, frames, rtol=1e-6)
    path = save_cxi(tmp_path / "b.cxi", np.fft.ifftshift(frames, (1, 2)), probe=probe)
    assert load(path)[0].instrument.centered is False


@given(centre=st.tuples(st.integers(14, 26), st.integers(14, 30)), stop=st.integers(-2, 2))
def test_a_beamstop_and_a_gap_do_not_pull_the_centre(centre, stop):
    rows, columns = np.indices((40, 44))
    mean = 1e4 / (1 + np.hypot(rows - centre[0], columns - centre[1]) ** 2 / 9) ** 2 + 1
    valid = (np.hypot(rows - centre[0] - stop, columns - centre[1]) > 3) & (columns != 18)
    np.testing.assert_allclose(beam_centre(mean * valid, valid), centre, atol=0.5)


def test_what_cannot_be_found_is_refused(tmp_path):
    with pytest.raises(ValueError, match="defocus does not apply in the near field"):
        load(cone_beam(tmp_path / "a.cxi"), "instrument.focus_distance=2e-3", "find=[defocus]")
    np.save(tmp_path / "a.npy", np.ones((8, 8)))
    settings = "instrument={kind: diffraction, centered: true, box: [4, 4]}"
    with pytest.raises(ValueError, match="axes cannot be `auto` for diffraction"):
        load(tmp_path / "a.npy", settings, "find=[axes]")


def test_a_hot_pixel_is_named_and_not_taken_for_the_beam(tmp_path):
    frames = noisy(lab.far_frames())
    frames[:, 3, 5] = 1000 * frames.max()
    with pytest.warns(UserWarning, match=r"hot, as at \[3, 5\]"):
        config, _ = load(save_cxi(tmp_path / "a.cxi", frames), "instrument.defocus=0")
    assert config.frames.center is None
