"""`pr.load`: the command's experiment in a script, with our instruments and the user's own."""

import json
import subprocess
import sys
from pathlib import Path

import h5py
import lab_scans
import numpy as np
import pytest
import tifffile
import torch
import yaml

import torchpr as pr
from torchpr import parts
from torchpr.cli import main
from torchpr.experiment import results

OPTICS = {"wavelength": 500e-9, "pixel": 2e-6}
MINE = """
import torch, torchpr as pr
from torchpr import parts

def lensless(distance, detector=None):
    masks = torch.exp(2j * torch.pi * torch.rand(24, 16, 16))
    travel = parts.Propagate(distance, wavelength=500e-9, pixel=2e-6, learn="distance")
    detector = parts.Bin(detector) if detector else None
    return pr.Chain((16, 16), parts.Multiply(masks), travel, detector=detector)
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def saved(op, x=None):
    x = torch.randn(op.signal_shape, dtype=torch.complex64) if x is None else x
    np.save("b.npy", op(x).detach())
    return x


def error(x_hat, x):
    return pr.relative_error(x_hat.flatten(), x.flatten())


def test_a_cxi_file_opens_in_silence_and_gives_what_the_command_gives(capfd, monkeypatch):
    path = lab_scans.save_cxi(Path("scan.cxi"), frames := lab_scans.far_frames())
    config = {"solver": {"max_steps": np.int64(8)}, "output": {"resolution": False}}
    stream, steps = torch.get_rng_state(), []
    experiment = pr.load(path, config)
    b, valid = experiment.read()
    assert (experiment.config.instrument.regime, experiment.config.find) == ("far", [])
    assert abs(experiment.config.instrument.defocus) == pytest.approx(2e-4, rel=0.3)
    assert valid.all() and torch.allclose(b, torch.from_numpy(frames).float())
    result = experiment.reconstruct(callback=steps.append)
    assert isinstance(result, pr.Result) and len(steps) == 9
    assert capfd.readouterr() == ("", "") and list(Path().iterdir()) == [path]
    assert torch.equal(stream, torch.get_rng_state()) and set(config) == {"solver", "output"}

    Path("found.yaml").write_text(experiment.config.to_yaml(), encoding="utf-8")
    monkeypatch.setattr(results, "_write_preview", lambda *_: None)
    assert main(["reconstruct", "scan.cxi", "--config", "found.yaml", "--out", "out"]) == 0
    torch.testing.assert_close(result.x, torch.from_numpy(np.load("out/result.npy")))
    probe = torch.from_numpy(np.load("out/instrument.npz")["probe"])
    torch.testing.assert_close(experiment.op.probe().detach(), probe)


def holograms():
    settings = {**OPTICS, "distance": [1e-4, 2e-4, 4e-4]}
    op = pr.Propagation((16, 16), **settings)
    return {"kind": "holography", **settings}, op(1 - 0.2 * torch.rand(16, 16))


def microscope():
    leds = 4e-3 * (torch.cartesian_prod(*[torch.arange(3.0)] * 2) - 1)
    np.save("leds.npy", leds)
    settings = {"wavelength": 500e-9, "pixel": 1.5e-6, "na": 0.1, "height": 0.08}
    instrument = {"kind": "fourier_ptychography", **settings}
    instrument["leds"] = {"file": Path("leds.npy"), "unit": "m"}
    np.save("b.npy", np.ones((9, 16, 16)))
    op = pr.load("b.npy", {"instrument": instrument}).op
    return instrument, op(1 - 0.2 * torch.rand(op.signal_shape))


def pattern():
    support = torch.zeros(16, 16)
    support[:5, :6] = 1
    np.save("support.npy", support)
    instrument = {"kind": "diffraction", "centered": False, "support": {"file": "support.npy"}}
    return instrument, torch.fft.fft2(support * (1 + torch.rand(16, 16))).abs() ** 2


def bead():
    optics = {"wavelength": 600e-9, "na": 1.1, "medium_index": 1.33, "pixel": 120e-9}
    op = pr.PointSpread((24, 24), **optics, defocus=[-5e-7, 0, 5e-7])
    frames = 100 + torch.poisson(2e6 * op(op.pupil(torch.tensor([0, 0, 0, 0, 0.08, 0]))) + 5)
    return {"kind": "wavefront", **optics, "planes": 3, "step": 5e-7, "order": 2}, frames


@pytest.mark.parametrize("case", [holograms, microscope, pattern, bead])
def test_the_fitted_operator_predicts_the_frames_for_every_kind(case, capfd):
    instrument, frames = case()
    np.save("b.npy", frames)
    before = sorted(Path().iterdir())
    experiment = pr.load("b.npy", {"instrument": instrument, "solver": {"max_steps": 60}})
    result = experiment.reconstruct()
    b, _ = experiment.read()
    assert b.shape == experiment.op.measurement_shape
    miss = (experiment.op(result.x).sqrt() - b.sqrt()).norm() / b.sqrt().norm()
    assert miss < (0.15 if case is pattern else 0.03)
    assert capfd.readouterr() == ("", "") and sorted(Path().iterdir()) == before


@pytest.mark.parametrize(
    ("signal", "masks"), [((), ()), ((24,), (8,)), ((6, 8), (2, 4)), ((4, 5, 6), (8,))], ids=str
)
def test_an_own_operator_of_any_rank_is_solved_and_written(signal, masks):
    op = pr.GaussianMatrix(128, 16)
    if signal:
        phases = torch.exp(2j * torch.pi * torch.rand(*masks, *signal))
        op = pr.Chain(signal, parts.Multiply(phases), parts.Fourier())
    x = saved(op)
    experiment = pr.load("b.npy", {"output": {"unwrap": True}}, op=op)
    result = experiment.reconstruct(out="out")
    assert experiment.op is op and result.converged and error(result.x, x) < 5e-3
    np.testing.assert_array_equal(np.load("out/result.npy"), result.x)
    np.testing.assert_allclose(tifffile.imread("out/amplitude.tif").squeeze(), result.x.abs(), 1e-5)
    turns = (tifffile.imread("out/phase_unwrapped.tif") - tifffile.imread("out/phase.tif")) / np.pi
    np.testing.assert_allclose(turns / 2, (turns / 2).round(), atol=1e-5)
    assert Path("out/preview.png").exists()


@pytest.mark.parametrize("binning", [None, 2])
def test_the_command_refines_and_saves_an_own_chain(binning, monkeypatch, capsys):
    from torchpr.running.imports import import_object

    Path("lab").mkdir()
    Path("lab/mine.py").write_text(MINE)
    lensless = import_object("lab/mine.py:lensless")
    torch.manual_seed(0)  # as the factory is seeded
    x = saved(lensless(60e-6, binning), torch.exp(0.3j * torch.randn(16, 16)))
    instrument = {"kind": "python", "factory": "mine.py:lensless"}
    instrument["options"] = {"distance": 62e-6, "detector": binning}
    Path("lab/mine.yaml").write_text(yaml.safe_dump({"instrument": instrument}))
    monkeypatch.setattr(results, "_write_preview", lambda *_: None)
    words = ["b.npy", "--config", "lab/mine.yaml", "--out", "out", "--set", "solver.hold_out=8"]
    assert main(["reconstruct", *words]) == 0
    fitted = lensless(1e-6, binning)
    fitted.load_state_dict(
        {k: torch.from_numpy(v) for k, v in np.load("out/instrument.npz").items()}
    )
    assert fitted[1].distance().item() == pytest.approx(60e-6, rel=1e-3)
    assert error(torch.from_numpy(np.load("out/result.npy")), x) < 0.01
    report = json.loads(Path("out/report.json").read_text())
    assert report["held_out_residual"] < 0.01 and "parts.1.distance = " in capsys.readouterr().out
    assert report["fitted"] == {"parts.1.distance": pytest.approx(60e-6, rel=1e-3)}


def test_frames_that_are_left_out_keep_their_places_in_an_own_operator():
    op = pr.CodedDiffraction.random((8, 8), 10).double()
    x = saved(op)
    experiment = pr.load(
        "b.npy", {"instrument": op, "frames": {"subset": [9, 0, 1, 2, 4, 5, 6, 7]}}
    )
    b, valid = experiment.read()
    assert b.dtype == torch.float64 and valid.all((1, 2)).logical_not().nonzero().tolist() == [
        [3],
        [8],
    ]
    torch.testing.assert_close(b, op(x) * valid)
    assert error(experiment.reconstruct().x, x.cdouble()) < 5e-3


def test_an_own_operator_takes_the_frames_and_mask_of_a_cxi_file_but_not_its_geometry():
    op, mask = pr.CodedDiffraction.random((24, 24), 25), np.zeros((24, 24), np.uint32)
    mask[3, 4] = 1
    path = lab_scans.save_cxi(Path("scan.cxi"), lab_scans.far_frames(), mask=mask)
    b, valid = pr.load(path, op=op).read()
    with h5py.File(path) as file:
        assert b[7, 12, 12] == pytest.approx(file["entry_1/data_1/data"][7, 12, 12])
    assert valid.sum() == 25 * (24 * 24 - 1) and not valid[:, 3, 4].any()


def test_a_script_resumes_its_own_operator_and_no_other(monkeypatch):
    monkeypatch.setattr(results, "_write_preview", lambda *_: None)
    saved(op := pr.CodedDiffraction.random((8, 8), 6))

    def run(op, steps, **options):
        return pr.load("b.npy", {"solver": {"max_steps": steps}}, op=op).reconstruct(**options)

    run(op, 4, out="out")
    with pytest.raises(ValueError, match="the operator have changed"):
        run(pr.CodedDiffraction.random((8, 8), 6), 8, out="out", resume=True)
    torch.testing.assert_close(run(op, 8, out="out", resume=True).x, run(op, 8).x)


@pytest.mark.parametrize(
    ("config", "op", "message"),
    [
        (None, None, "does not describe its instrument"),
        (None, pr.CodedDiffraction(torch.ones(6, 10, 8)), r"frames of \(8, 10\).*\(6, 10, 8\)"),
        (None, pr.CodedDiffraction(torch.ones(5, 8, 10)), "takes 5 frames"),
        (None, pr.CodedDiffraction(torch.ones(2, 6, 8, 10), ndim=2), "must measure one signal"),
        ({"instrument": {"kind": "python", "factory": dict}}, None, "not a pr.Operator"),
        ({"instrument": {"kind": "holography", "distance": np.ones((2, 2))}}, None, "distance"),
        (None, torch.nn.Identity(), "op must be a pr.Operator"),
        (pr.CodedDiffraction(torch.ones(6, 8, 10)), None, "config must be a path or a dict"),
    ],
)
def test_what_does_not_fit_is_named(config, op, message):
    np.save("b.npy", np.ones((6, 8, 10)))
    with pytest.raises((ValueError, TypeError), match=message):
        pr.load("b.npy", config, op=op)


def test_load_brings_in_its_readers_only_when_it_is_called():
    code = "import sys, torchpr; torchpr.load; print({'h5py', 'pydantic'} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "set()\n"
