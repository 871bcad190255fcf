"""`torchpr reconstruct` on a simulated bead, and on holograms in a cone beam."""

import csv
import json

import numpy as np
import pytest
import tifffile
import torch
import yaml

import torchpr as pr
from torchpr.cli import main

OPTICS = {"wavelength": 600e-9, "na": 1.1, "medium_index": 1.33, "pixel": 120e-9}
BEAD = {"kind": "wavefront", **OPTICS, "planes": 7, "step": 400e-9, "order": 4}
TRUTH = torch.tensor([0, 0, 0, 0, 0.08, -0.05, 0.04, 0, 0, 0.06, 0, 0, 0, 0, -0.03])


def bead(**options):
    planes = [400e-9 * k - 330e-9 for k in range(-3, 4)]
    gains = torch.linspace(1, 0.7, 7)
    op = pr.PointSpread((34, 38), **OPTICS, defocus=planes, gains=gains, **options)
    return op, 100 + torch.poisson(2e5 * op(op.pupil(TRUTH)) + 5)


def run(folder, frames, instrument, **sections):
    np.save(folder / "frames.npy", frames)
    config = {"version": 1, "instrument": instrument, **sections}
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    paths = [str(folder / name) for name in ("frames.npy", "config.yaml", "out")]
    try:
        code = main(["reconstruct", paths[0], "--config", paths[1], "--out", paths[2]])
    except SystemExit as stop:
        code = stop.code
    return code or json.loads((folder / "out/report.json").read_text())


def test_the_source_is_located_and_its_aberration_written(tmp_path):
    op, frames = bead(center=(15.3, 20.6), blur=50e-9)
    frames[1, 3, 30] += 300  # a hot pixel
    report = run(tmp_path, frames, BEAD, solver={"hold_out": 3})
    assert report["center"] == pytest.approx([15.3, 20.6], abs=0.03)
    assert report["focus"] == pytest.approx(330e-9, abs=5e-9)
    assert report["background"] == pytest.approx(105, abs=0.7)
    assert report["blur"] == pytest.approx(50e-9, rel=0.1)
    assert report["gains"][6] / report["gains"][0] == pytest.approx(0.7, abs=0.01)
    assert report["gains"][2] is None
    assert report["strehl"] == pytest.approx(op.strehl(op.pupil(TRUTH)).item(), abs=0.02)
    assert report["rms_nm"] == pytest.approx(600 * TRUTH.norm().item(), rel=0.03)
    assert report["held_out"]["error"] < 0.05 < 0.2 < report["held_out"]["without_aberration"]
    assert report["status"] == "converged"

    noll, ansi = (
        list(csv.DictReader((tmp_path / f"out/zernike_{name}.csv").read_text().splitlines()))
        for name in ("noll", "ansi")
    )
    assert [float(row["waves"]) for row in noll] == pytest.approx(TRUTH.tolist(), abs=0.004)
    assert (ansi[3]["noll"], ansi[3]["name"]) == ("5", "astigmatism")
    assert float(ansi[3]["nm"]) == pytest.approx(48, abs=2)
    written = tifffile.imread(tmp_path / "out/wavefront.tif")
    inside, expected = (op.aperture() == 1).numpy(), pr.zernike.wavefront(TRUTH, len(written))
    np.testing.assert_allclose(written[inside], expected[inside], atol=0.03)
    assert np.isnan(written[0, 0])
    assert tifffile.imread(tmp_path / "out/psf.tif").shape == (7, 34, 38)


def test_a_wrong_aperture_is_not_called_converged(tmp_path, capsys):
    wrong = BEAD | {"na": 0.7, "refine": [], "amplitude_order": 0}
    assert not run(tmp_path, bead()[1], wrong)["converged"]
    assert "`na`" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("instrument", "sections", "message"),
    [
        ({"planes": None, "step": None, "defocus": [0.0]}, {}, "twin"),
        ({"step": None}, {}, "`planes` and their `step`"),
        ({}, {"priors": {"non_negative": True}}, "no use for priors"),
        ({}, {"solver": {"hold_out": 9}}, "leave out one or more"),
        ({}, {}, "No source"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, capsys, instrument, sections, message):
    code = run(
        tmp_path, torch.poisson(torch.full((7, 20, 20), 50.0)), BEAD | instrument, **sections
    )
    assert message in f"{code}{capsys.readouterr().err}"
    assert not (tmp_path / "out").exists()


def test_holograms_of_a_moving_sample_in_a_cone_beam(tmp_path):
    lengths = {
        "distance": [9e-4, 8.8e-4, 8.5e-4, 8e-4],
        "source_distance": [1e-4, 1.2e-4, 1.5e-4, 2e-4],
    }
    optics = {"wavelength": 500e-9, "pixel": 2e-5, "medium_index": 1.33, **lengths}
    op = pr.Propagation((16, 16), **optics)
    x = torch.ones(op.signal_shape)
    x[14:18, 15:19] = 0.6
    frames = op(x) * torch.tensor([100, 144, 225, 400]).view(4, 1, 1)
    report = run(tmp_path, frames, {"kind": "holography", **optics}, solver={"max_steps": 100})
    assert report["pixel"] == pytest.approx([2e-6, 2e-6])
    found = np.load(tmp_path / "out/result.npy")
    np.testing.assert_allclose(abs(found[10:22, 10:22]), x[10:22, 10:22], atol=0.12)
