"""`torchpr reconstruct` on a simulated bead, and on holograms in a cone beam."""

import contextlib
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


def found_terms(folder):
    return np.loadtxt(folder / "out/zernike_noll.csv", delimiter=",", skiprows=1, usecols=5)


@pytest.mark.parametrize(
    "ray", [np.s_[3:4, 15:16, 21:22], np.s_[5:6, 4:7, 8:11], np.s_[:, 9:10, 9:10]]
)
def test_cosmic_rays_and_hot_pixels_are_named_and_left_out(tmp_path, capsys, ray):
    _, frames = bead(center=(15.3, 20.6))
    hit = np.zeros(frames.shape, bool)
    frames[ray], hit[ray] = 1e8, True
    report = run(tmp_path, frames, BEAD | {"refine": ["gains"]})
    assert report["rays"] == np.argwhere(hit).tolist()
    assert "frame {}, row {}, column {}".format(*report["rays"][0]) in capsys.readouterr().err
    assert report["status"] == "converged"
    assert found_terms(tmp_path) == pytest.approx(TRUTH.tolist(), abs=0.004)


@pytest.mark.parametrize("pixel", [270e-9, 450e-9, 800e-9])
def test_the_core_of_a_coarse_image_is_no_cosmic_ray(tmp_path, pixel):
    planes = [400e-9 * k for k in range(-3, 4)]
    op = pr.PointSpread((16, 16), **OPTICS | {"pixel": pixel}, defocus=planes)
    frames = torch.poisson(1e5 * op(op.pupil(TRUTH)) + 5)
    instrument = BEAD | {"pixel": pixel, "refine": ["gains"]}
    assert run(tmp_path, frames, instrument, solver={"max_steps": 1})["rays"] == []


def test_the_summary_names_what_the_misfit_points_to(tmp_path, capsys):
    _, frames = bead(center=(15.3, 20.6))
    report = run(tmp_path, frames.clamp(max=frames.max() / 5), BEAD | {"refine": ["gains"]})
    assert report["causes"][0]["name"] == "saturation"
    assert "see frames.saturation" in capsys.readouterr().out


def test_planes_out_of_order_are_not_blamed_on_hot_pixels(tmp_path):
    _, frames = bead(center=(15.3, 20.6))
    report = run(tmp_path, frames[[0, 1, 4, 3, 2, 5, 6]], BEAD | {"refine": ["gains"]})
    assert not report["converged"]
    assert "bad_pixels" not in [cause["name"] for cause in report["causes"]]


def test_large_frames_are_cropped_to_the_brightest_source(tmp_path):
    _, frames = bead(center=(15.3, 20.6))
    large = torch.poisson(torch.full((7, 150, 200), 5.0)) + 100
    large[:, 100:134, 30:68] = frames
    large[:, 10:44, 140:178] = 105 + (frames - 105) / 3
    large[2, 70, 100] = 1e6  # a cosmic ray
    report = run(tmp_path, large, BEAD | {"refine": ["gains"]})
    assert report["center"] == pytest.approx([115.3, 50.6], abs=0.05)
    assert max(report["crop"][2:]) < 80
    assert found_terms(tmp_path) == pytest.approx(TRUTH.tolist(), abs=0.008)


@pytest.mark.parametrize(("radius", "padding"), [(1.0, ((20, 31), (40, 7))), (0.7, 0)])
def test_the_dark_border_of_an_aperture_is_padding_only_if_the_frames_say_so(
    tmp_path, radius, padding
):
    rows, columns = (np.indices((60, 60)) - 29.5) / 30
    aperture = (np.hypot(rows, columns) < radius) & (abs(columns) > 0.04)
    np.save(tmp_path / "map.npy", np.pad(aperture, padding))
    _, frames = bead(aperture=torch.tensor(aperture).float())
    report = run(tmp_path, frames, BEAD | {"aperture": {"file": "map.npy"}, "refine": ["gains"]})
    written = yaml.safe_load((tmp_path / "out/config.yaml").read_text())
    assert written["instrument"]["aperture"]["crop"] == bool(padding)
    assert report["status"] == "converged"
    assert found_terms(tmp_path)[4:6] == pytest.approx(TRUTH[4:6].tolist(), abs=0.02)


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        ("0,0,0,0.5,0,0.25\n0,0,0,-1,0.1,0", None),
        ("Z4,Z5,Z6\n0.5,0,0.25\n-1,0.1,0", None),
        (",z6,Noll 4,Z_5\n0,0.25,0.5,0\n1,0,-1,0.1", None),
        (
            "frame;file;ANSI 4 (nm);osa3 [µm];Z6_rad\n1;a.tif;300;0;1,5707963\n2;b.tif;-600;0,06;0",
            None,
        ),
        ("noll,first,second (nm)\n4,0.5,-600\n6,0.25,0\n5,0,60", None),
        ('"Z4" "Z5" "Z6"\n"1" 0.5 0 0.25\n"2" -1 0.1 0', None),
        ("Z4,0.5,-1\nZ5,0,0.1\nZ6,0.25,0", None),
        ("1,0,0,0,0.5,0,0.25\n2,0,0,0,-1,0.1,0", "first column"),
        ("piston,tip,tilt,focus,astig,astig2\n0,0,0,0.5,0,0.25\n0,0,0,-1,0.1,0", "from Z1 on"),
        ("Z0,Z1\n0,1\n1,0", ValueError),
        ("Z4,exposure\n0,1\n1,0", ValueError),
        ("Z4,ANSI4\n0,1\n1,0", ValueError),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_table_of_zernike_terms_is_read_by_its_header(tmp_path, table, warning):
    (tmp_path / "known.csv").write_text(table, "utf-8")
    np.save(tmp_path / "a.npy", np.ones((2, 16, 16)))
    instrument = {"kind": "wavefront", **OPTICS, "diversity": {"file": str(tmp_path / "known.csv")}}
    if warning is ValueError:
        with pytest.raises(ValueError, match=r"instrument\.diversity"):
            pr.load(tmp_path / "a.npy", {"instrument": instrument})
        return
    with pytest.warns(match=warning) if warning else contextlib.nullcontext():
        op = pr.load(tmp_path / "a.npy", {"instrument": instrument}).op
    expected = [[0, 0, 0, 0.5, 0, 0.25], [0, 0, 0, -1, 0.1, 0]]
    np.testing.assert_allclose(op.diversity(), expected, atol=1e-6)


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
