"""`train`, `evaluate` and `compare` through the instrument of a lab's file."""

import csv
import json
import pickle
from pathlib import Path

import h5py
import lab_scans
import numpy as np
import pytest
import torch
from training_runs import checkpoint, make_images, train

import torchpr as pr
from torchpr.cli import main
from torchpr.experiment.simulation import load
from torchpr.training.recordings import Recordings
from torchpr.training.self_supervised import held_out_pixels
from torchpr.training.settings import TrainConfig

KNOWN = {"instrument": {"centered": True, "defocus": 2e-4}, "solver": {"max_steps": 20}}
SCAN = f"instrument={json.dumps({'file': 'scan.cxi', 'config': KNOWN})}"
SHORT = "model.design=unrolled", "training.steps=1", "training.batch=1"


@pytest.fixture(autouse=True)
def _scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lab_scans.save_cxi("scan.cxi", lab_scans.far_frames())


def test_the_instrument_is_the_one_that_load_fits(tmp_path, monkeypatch):
    experiment = pr.load("scan.cxi", KNOWN)
    experiment.reconstruct()
    Path("run.yaml").write_text(SCAN.replace("=", ": ", 1))
    monkeypatch.chdir(tmp_path.parent)  # the file is relative to the config
    config = load(TrainConfig, tmp_path / "run.yaml", [], "train")
    op = config.operator((1, 1))
    torch.testing.assert_close(op.state_dict(), experiment.op.state_dict())
    assert not op.learned() and len(pickle.dumps(config)) < 5000


def test_a_network_is_trained_and_scored_on_pictures_through_the_scan(capsys):
    images = make_images(Path("images"), 2, (40, 40))
    assert train(Path("run"), SCAN, *SHORT, f"data.folder={images}", "camera.photons=1") == 0
    words = ["images", "--config", "run/config.yaml", "--method", "run", "--draws", "1"]
    assert main(["evaluate", *words, "--out", "scores"]) == 0
    scores = json.loads(Path("scores/scores.json").read_text())
    assert scores["settings"]["instrument"]["kind"] == "file" and np.isfinite(scores["mean"][0])
    lab_scans.save_cxi("scan.cxi", 2 * lab_scans.far_frames())
    assert main(["train", "--resume", "--out", "run", "--set=training.steps=2"]) == 2
    assert "the contents of instrument.file have changed" in capsys.readouterr().err


def test_one_scan_alone_trains_a_network_which_never_sees_the_validation_pixels():
    assert train(Path("run"), *SHORT, "data.frames=scan.cxi") == 0
    assert checkpoint(Path("run")).header["config"]["instrument"]["kind"] == "file"
    data = Recordings(load(TrainConfig, None, [SCAN, "data.frames=scan.cxi"], ""), range(1))
    (b,), (valid,) = data[0]
    assert torch.equal(~valid, held_out_pixels(valid.shape, 0.1, "validation", 0))
    assert not b[~valid].any() and data.validation[0].valid.all()


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        ("instrument_1/detector_1/distance", "0.cxi: its distance is 0.88"),
        ("sample_1/geometry_1/translation", "gives another instrument"),
    ],
)
def test_scans_of_other_samples_must_share_the_geometry(dataset, message):
    Path("scans").mkdir()
    for k in range(3):
        sample = np.exp(0.5j * lab_scans.texture((37, 37), k))
        lab_scans.save_cxi(f"scans/{k}.cxi", lab_scans.far_frames(sample=sample))
    config = load(TrainConfig, None, [SCAN, "data.frames=scans", "validation.images=1"], "")
    assert len(Recordings(config, range(1)).training) == 2
    for k in range(1 if "distance" in dataset else 3):
        with h5py.File(f"scans/{k}.cxi", "r+") as file:
            file["entry_1"][dataset][...] = 1.1 * file["entry_1"][dataset][...]
    with pytest.raises(ValueError, match=message):
        Recordings(config, range(1))


@pytest.fixture
def binned(monkeypatch):
    monkeypatch.syspath_prepend(".")
    Path("mine.py").write_text(
        "import torch, torchpr as pr\n"
        "masks = lambda: pr.parts.Multiply(torch.exp(7j * torch.rand(64, 8, 8)))\n"
        "op = lambda: pr.Chain((8, 8), masks(), pr.parts.Fourier(), detector=pr.parts.Bin(2))\n"
    )
    return "instrument={kind: python, factory: 'mine.py:op'}"


def test_a_network_is_trained_and_scored_through_a_chain_with_a_detector(binned):
    assert train(Path("run"), binned, *SHORT, "camera.mean_photons=1000") == 0
    words = [make_images(Path("images"), 1), "--config", "run/config.yaml", "--method", "run"]
    assert main(["evaluate", *map(str, words), "--draws", "1", "--out", "scores"]) == 0
    assert json.loads(Path("scores/scores.json").read_text())["mean"][0] > 20


def compared(*words):
    words = [*words, "--solvers", "AlternatingGradient", "--trials", "2", "--out", "out"]
    assert main(["compare", *words, "--set=max_steps=100", "--set=success=0.05"]) == 0
    (row,) = csv.DictReader(Path("out/results.csv").read_text().splitlines())
    return row


def test_solvers_are_compared_through_the_scan(monkeypatch):
    monkeypatch.setattr("torchpr.studies.compare.record.Record.plot", lambda *_: None)
    row = compared(f"--set={SCAN}")
    assert float(row["ratio"]) == pytest.approx(25 * 24**2 / 37**2, rel=0.06)
    assert float(row["success"]) == 1


def test_solvers_are_compared_through_a_chain_with_a_detector(monkeypatch, binned):
    monkeypatch.setattr("torchpr.studies.compare.record.Record.plot", lambda *_: None)
    row = compared(f"--set={binned}")
    assert (float(row["ratio"]), float(row["success"])) == (16, 1)
    assert float(row["applications"]) > 10
