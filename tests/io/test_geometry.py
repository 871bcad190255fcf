"""Files that describe their own instrument, tables of positions, and `torchpr inspect`."""

import json
import math

import h5py
import lab_scans as lab
import numpy as np
import pytest
import torch
from lab_scans import CORNERS, FAR_PIXEL, corners, load, save_cxi

import torchpr as pr
from torchpr.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FRAMES = lab.far_frames()
COS, SIN = math.cos(0.1), math.sin(0.1)
UNSCALED = ("instrument={kind: ptychography, regime: far, centered: true, refine: [probe]}",)


def assert_explains(experiment, x):
    b, valid = experiment.read()
    predicted = experiment.op(torch.as_tensor(x).to(torch.complex64)).detach()
    assert pr.relative_error(predicted * valid, b, dim=(0, 1, 2)) < 1e-3


def test_a_cxi_file_needs_no_config(tmp_path, caplog):
    caplog.set_level("INFO", "torchpr")
    mask, dark = np.zeros((24, 24), np.uint32), 50 + np.arange(24.0) * np.ones((3, 24, 1))
    mask[3, 4], mask[12, 12] = 0x4, 0x1000  # hot; merely above the background
    frames = FRAMES + dark[0] + 1e6 * (mask == 4)
    path = save_cxi(tmp_path / "a.cxi", frames, mask=mask, data_dark=dark, probe=24 * lab.probe())
    _, experiment = load(path)
    assert_explains(experiment, lab.SAMPLE)
    assert (~experiment.read().valid).sum() == 25
    quick = ["--set", "solver.max_steps=25", "--out", str(tmp_path / "out")]
    assert main(["reconstruct", str(path), *quick]) == 0
    printed = caplog.text
    assert all(word in printed for word in ("100 pm", "800 mm", "100 um", "data_dark", "mask"))
    report = json.loads((tmp_path / "out" / "report.json").read_text())
    assert report["residual"] < 0.05
    assert report["pixel"] == pytest.approx([FAR_PIXEL] * 2)
    assert_explains(load(path, config=str(tmp_path / "out" / "config.yaml"))[1], lab.SAMPLE)


@pytest.mark.parametrize(
    ("basis", "axes"),
    [
        (((0, -1, 0), (-1, 0, 0)), ["column", "row", "skip"]),
        (((0, 1, 0), (-1, 0, 0)), ["column", "-row", "skip"]),
        (((1, 0, 0), (0, -1, 0)), ["-row", "column", "skip"]),
        (((SIN, -COS, 0), (-COS, -SIN, 0)), ["column", "row", "skip"]),
        (((COS, SIN, 0), (SIN, -COS, 0)), ["-row", "column", "skip"]),
    ],
)
@pytest.mark.parametrize("transposed", [False, True])
def test_basis_vectors_orient_the_scan(tmp_path, basis, axes, transposed):
    stored = {"basis_vectors": lab.PITCH * np.array(basis).T} if transposed else {}
    config, experiment = load(save_cxi(tmp_path / "a.cxi", FRAMES, basis=basis, **stored))
    assert config.instrument.positions.axes == axes
    np.testing.assert_allclose(corners(experiment), CORNERS, atol=1e-3)


def test_settings_override_the_file_and_what_it_lacks_is_named(tmp_path):
    sizes = {"basis_vectors": None, "x_pixel_size": 1e-4, "y_pixel_size": 2e-4, "distance": None}
    path = save_cxi(tmp_path / "a.cxi", FRAMES, data_dark=np.ones((24, 24)), **sizes)
    with pytest.raises(ValueError, match=r"required.*: distance\."):
        load(path)
    config, experiment = load(path, "instrument.distance=0.8", "frames.dark=null")
    assert experiment.pixel().tolist() == pytest.approx([FAR_PIXEL / 2, FAR_PIXEL])
    assert config.frames.dark is None
    with pytest.raises(ValueError, match="torchpr inspect"):
        np.save(tmp_path / "a.npy", FRAMES)
        load(tmp_path / "a.npy")


def test_a_cone_beam_is_scaled_by_its_magnification(tmp_path):
    magnification = (2e-3 + lab.DISTANCE) / 2e-3
    pixel, distance = lab.PITCH / magnification, lab.DISTANCE / magnification
    path = save_cxi(tmp_path / "a.cxi", lab.near_frames(distance, pixel), pixel)
    with pytest.raises(ValueError, match="focus_distance"):
        load(path)
    op = load(path, "instrument.focus_distance=2 mm")[1].op
    assert (op.regime, op.distance().item()) == ("near", pytest.approx(distance))
    assert op.signal_pixel().tolist() == pytest.approx([pixel] * 2)


def test_nexus_with_units_a_raster_and_separate_motors(tmp_path):
    with h5py.File(tmp_path / "a.nxs", "w") as file:

        def add(name, value, unit, **attributes):
            file[f"scan/{name}"] = value
            file[f"scan/{name}"].attrs.update(units=unit, **attributes)

        add("i13/merlin/data", FRAMES.reshape(5, 5, 24, 24), "counts")
        add("i13/merlin/distance", 800, "mm")
        add("i13/merlin/x_pixel_size", [100], "microns")
        add("i13/source/energy", 3.0, "GeV")
        add("i13/beam/incident_energy", 12.39842, "keV")
        add("sample/transformations/x", CORNERS[:, 1].reshape(5, 5) * FAR_PIXEL * 1e6, "um")
        rows = -CORNERS[:, 0].reshape(5, 5) * FAR_PIXEL * 1e3
        add("sample/transformations/y", rows, "mm", vector=[0, -1, 0])
        for name, kind in {"": "entry", "i13": "instrument", "i13/merlin": "detector"}.items():
            file[f"scan/{name}"].attrs["NX_class"] = np.bytes_(f"NX{kind}")
    _, experiment = load(tmp_path / "a.nxs")
    assert experiment.op.wavelength().item() == pytest.approx(1e-10, rel=1e-5)
    np.testing.assert_allclose(corners(experiment), CORNERS, atol=1e-3)


@pytest.mark.parametrize("orientation", range(8))
def test_ptylab_with_every_orientation(tmp_path, orientation):
    def as_stored(pictures):
        flipped = np.flip(pictures, [axis for axis, bit in ((-2, 2), (-1, 1)) if orientation & bit])
        return flipped.swapaxes(-2, -1) if orientation & 4 else flipped

    frames = lab.near_frames(300.0, lab.PITCH)
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.update(ptychogram=as_stored(frames), encoder=(CORNERS - 6) * lab.PITCH, zo=[[300.0]])
        file.update(wavelength=[1e-10], dxd=lab.PITCH, orientation=orientation)
    np.save(tmp_path / "p.npy", as_stored(30 * np.exp(0.1 * lab.texture((24, 24), 3))))
    probe = f"instrument.probe={{file: {tmp_path / 'p.npy'}}}"
    _, experiment = load(tmp_path / "a.hdf5", "instrument.regime=near", probe)
    assert_explains(experiment, as_stored(lab.SAMPLE).copy())


def test_ptylab_for_a_microscope(tmp_path):
    leds = np.array([[0, 0], [3e-3, -1e-3]])
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.update(ptychogram=FRAMES[:2], encoder=leds, wavelength=5e-7, dxd=8e-6, zled=0.1)
        file.update(magnification=4, NA=0.1)
    op = load(tmp_path / "a.hdf5")[1].op
    sines = leds / np.sqrt(0.01 + (leds**2).sum(1, keepdims=True))
    np.testing.assert_allclose(op.shifts().detach(), sines * 24 * 2e-6 / 5e-7, rtol=1e-5)


def test_an_aborted_scan_and_a_subset_keep_their_own_positions(tmp_path):
    path = save_cxi(tmp_path / "a.cxi", FRAMES)
    with h5py.File(path, "a") as file:
        del file[name := "entry_1/instrument_1/detector_1/data"]
        file.create_dataset(name, FRAMES.shape, "f4", chunks=(1, 24, 24))[:20] = FRAMES[:20]
        file["entry_1/sample_1/geometry_1/translation"][20:] = np.nan
    with pytest.warns(UserWarning, match="missing frames 20, 22, 24"):
        _, experiment = load(path, "frames.subset=::2", "frames.binning=2", "frames.center=null")
    assert experiment.frames.shape == (10, 12, 12)
    np.testing.assert_allclose(
        corners(experiment), CORNERS[:20:2] - CORNERS[:20:2].min(0), atol=1e-3
    )


@pytest.fixture
def with_table(tmp_path):
    np.save(tmp_path / "a.npy", FRAMES)

    def with_table(header, line, options):
        rows = [line.format(row=row, column=column, n=n) for n, (row, column) in enumerate(CORNERS)]
        (tmp_path / "a.csv").write_text("\n".join([header, *rows]), "utf-8")
        positions = f"instrument.positions={{file: {tmp_path / 'a.csv'}, {options}}}"
        lengths = ["instrument.wavelength=1e-10", "instrument.pixel=1e-4", "instrument.distance=24"]
        return corners(load(tmp_path / "a.npy", *UNSCALED, *lengths, positions)[1])

    return with_table


@pytest.mark.parametrize(
    ("header", "line", "options"),
    [
        ("y,x", "{row},{column}", "unit: um"),
        ("x,y", "{column},{row}", "unit: um, axes: [column, row]"),
        ("n,X (µm),file,Y_nm", "{n},-{column},a{n}.tif,{row}000", "axes: {x: -column, y: row}"),
        ("file;x;y", "a{n}.tif;{column},0;{row},0", "unit: um, axes: [skip, column, row]"),
        ("file;x;y", "a{n}.tif;{column},0;{row},0", "unit: um, axes: [column, row]"),
        ("", "{column} -{row}", "unit: pixel, rotation: 90, axes: [row, column]"),
    ],
)
def test_a_table_of_positions(with_table, header, line, options):
    np.testing.assert_allclose(with_table(header, line, options), CORNERS, atol=1e-3)


def test_a_header_that_contradicts_the_settings(with_table):
    with pytest.warns(UserWarning, match=r"header PosX, PosY.*axes: \[column, row\]"):
        with_table("PosX,PosY", "{row},{column}", "unit: um")
    with pytest.warns(UserWarning, match="unit is um, but the file says mm"):
        with_table("y [mm],x [mm]", "{row},{column}", "unit: um")
    with pytest.raises(ValueError, match="0 columns named 'z'"):
        with_table("y,x", "{row},{column}", "unit: um, axes: {z: row, x: column}")
    with pytest.raises(ValueError, match="unit is required"):
        with_table("y,x", "{row},{column}", "axes: [row, column]")


def test_inspect_writes_a_config_that_runs(tmp_path, capsys):
    path = save_cxi(tmp_path / "a.cxi", FRAMES)
    assert main(["inspect", str(path), "--out", str(tmp_path / "look")]) == 0
    assert "25×24×24 float64" in capsys.readouterr().out
    written, alone = load(path, config=str(tmp_path / "look" / "config.yaml"))[0], load(path)[0]
    assert written.instrument.model_dump() == alone.instrument.model_dump() | {"wavelength": 1e-10}


def test_inspect_leaves_blanks_that_are_asked_for(tmp_path):
    arrays = {"I": np.moveaxis(FRAMES, 0, -1), "scan_px": CORNERS, "dark": FRAMES[0]}
    np.savez(path := tmp_path / "a.npz", wavelength=1e-10, **arrays)
    assert main(["inspect", str(path), "--out", str(tmp_path / "look")]) == 0
    config = str(tmp_path / "look" / "config.yaml")
    settings = ["instrument.positions.axes=[row, column]", "instrument.regime=far"]
    with pytest.raises(ValueError, match="required, but not given: pixel, distance"):
        load(path, *settings, "instrument.positions.unit=nm", config=config)
    _, experiment = load(path, *settings, config=config)
    assert experiment.pixel is None
    np.testing.assert_allclose(corners(experiment), CORNERS, atol=1e-3)


def test_a_white_image_is_named_with_the_setting_that_uses_it(tmp_path):
    white = np.linspace(0.5, 1.5, 24) * np.ones((24, 1))
    path = save_cxi(tmp_path / "a.cxi", FRAMES * white, data_white=white, probe=24 * lab.probe())
    with pytest.warns(UserWarning, match=r"frames\.flat\.key=") as caught:
        load(path)
        setting = str(caught[0].message).rsplit("set ", 1)[1].rstrip(".")
        assert_explains(load(path, setting)[1], lab.SAMPLE)
