"""Spoilt and extra frames, flat fields, dim beams and stage positions, through `pr.load`."""

import json

import lab_scans as lab
import numpy as np
import pytest
import scipy.ndimage
import torch
from lab_scans import CORNERS, FAR_PIXEL, corners, load, save_cxi

import torchpr as pr
from torchpr.experiment.spoilt_frames import without_spoilt
from torchpr.io.arrays import read_array
from torchpr.io.frames import open_frames

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FRAMES = lab.far_frames()
KNOWN = {"regime": "far", "centered": True, "defocus": 2e-4}
RASTER = 3 * np.indices((9, 9)).reshape(2, -1).T
TURNS = 2.4 * np.arange(81)
SPIRAL = 12 + (1.35 * np.sqrt(np.arange(81)) * [np.cos(TURNS), np.sin(TURNS)]).T.round().astype(int)
ROWS, COLUMNS = np.indices((48, 48))
RADIUS = np.hypot(ROWS - 24, COLUMNS - 23)
TEXTURED = np.exp(0.6j * lab.texture((48, 48), 1) + 0.1 * lab.texture((48, 48), 2))


def scanned(sample, positions, photons=1e5):
    """With a probe of sharp edges and 60% overlap, so that the sample changes frames abruptly."""
    probe = np.hypot(*np.indices((24, 24)) - 12) < 4.6
    exits = np.stack([probe * sample[r : r + 24, c : c + 24] for r, c in positions])
    frames = np.abs(np.fft.fft2(exits, norm="ortho")) ** 2 * photons / probe.sum()
    return np.random.default_rng(0).poisson(frames)


def kept(tmp_path, frames, positions):
    np.save(tmp_path / "a.npy", frames)
    return without_spoilt(open_frames(tmp_path / "a.npy", count=81), 1.0 * positions).numbers


@pytest.mark.parametrize("positions", [RASTER, SPIRAL], ids=["raster", "spiral"])
@pytest.mark.parametrize(
    ("numbers", "fault", "message"),
    [
        ([43, 44, 45, 46], "stray", "frames 43 to 46 .*beam"),
        ([0, 17, 26, 70], "dim", "frames 0, 17, 26, 70 .*beam"),
        (list(range(60, 81)), "stray", "frames 60 to 80 .*beam"),
        ([44], "band", "frame 44 .*readout"),
        ([12, 13, 58], "noise", "frames 12, 13, 58 .*readout"),
    ],
)
def test_spoilt_frames_are_named_and_left_out(tmp_path, positions, numbers, fault, message):
    frames, rng = scanned(TEXTURED, positions), np.random.default_rng(1)
    if fault in ("stray", "dim"):
        frames[numbers] = rng.poisson(0.01 if fault == "stray" else 0.1 * frames[numbers])
    else:
        frames[numbers, 8:14] = 60000 if fault == "band" else rng.integers(0, 4096, (6, 24))
    with pytest.warns(UserWarning, match=message):
        assert sorted(set(range(81)) - set(kept(tmp_path, frames, positions))) == numbers


@pytest.mark.parametrize("positions", [RASTER, SPIRAL], ids=["raster", "spiral"])
@pytest.mark.parametrize("photons", [30, 1e5])
def test_no_sample_is_taken_for_a_fault(tmp_path, positions, photons):
    samples = [TEXTURED, ROWS > 25, COLUMNS > 25, np.where(RADIUS < 1.5, -1, 1), TEXTURED**4]
    samples += [size < RADIUS for size in (4, 5, 6, 9)] + [size > RADIUS for size in (1, 3, 8)]
    for sample in samples:
        assert len(kept(tmp_path, scanned(sample, positions, photons), positions)) == 81


def test_frames_that_are_left_out_take_their_positions_along(tmp_path):
    frames = np.concatenate([FRAMES[:2], FRAMES])  # after two test shots
    frames[14] = 0
    path = save_cxi(tmp_path / "a.cxi", frames)
    with pytest.raises(ValueError, match=r"takes 25 frames.*holds 27"):
        load(path)
    for choice in ("frames.skip=[0, 1]", "frames.subset=2:"):
        with pytest.warns(UserWarning, match="Left out frame 14"):
            _, setup = load(path, choice, "frames.center=null")
        np.testing.assert_allclose(corners(setup), np.delete(CORNERS, 12, 0), atol=1e-3)
        np.testing.assert_allclose(setup.read().intensity, np.delete(FRAMES, 12, 0), rtol=1e-6)
    assert len(load(path, choice, "frames.keep_spoilt=true")[1].frames) == 25


def test_a_flat_field_and_a_mask_of_good_pixels(tmp_path):
    flat, good = np.ones((24, 24)), np.ones((24, 24), bool)
    flat[11:13], good[0, :5] = 2, False
    np.savez(tmp_path / "camera.npz", flat=flat, good=good)
    file, path = str(tmp_path / "camera.npz"), save_cxi(tmp_path / "a.cxi", FRAMES * flat)
    frames = {"flat": {"file": file, "key": "flat"}, "center": [13, 12]}
    frames["bad_pixels"] = {"file": file, "key": "good", "invert": True}
    config, setup = load(path, f"frames={frames}", "camera.photons=3")
    expected = np.roll(FRAMES * good, -1, axis=1)
    np.testing.assert_allclose(setup.read().intensity, expected, rtol=1e-6)
    photons = config.camera.for_frames(setup.frames).photons
    np.testing.assert_allclose(photons, 3 * np.roll(flat, -1, axis=0))


@pytest.mark.parametrize("rotation", [0, 30])
def test_saved_positions_lie_over_the_table(tmp_path, rotation):
    cos, sin = np.cos(np.radians(rotation)), np.sin(np.radians(rotation))
    rows, columns = (FAR_PIXEL * CORNERS @ [[cos, -sin], [sin, cos]]).T
    table = np.c_[np.arange(25), 1e3 * (-0.046 - columns), 1e6 * (0.012 + rows)]
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="n,X (mm),Y (um)", comments="")
    positions = {"file": str(tmp_path / "a.csv"), "axes": {"x": "-column", "y": "row"}}
    instrument = KNOWN | {"positions": positions | {"rotation": rotation}, "refine": ["probe"]}
    config = {"instrument": instrument, "frames": {"skip": [3]}, "solver": {"max_steps": 1}}
    pr.load(save_cxi(tmp_path / "a.cxi", FRAMES), config).reconstruct(out=tmp_path / "out")
    saved = read_array(tmp_path / "out/positions.csv")
    assert saved.header.names == ("frame", "x (mm)", "y (um)")
    np.testing.assert_allclose(saved.values, np.delete(table, 3, 0), rtol=1e-9)
    origin = json.loads((tmp_path / "out/report.json").read_text())["origin"]
    np.testing.assert_allclose(origin, [[cos, -sin], [sin, cos]] @ np.array([0.012, 0.046]))


def hologram(tmp_path, frames, **instrument):
    np.save(tmp_path / "a.npy", frames)
    config = {"instrument": {"kind": "holography", "wavelength": 5e-7, **instrument}}
    return pr.load(tmp_path / "a.npy", config)


def test_a_hologram_is_not_divided_by_a_beam_that_is_too_dim(tmp_path):
    beam = np.where(RADIUS < 22, 3000 * np.exp(-((RADIUS / 20) ** 2)), 9)
    np.save(tmp_path / "beam.npy", beam)
    background = {"file": str(tmp_path / "beam.npy")}
    b, valid = hologram(tmp_path, beam / 2, pixel=2e-6, distance=1e-4, background=background).read()
    assert np.array_equal(valid[0], RADIUS < 22)
    np.testing.assert_allclose(b[valid], 0.5)


def test_a_hologram_with_unequal_pixels(tmp_path):
    optics = {"pixel": [2e-6, 2.6e-6], "distance": [1e-4, 1.7e-4, 3e-4]}
    x = torch.tensor(1 - 0.5 * scipy.ndimage.gaussian_filter(1.0 * (RADIUS < 5), 1)[:, 3:])
    frames = pr.Propagation((48, 45), wavelength=5e-7, **optics)(x)
    found = hologram(tmp_path, frames, background=1.0, **optics).reconstruct().x
    assert pr.relative_error(found, x.to(found), dim=(0, 1)) < 0.01
