"""`torchpr reconstruct` from simulated files to its outputs, and what it refuses."""

import json

import h5py
import numpy as np
import optics_cases as cases
import pytest
import tifffile
import torch
import yaml
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchpr as pr
from torchpr.cli import main
from torchpr.experiment.preview import scale_bar
from torchpr.experiment.settings import ReconstructConfig
from torchpr.running.config import load_config, shipped_configs

HOLOGRAPHY = {
    "kind": "holography",
    "wavelength": "500 nm",
    "pixel": "2 µm",
    "distance": ["5um", 21e-6, "0.047 mm", 90e-6, 140e-6, 230e-6],
    "background": 1000,
}
MICROSCOPE = {
    "kind": "fourier_ptychography",
    **{"wavelength": 500e-9, "pixel": 2e-6, "na": 0.1, "height": 0.1, "defocus": 3e-5},
    "grid": {"shape": [5, 5], "pitch": 3.1e-3, "order": "raster"},
    "offset": [2e-4, -3e-4],
}


@pytest.fixture
def run(tmp_path):
    def run(file, *options, **config):
        path = tmp_path / "lab.yaml"
        path.write_text(yaml.safe_dump(config))
        paths = [tmp_path / file, "--config", path, "--out", tmp_path / "out"]
        return main(["reconstruct", *map(str, paths), *options])

    return run


@pytest.fixture
def holograms(tmp_path):
    """A stack of counts over a dark level, with a hot pixel, and the sample that it shows."""
    x = (0.5 + 0.5 * cases.speckle((8, 9))).to(torch.complex64)
    counts = (1000 * cases.propagation(None)(x) + 100).round().numpy().astype(np.uint16)
    counts[2, 3, 4] = 65535
    tifffile.imwrite(tmp_path / "stack.tif", counts)
    return x


def report(tmp_path):
    return json.loads((tmp_path / "out" / "report.json").read_text())


def result(tmp_path):
    return torch.from_numpy(np.load(tmp_path / "out" / "result.npy"))


def test_holograms_give_every_output(run, holograms, tmp_path, capsys):
    assert run("stack.tif", frames={"dark": 100, "saturation": 65535}, instrument=HOLOGRAPHY) == 0
    x, out = result(tmp_path), tmp_path / "out"
    assert pr.relative_error(x, holograms, dim=(0, 1)) < 3e-3
    assert x.sum().angle().abs() < 1e-5
    np.testing.assert_allclose(tifffile.imread(out / "amplitude.tif"), x.abs(), atol=1e-6)
    with tifffile.TiffFile(out / "phase.tif") as tiff:
        np.testing.assert_allclose(tiff.asarray(), x.angle(), atol=1e-6)
        assert tiff.imagej_metadata["unit"] == "um"
        assert tiff.pages.first.resolution == pytest.approx((0.5, 0.5))
    assert Image.open(out / "preview.png").width > 1000
    facts = report(tmp_path)
    assert (facts["version"], facts["status"], facts["converged"]) == (1, "converged", True)
    assert facts["valid_fraction"] == pytest.approx(431 / 432)
    curve = EventAccumulator(str(out)).Reload().Scalars("solve/residual")
    assert (curve[-1].step, curve[-1].value) == pytest.approx((facts["steps"], facts["residual"]))
    assert load_config(ReconstructConfig, out / "config.yaml").instrument.pixel == 2e-6
    assert "poor" not in capsys.readouterr().out
    assert run("stack.tif", instrument=HOLOGRAPHY) == 2  # the folder is not empty
    assert report(tmp_path) == facts


def test_the_learned_prior_cleans_dim_holograms(run, tmp_path):
    x = torch.ones(8, 9, dtype=torch.complex64)
    x[2:6, 3:] = 0.5
    np.save(tmp_path / "dim.npy", torch.poisson(10 * cases.propagation(None)(x)).numpy())
    errors = []
    for learned in (False, True):
        config = {"instrument": HOLOGRAPHY | {"background": 10}, "priors": {"learned": learned}}
        assert run("dim.npy", "--overwrite", solver={"max_steps": 15}, **config) == 0
        errors.append(pr.relative_error(result(tmp_path), x, dim=(0, 1)))
    assert errors[1] < 0.7 * errors[0]


def test_a_fit_that_is_cut_short_says_so(run, holograms, capsys):
    assert run("stack.tif", "--set", "solver.max_steps=9", instrument=HOLOGRAPHY) == 0
    assert "NOT converged" in capsys.readouterr().out


def test_a_cxi_scan_with_stage_positions_far_from_zero(run, tmp_path):
    op = cases.far_field(torch.float64)
    x = cases.speckle(op.signal_shape)
    rows, columns = (op.positions() - op.positions().amin(0)).T.numpy()
    op = pr.Ptychography(
        op.probe(), np.c_[rows, columns], wavelength=1e-10, distance=0.8, pixel=1e-4
    )
    with h5py.File(tmp_path / "scan.cxi", "w") as file:
        file["entry_1/data_1/data"] = op(x).numpy()
        file["entry_1/data_1/translation"] = 50 - 1e3 * np.c_[columns, rows, 0 * rows]
    np.save(tmp_path / "probe.npy", op.probe())
    instrument = {"kind": "ptychography", "regime": "far", "centered": False}
    instrument |= {
        "wavelength": 1e-10,
        "distance": 0.8,
        "pixel": 1e-4,
        "probe": {"file": "probe.npy"},
    }
    axes = ["-column", "-row", "skip"]
    instrument["positions"] = {"key": "entry_1/data_1/translation", "unit": "mm", "axes": axes}
    assert run("scan.cxi", instrument=instrument, solver={"tol": 1e-5}) == 0
    assert pr.relative_error(result(tmp_path), x, dim=(0, 1)) < 1e-3
    assert report(tmp_path)["pixel"] == pytest.approx([1e-7, 1e-7])


def test_refined_gains_are_saved_and_predict_held_out_frames(run, tmp_path):
    gains = 0.5 + torch.rand(25)
    op = cases.fourier_ptychography(None, gains=gains)
    amplitudes = op(cases.speckle(op.signal_shape)).sqrt()
    np.save(tmp_path / "leds.npy", amplitudes.movedim(0, -1))
    config = {"frames": {"values": "amplitude"}, "instrument": MICROSCOPE}
    config["solver"] = {"hold_out": 8, "max_steps": 50}
    assert run("leds.npy", **config) == 0
    fixed = report(tmp_path)
    assert run("leds.npy", "--overwrite", "--set", "instrument.refine=[gains]", **config) == 0
    assert report(tmp_path)["held_out_residual"] < 0.5 * fixed["held_out_residual"]
    ratio = np.delete(
        np.load(tmp_path / "out" / "instrument.npz")["gains"] / gains.numpy(), [7, 15, 23]
    )
    assert ratio.std() < 0.05 * ratio.mean()


def test_a_diffraction_pattern_is_searched_then_polished(run, tmp_path):
    support = torch.ones(10, 10).tril()
    x = support * torch.rand(10, 10)
    np.savez(tmp_path / "a.npz", b=pr.OversampledFourier(support, centered=True)(x), mask=support)
    instrument = {"kind": "diffraction", "centered": True, "support": {"key": "mask"}}
    solver = {"search": "hybrid_input_output", "search_steps": 100, "real": True, "tol": 1e-5}
    assert run("a.npz", frames={"key": "b"}, instrument=instrument, solver=solver) == 0
    assert pr.twin_error(result(tmp_path), x, dim=(0, 1)) < 1e-3
    assert report(tmp_path)["pixel"] is None


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("instrument.distance=1 mm", "takes 1 frames"),
        ("instrument.wavelength=532", "in metres"),
        ("instrument.pixel=2 furlongs", "532 nm"),
        ("instrument.kind=hologram", "holography"),
        ("instrument.distanse=1", "did you mean 'distance'"),
        ("instrument.background=0", "positive number"),
        ("instrument.margin=100000", "memory"),
        ("frames.dark={file: absent.tif}", "frames.dark:"),
        ("frames.dark={fil: a.tif}", "did you mean 'file'"),
        ("frames.dark=true", "number"),
        ("frames.region=[0, 0, 9, 9]", "does not lie within"),
        ("solver.hold_out=7", "only 6 frames"),
        ("version=2", "upgrade"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(
    run, holograms, tmp_path, capsys, override, message
):
    assert run("stack.tif", "--set", override, instrument=HOLOGRAPHY) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("width", "length", "label"),
    [(5.86e-3, 1e-3, "1 mm"), (38e-6, 5e-6, "5 µm"), (9e-7, 2e-7, "200 nm")],
)
def test_scale_bars_are_round(width, length, label):
    assert scale_bar(width) == (pytest.approx(length), label)


@pytest.mark.parametrize("name", shipped_configs("reconstruct"))
def test_shipped_configs_load(name):
    config = load_config(ReconstructConfig, name, folder="reconstruct")
    assert config.solver.max_steps is None  # each stops by itself
    beam = config.instrument
    wavelength = beam._wavelength() if beam.kind == "bragg" else beam.wavelength
    assert name == "far_field_star" or 1e-12 < wavelength < 1e-6


def test_a_patch_of_the_blood_smear_fits(data, tmp_path):
    quick = ["--set", "frames.region=[48, 48, 32, 32]", "--set", "solver.max_steps=12"]
    frames = str(data("measured/bloodsmear_green.mat"))
    main(["reconstruct", frames, "--config", "bloodsmear", *quick, "--out", str(tmp_path / "out")])
    assert report(tmp_path)["residual"] < 0.08
