"""`kind: bragg`, from raw frames to a crystal on an orthogonal grid."""

import json
import math

import crystal_cases as known
import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

import torchpr as pr
from torchpr import limits

ANGLES = {"delta": 32.0, "gamma": 13.0, "step": 0.014}
OPTICS = {"kind": "bragg", "wavelength": known.WAVELENGTH, "pixel": "110 um", "distance": 0.5}


def config(frames=None, solver=None, **instrument):
    return {
        "frames": {"frame_axis": "first"} | (frames or {}),
        "instrument": OPTICS | ANGLES | instrument,
        "solver": solver or {},
    }


@pytest.fixture(scope="module")
def counts():
    mean = known.rocking_curve((36, 38, 40), **ANGLES, centre=(17, 20, 18))
    return np.random.default_rng(0).poisson(mean).astype(np.int32)


@pytest.fixture
def saved(tmp_path):
    def save(frames):
        np.save(tmp_path / "frames.npy", frames)
        return tmp_path / "frames.npy"

    return save


def error_from_truth(crystal, pitch):
    """Against the known crystal, smoothed to the resolution, and without its ramp."""
    fine = (pitch * (np.arange(3 * n) - 1.5 * n) / 3 for n in crystal.shape)
    r = np.stack(np.meshgrid(*fine, indexing="ij")[::-1], -1)
    truth = ndimage.uniform_filter(known.inside(r) * np.exp(1j * known.phase(r)), 3)[::3, ::3, ::3]
    unit = (torch.from_numpy(t / np.linalg.norm(t)).cfloat() for t in (crystal, truth))
    return pr.twin_error(*unit, dim=(0, 1, 2), subpixel=True)


def test_a_known_crystal_comes_out_with_its_shape_size_and_phase(counts, saved, tmp_path):
    solver = {"shrinkwrap": {"starts": 4, "steps": 150}}
    settings = config({"skip": [3]}, solver, crop=[32, 32, 32], refine=[])
    experiment = pr.load(saved(counts), settings | {"output": {"remove_ramp": False}})
    assert not experiment.read().valid[2].any()  # a frame that is left out keeps its place
    result = experiment.reconstruct(out=tmp_path / "out")
    report = json.loads((tmp_path / "out/report.json").read_text())
    crystal, pitch = np.load(tmp_path / "out/crystal.npy"), report["pixel"][0]
    assert error_from_truth(crystal, pitch) < 0.25
    assert error_from_truth(crystal.conj(), pitch) > 0.4
    assert error_from_truth(crystal[..., ::-1].copy(), pitch) > 0.4
    extent = np.ptp(known.points(5 * known.NM), axis=0)
    assert report["size"] == pytest.approx(extent, abs=2.5 * pitch)
    assert report["disagreement"] == result.disagreement < 0.3
    assert np.allclose(tifffile.imread(tmp_path / "out/amplitude.tif"), np.abs(crystal))
    assert np.array_equal(np.load(tmp_path / "out/result.npy"), result.x)
    assert (tmp_path / "out/transfer_function.csv").read_text().startswith("frequency,transfer,")


@pytest.mark.parametrize(
    ("angles", "axis", "name"),
    [
        (ANGLES, (0, 1, 0), "+y"),
        ({"delta": -8.0, "gamma": 35.0, "step": -0.014}, (-1, 0, 0), "-x"),
    ],
)
def test_the_voxels_predict_frames_that_were_summed_in_the_laboratory(angles, axis, name):
    radians = {key: math.radians(value) for key, value in angles.items()}
    lengths = {"wavelength": known.WAVELENGTH, "pixel": 2 * known.PIXEL, "distance": 0.5}
    op = pr.RockingCurve((16, 16, 16), **lengths, **radians, axis=name)
    r = known.points(8 * known.NM)
    places = np.linalg.solve(op.voxel().numpy(), r.T)
    waves = np.exp(-2j * np.pi * np.fft.fftshift(np.fft.fftfreq(16))[:, None] * places[:, None])
    ours = np.abs((waves[0][:, None] * waves[1] * np.exp(1j * known.phase(r))) @ waves[2].T)
    theirs = known.rocking_curve((16, 16, 16), **angles, axis=axis) ** 0.5
    assert np.linalg.norm(ours / np.linalg.norm(ours) - theirs / np.linalg.norm(theirs)) < 0.01


def test_a_stride_through_the_frames_lengthens_the_step(counts, saved):
    file = saved(counts.repeat(2, 0))
    every_other = pr.load(file, config({"subset": "::2"}, step=0.007, crop=[32, 32, 32]))
    plain = pr.load(saved(counts), config(crop=[32, 32, 32]))
    assert torch.allclose(every_other.op.voxel(), plain.op.voxel(), atol=0)


def test_a_hot_pixel_away_from_the_peak_is_not_taken_for_it(counts, saved):
    wide = np.pad(counts, ((0, 0), (0, 0), (0, 30)))
    expected = pr.load(saved(wide), config()).read().intensity
    wide[:, 5, 60] = 10**7
    assert torch.equal(pr.load(saved(wide), config()).read().intensity, expected)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda b: b[:19], "cut by the edge of the rocking curve"),
        (lambda b: b[:, 19:], "cut by the edge of the detector's rows"),
        (lambda b: b[..., :22], "cut by the edge of the detector's columns"),
        (lambda b: np.pad(b[2::3], ((8, 8), (0, 0), (0, 0))), "oversampled along the rocking"),
        (lambda b: np.pad(b[..., ::3], ((0, 0), (0, 0), (8, 8))), "oversampled along the det"),
        (lambda b: b + 10**7 * (b == b.max()), "hot pixel.*frame 17, at row 20"),
        (lambda b: b[:5], "at least 16 frames"),
    ],
)
def test_a_pattern_that_cannot_be_phased_is_refused_with_the_cause(counts, saved, spoil, message):
    with pytest.raises(ValueError, match=message):
        pr.load(saved(spoil(counts)), config())


def test_a_peak_near_the_edge_is_phased_with_a_warning(counts, saved):
    with pytest.warns(UserWarning, match="only 9 from the edge of the rocking curve"):
        assert pr.load(saved(counts[:26]), config()).op.measurement_shape[0] == 16


def test_a_search_that_does_not_fit_in_memory_is_refused(counts, saved, monkeypatch):
    monkeypatch.setattr(limits, "capacity", lambda _: 2**30)
    experiment = pr.load(saved(counts), config(solver={"shrinkwrap": {"starts": 10_000}}))
    with pytest.raises(ValueError, match=r"GiB of memory.*fewer starts, or crop"):
        experiment.reconstruct()
    angles = {"delta": 0.5, "gamma": 0.2, "step": 1e-4}
    with pytest.raises(ValueError, match=r"GiB of memory.*Crop it"):
        pr.RockingCurve([4096] * 3, wavelength=1e-10, pixel=55e-6, distance=0.5, **angles)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"step": 0}, "turn between two frames"),
        ({"delta": 0, "gamma": 30}, "span no volume"),
        ({"wavelength": None, "energy": 9000}, "Give its unit"),
        ({"energy": "12 keV"}, "disagree"),
        ({"pixel": 55}, "Give their units"),
        ({"distance": 500}, "as in 500 mm"),
        ({"rows": "+x"}, "along x and y"),
        ({"crop": [64, 32, 32]}, "only 34 fit"),
    ],
)
def test_a_wrong_setting_is_named(counts, saved, settings, message):
    with pytest.raises(ValueError, match=message):
        pr.load(saved(counts), config(**settings))


def test_units_and_spellings_give_one_geometry(counts, saved):
    spelled = {"wavelength": None, "energy": "8997.4 eV", "delta": "32°", "step": "14 mdeg"}
    spelled |= {"gamma": f"{math.radians(13)} rad", "axis": "Y+"}
    ours, plain = (pr.load(saved(counts), config(**each)).op.voxel() for each in (spelled, {}))
    assert torch.allclose(ours, plain, rtol=1e-4, atol=1e-15)


def test_a_flat_pattern_can_be_shrink_wrapped_too(saved):
    x = torch.nn.functional.pad(torch.ones(12, 12).tril() * torch.linspace(0.6, 1, 12), [6] * 4)
    b = pr.OversampledFourier(torch.ones(24, 24), centered=True)(x)
    instrument = {"kind": "diffraction", "centered": True, "box": [24, 24]}
    settings = {"instrument": instrument, "solver": {"search": "shrinkwrap"}}
    assert pr.twin_error(pr.load(saved(b), settings).reconstruct().x, x, dim=(0, 1)) < 0.01
