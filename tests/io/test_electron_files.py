"""The files of electron microscopes: their frames, in order, and their calibration."""

import sys

import electron_scans as scans
import h5py
import numpy as np
import pytest

from torchpr.experiment.loading import gather_settings
from torchpr.io.frames import open_frames, read_frames
from torchpr.io.units import number_and_unit, per_metre

STACK = np.random.default_rng(0).integers(1, 999, (3, 4, 6, 5))
FLAT = STACK.reshape(12, 6, 5)
AXES = [(0.05, "nm"), (0.04, "nm"), (0.25, "1/nm"), (0.25, "1/nm")]
CALIBRATED = {
    "kind": "electron_ptychography",
    "pixel": "0.025 1/Å",
    "positions": {"step": [5e-11, 4e-11], "shape": [3, 4]},
}


@pytest.fixture
def rosetta():
    pytest.importorskip("rsciio", reason="needs the `electron` extra")


def frames(path, **options):
    return read_frames(path, **options).intensity.numpy()


def instrument(path, *overrides):
    return gather_settings(path, None, overrides).get("instrument")


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 3, 0, 1)])
def test_dm4_in_either_order_beside_its_survey_image(rosetta, tmp_path, order):
    scan = "Diffraction SI", STACK.transpose(order), [AXES[axis] for axis in order]
    path = scans.save_dm4(tmp_path / "a.DM4", ("Survey", np.ones((40, 40)), AXES[:2]), scan)
    np.testing.assert_array_equal(frames(path), FLAT)
    assert instrument(path) == CALIBRATED | {"voltage": "200 kV"}
    assert frames(path, key="Survey").shape == (1, 40, 40)


def test_a_scale_that_was_never_set_is_not_used(rosetta, tmp_path):
    path = scans.save_dm4(
        tmp_path / "a.dm4", ("a", STACK, [(1.0, u) for _, u in AXES]), voltage=0.0
    )
    assert instrument(path) == {"kind": "electron_ptychography"}


def test_a_config_overrides_the_file_and_a_table_replaces_its_raster(rosetta, tmp_path):
    path = scans.save_dm4(tmp_path / "a.dm4", ("a", STACK, AXES))
    found = instrument(path, "instrument.voltage=80kV", "instrument.positions.file=scan.csv")
    assert (found["voltage"], found["positions"]) == ("80kV", {"file": "scan.csv"})


@pytest.mark.parametrize(
    ("header", "raster"),
    [
        ({"Frames in Acquisition (Number)": 12, "Frames per Trigger (Number)": 4}, (3, 4)),
        ({"Frames per Trigger (Number)": 1, "ScanX": 4, "ScanY": 3}, (3, 4)),
        ({"Frames per Trigger (Number)": 12}, (12,)),
        (None, (12,)),
    ],
)
def test_merlin_has_a_raster_only_if_its_header_says(rosetta, tmp_path, header, raster):
    path = scans.save_merlin(tmp_path / "a.mib", STACK, header)
    for each in [path, path.with_suffix(".hdr")] if header else [path]:
        with open_frames(each) as stack:
            assert stack.scan_shape == raster
            np.testing.assert_array_equal(stack.read().intensity, FLAT)


def test_merlin_that_was_interrupted_keeps_its_whole_lines(rosetta, tmp_path):
    header = {"Frames in Acquisition (Number)": 12, "Frames per Trigger (Number)": 4}
    with pytest.warns(UserWarning, match="holds 10 of 12"):
        found = frames(scans.save_merlin(tmp_path / "a.mib", FLAT[:10], header))
    np.testing.assert_array_equal(found, FLAT[:8])


def test_merlin_in_raw_mode_is_named(rosetta, tmp_path):
    with pytest.raises(ValueError, match="RAW mode"):
        frames(scans.save_merlin(tmp_path / "a.mib", STACK, mode="R64"))


def test_mrc(rosetta, tmp_path):
    path = scans.save_mrc(tmp_path / "a.mrc", FLAT, angstroms=0.8)
    np.testing.assert_array_equal(frames(path), FLAT)
    assert instrument(path) == {"kind": "electron_ptychography"}
    assert instrument(path, "instrument.kind=holography")["pixel"] == pytest.approx(0.8e-10)


def test_empad_by_either_file_and_without_its_last_rows(rosetta, tmp_path):
    stack = np.random.default_rng(0).random((2, 3, 128, 128), np.float32)
    header, raw = scans.save_empad(tmp_path / "a.xml", stack, 3e-10), tmp_path / "scan_x3_y2.raw"
    for path in (header, raw):
        np.testing.assert_array_equal(frames(path), stack.reshape(6, 128, 128))
        assert instrument(path)["voltage"] == "300 kV"
        assert instrument(path)["positions"] == {"step": pytest.approx(1e-10), "shape": [2, 3]}
    header.unlink()
    np.testing.assert_array_equal(frames(raw), stack.reshape(6, 128, 128))


@pytest.mark.parametrize("name", ["a.dm4", "a.mrc", "a.mib", "a.xml", "a.raw", "a.emd"])
def test_a_damaged_file_is_named(rosetta, tmp_path, name):
    whole = scans.save_dm4(tmp_path / "whole.dm4", ("a", STACK, AXES)).read_bytes()
    (tmp_path / name).write_bytes(whole[:1200])
    with pytest.raises(ValueError, match=rf"{name} (cannot be read|is cut short)"):
        frames(tmp_path / name)


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rsciio.mrc", None)
    with pytest.raises(ValueError, match="`electron` extra"):
        frames(scans.save_mrc(tmp_path / "a.mrc", FLAT))


def test_emd_of_py4dstem(tmp_path):
    axes = [(0.5, "A"), (0.4, "A"), (0.025, "A^-1"), (0.025, "A^-1")]
    path = scans.save_py4dstem(tmp_path / "a.h5", STACK, axes)
    np.testing.assert_array_equal(frames(path), FLAT)
    assert instrument(path) == CALIBRATED


def test_emd_as_rosettasciio_writes_it(rosetta, tmp_path):
    from rsciio.emd import file_writer

    axes = [
        {"name": "a", "size": n, "scale": scale, "offset": 0, "units": unit, "index_in_array": i}
        for i, (n, (scale, unit)) in enumerate(zip(STACK.shape, AXES, strict=True))
    ]
    axes = [axis | {"navigate": axis["units"] == "nm"} for axis in axes]
    notes = {"microscope": {"voltage": 80}}
    signal = {"data": STACK, "axes": axes, "original_metadata": notes, "attributes": {"_lazy": 0}}
    file_writer(
        str(tmp_path / "a.emd"), signal | {"metadata": {"General": {"title": "scan"}, "Signal": {}}}
    )
    np.testing.assert_array_equal(frames(tmp_path / "a.emd"), FLAT)
    assert instrument(tmp_path / "a.emd") == CALIBRATED | {"voltage": "80 kV"}


@pytest.mark.parametrize("count", [1, 12])
def test_velox_metadata_is_no_frame(tmp_path, count):
    path = scans.save_velox(tmp_path / "a.emd", FLAT[:count], 2.5e8, "1/m")
    np.testing.assert_array_equal(frames(path), FLAT[:count])
    named = frames(path, key="Data/Image/0f3a/Data", frame_axis="last")
    np.testing.assert_array_equal(named, FLAT[:count])
    assert instrument(path)["pixel"] == "0.025 1/Å"
    with pytest.raises(ValueError, match="a record that Velox keeps"):
        frames(path, key="Data/Image/0f3a/Metadata")


def test_velox_without_an_image_has_no_frames(tmp_path):
    path = scans.save_velox(tmp_path / "a.emd", FLAT, 1e-10, "m")
    with h5py.File(path, "a") as file:
        del file["Data/Image/0f3a/Data"]
        file["Data/Spectrum/1b/Data"] = np.ones((4096, 1))
    with pytest.raises(ValueError, match="holds no image"):
        frames(path)


def test_a_focal_series_is_holography(tmp_path):
    found = instrument(scans.save_velox(tmp_path / "a.emd", FLAT, 2e-11, "m"))
    wavelength = pytest.approx(scans.WAVELENGTH, rel=1e-6, abs=0)
    assert found == {"kind": "holography", "wavelength": wavelength, "pixel": 2e-11}


@pytest.mark.parametrize("text", ["2 1/Å", "2/A", "2 Å⁻¹", "2 A^-1", "2Å-1", "20 nm^-1", "2 1/Å"])
def test_spellings_of_a_spatial_frequency(text):
    number, unit = number_and_unit(text)
    assert number * per_metre(unit) == 2e10
