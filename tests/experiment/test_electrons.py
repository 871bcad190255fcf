"""`kind: electron_ptychography`, against a scan that NumPy simulates."""

import electron_scans as scans
import lab_scans
import numpy as np
import pytest
import torch
import yaml

import torchpr as pr
from torchpr.cli import main
from torchpr.experiment.instruments import Files, electron_optics
from torchpr.experiment.instruments.electrons import ElectronSettings

FRAMES = scans.frames()
INNER = np.s_[..., 14:36, 14:38]


@pytest.fixture
def load(tmp_path):
    def loaded(frames=FRAMES, config=None, **changes):
        np.save(tmp_path / "scan.npy", frames)
        instrument = {"instrument": scans.SETTINGS | changes}
        return pr.load(tmp_path / "scan.npy", instrument | (config or {}))

    return loaded


def error(x, truth=scans.atoms()):  # noqa: B008
    found, truth = (each - each.mean() for each in (np.angle(x)[INNER], truth[INNER]))
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def test_atoms_come_out_bright_and_to_scale(load):
    experiment = load()
    assert experiment.op.signal_pixel().tolist() == pytest.approx([scans.PIXEL] * 2, 1e-5, 0)
    result = experiment.reconstruct()
    assert error(result.x) < 0.2
    assert result.residual < 1.2 * result.noise_floor


def test_a_pure_phase_object(load):
    x = load(config={"priors": {"phase_only": True}}).reconstruct().x
    torch.testing.assert_close(x.abs(), torch.ones(x.shape))
    assert error(x) < 0.2


def test_the_raster_is_removed_unless_that_is_turned_off(load, tmp_path):
    np.save(tmp_path / "p.npy", scans.probe() * (1 + 0.1 * np.cos(2 * np.pi * np.arange(32) / 3)))
    start = {"probe": {"file": str(tmp_path / "p.npy")}, "defocus": 0}

    def pattern(**output):
        x = load(**start, config={"output": output}).reconstruct().x
        return x.abs()[15:36, 15:36].reshape(7, 3, 7, 3).mean((0, 2)).std()

    assert pattern() < 0.3 * pattern(remove_raster=False)


@pytest.mark.parametrize(
    "changes",
    [
        {"pixel": "2.507934 mrad", "voltage": "200keV"},
        {"pixel": ["1 nm⁻¹", "0.1 A^-1"], "voltage": 2e5, "convergence": 0.018},
        {"pixel": None},
        {"convergence": None},
        {"positions": {"step": ["93.75 pm", "0.9375 angstrom"], "shape": [7, 8]}},
    ],
)
def test_one_microscope_in_other_words(load, changes):
    op, other = load().op, load(**changes).op
    torch.testing.assert_close(other.positions(), op.positions(), rtol=1e-5, atol=0)
    torch.testing.assert_close(other.signal_pixel(), op.signal_pixel(), rtol=0.01, atol=0)
    assert (other.probe() - op.probe()).norm() < 0.05 * op.probe().norm()


def test_the_saved_config_gives_the_same_instrument(load, tmp_path):
    first = load(pixel=None, aberrations={"cs": "2 um", "C12": "1 nm", "phi12": "30°"})
    second = pr.load(tmp_path / "scan.npy", yaml.safe_load(first.config.to_yaml()))
    assert torch.equal(first.op.probe(), second.op.probe())


@pytest.mark.parametrize(
    ("frames", "config", "changes"),
    [
        (np.roll(FRAMES, (3, -2), (2, 3)), {}, {}),
        (np.fft.ifftshift(FRAMES, (2, 3)), {}, {"centered": False}),
        (FRAMES.transpose(2, 3, 0, 1), {"frames": {"frame_axis": "last"}}, {}),
        (FRAMES.repeat(2, 2).repeat(2, 3) / 4, {"frames": {"binning": 2}}, {"pixel": "0.05 1/Å"}),
    ],
)
def test_other_layouts_give_the_same_scan(load, frames, config, changes):
    plain, other = load(), load(frames, config, **changes)
    torch.testing.assert_close(other.op.positions(), plain.op.positions(), rtol=1e-5, atol=0)
    assert (other.op.probe() - plain.op.probe()).norm() < 0.02 * plain.op.probe().norm()


@pytest.mark.parametrize("angle", ["-90 deg", "-90°", "-1.570796 rad"])
def test_a_rotation_may_have_a_unit(load, angle):
    turned = load(positions=scans.SETTINGS["positions"] | {"rotation": angle})
    assert turned.config.instrument.positions.rotation == pytest.approx(-90)


def test_rotation_and_defocus_are_found(load):
    turned = np.rot90(FRAMES, 1, (0, 1))  # so the fast axis runs down the frame
    rough = {"positions": scans.SETTINGS["positions"] | {"rotation": -84}}
    found = load(turned, {"find": ["rotation"]}, **rough).config
    assert found.instrument.positions.rotation == pytest.approx(-90, abs=3)
    assert load(defocus="auto").config.instrument.defocus == pytest.approx(12e-9, rel=0.2)


def test_aberrations_follow_krivanek():
    """Astigmatism adds to C10 along its azimuth, and takes from it across."""
    terms, turn = {"C10": -3e-9, "C12": 1e-9, "phi12": 30, "C30": 2e-6}, np.radians([30, 120])
    found = electron_optics.aberration(0.02 * np.cos(turn), 0.02 * np.sin(turn), terms)
    expected = np.array([-2e-9, -4e-9]) * 0.02**2 / 2 + 2e-6 * 0.02**4 / 4
    np.testing.assert_allclose(found, expected)


def test_the_instrument_needs_no_frames_to_be_simulated(tmp_path):
    raster = {"positions": scans.SETTINGS["positions"] | {"shape": scans.RASTER}}
    settings = ElectronSettings(**scans.SETTINGS | raster)
    op = settings.operator((32, 32), Files(None, tmp_path), torch.float64)
    b = op(torch.from_numpy(np.exp(1j * scans.atoms()))).detach().numpy()
    measured = FRAMES.reshape(b.shape)
    assert np.linalg.norm(b / b.sum() - measured / measured.sum()) < 0.02 * np.linalg.norm(
        b / b.sum()
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"convergence": "45 mrad"}, r"45 mrad, which is beyond the detector.* reach 40.1 mrad"),
        ({"pixel": "0.1 1/nm"}, "beyond the detector"),
        ({"pixel": "100 mrad"}, "less than one of the detector's pixels"),
        ({"convergence": "36 mrad"}, "radius of 7.2 pixels.*semi-angle"),
        ({"convergence": 18}, "write it like 20 mrad"),
        ({"convergence": None, "pixel": None}, "gives either from the other"),
        ({"voltage": 200}, "200 V is not between"),
        ({"pixel": "55 um"}, "divide it by the camera length"),
        ({"pixel": 0.1}, "an angle or a spatial frequency"),
        ({"defocus": "12 um"}, "sample a window of only 1 nm"),
        ({"aberrations": {"C30": "1 mm"}}, "sample a window of only"),
        ({"aberrations": {"C13": "1 nm"}}, "unknown term 'C13'"),
        ({"aberrations": {"C10": "1 nm"}}, "instrument.defocus"),
        ({"aberrations": {"C12": "1 kV"}}, "C12 should be a length"),
        ({"positions": {"step": 0.9}}, "the unit of instrument.positions.step"),
        ({"positions": {"step": "1 Å", "shape": [7, 7]}}, "takes 49 frames"),
        ({"positions": {"step": "1 Å", "file": "a.csv"}}, "not both"),
    ],
)
def test_bad_settings_are_named(load, changes, message):
    with pytest.raises(ValueError, match=message):
        load(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"convergence": "21 mrad"}, "the bright-field disc has a radius"),
        ({"defocus": 0, "positions": {"step": "3 Å"}}, "do not overlap"),
        ({"positions": {"step": "1 Å", "shape": [8, 7]}}, "has 7 lines of 8 frames"),
        ({"centered": False}, "no whole, round bright-field disc"),
    ],
)
def test_doubtful_settings_are_named(load, changes, message):
    with pytest.warns(UserWarning, match=message):
        load(**changes)


def test_a_flat_stack_needs_its_shape(load):
    with pytest.raises(ValueError, match=r"positions\.shape is required"):
        load(FRAMES.reshape(-1, 32, 32))


def test_light_is_scanned_on_a_raster_too(tmp_path):
    np.save(tmp_path / "scan.npy", lab_scans.far_frames().reshape(5, 5, 24, 24))
    optics = {"wavelength": 1e-10, "distance": 0.8, "pixel": 1e-4, "regime": "far"}
    raster = {"positions": {"step": "100 nm"}, "centered": True, "refine": ["probe"]}
    op = pr.load(
        tmp_path / "scan.npy", {"instrument": {"kind": "ptychography"} | optics | raster}
    ).op
    assert op.positions()[7].tolist() == pytest.approx([1e-7, 2e-7], 1e-6, 0)


def test_from_inspect_to_a_picture(tmp_path):
    axes = [(0.9375, "A")] * 2 + [(0.1, "A^-1")] * 2
    path, config = scans.save_py4dstem(tmp_path / "a.emd", FRAMES, axes), tmp_path / "a/config.yaml"
    assert not main(["inspect", str(path), "--out", str(config.parent)])
    assert config.read_text("utf-8").count("# required") == 2
    given = ["voltage=200kV", "convergence=18mrad", "defocus=12nm", "positions.rotation=0"]
    options = [f"--set=instrument.{each}" for each in given] + [f"--out={tmp_path / 'b'}"]
    assert not main(["reconstruct", str(path), "--config", str(config), *options])
    assert error(np.load(tmp_path / "b/result.npy")) < 0.25
