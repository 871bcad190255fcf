"""Each command runs on an accelerator, gives the CPU's results, and leaves its stream alone."""

import csv
import json
import shutil
from pathlib import Path

import crystal_cases
import numpy as np
import optics_cases
import pytest
import torch
import yaml
from lab_scans import far_frames, save_cxi
from sounds import convergence, stft, voice
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from training_runs import checkpoint, make_images, train

import torchpr as pr
from torchpr import cli
from torchpr.experiment import results
from torchpr.io import read_sound, write_wav
from torchpr.running import devices
from torchpr.studies import demo
from torchpr.studies.reproduce.run import EXPERIMENTS

pytestmark = pytest.mark.device

RELEASE = Path(__file__).parents[1] / "experiment" / "release_0_2"
FEW = ["d=4", "trials=1", "steps=2"]
TINY = {
    "figure1": [*FEW, "signals=[lowpass]", "d=8"],
    "figure2": [*FEW, "default_steps=2"],
    "noise": FEW,
    "appendix": [*FEW, "default_steps=2"],
    "table1": ["max_side=4", "rounds=[1]", "default_steps=2"],
}


@pytest.fixture(autouse=True)
def _in_a_folder_with_an_untouched_stream(device, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stream = torch.get_device_module(device).get_rng_state
    before = stream()
    yield
    assert torch.equal(stream(), before)


def run(*words, settings=(), out="out"):
    words = [*map(str, words), *(f"--set={each}" for each in settings), "--out", str(out)]
    assert cli.main(words) == 0
    return Path(out)


def table(out):
    with (out / "results.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def difference(first, second):
    x, y = (torch.from_numpy(np.load(out / "result.npy")).flatten() for out in (first, second))
    return pr.relative_error(x, y)


def test_every_command_with_a_device_is_here():
    tested = {name.split("_")[1] for name in globals() if name.startswith("test_")}
    assert set(cli.COMMANDS) - tested == {"inspect", "info"}  # the last is in test_check.py


def from_another_stream(device, seed, function):
    with torch.random.fork_rng([device], device_type=device.type):
        torch.manual_seed(seed)
        return function()


def test_demo_seeds_its_random_start(device, monkeypatch):
    starts = []
    monkeypatch.setattr(demo, "_draw", lambda path, x, b, start, *_: starts.append(start))
    settings = [f"device={device}", "picture={max_side: 8, grey: true}", "measurement.photons=1e4"]
    settings += ["solver={start: random, max_steps: 2}"]
    for seed in (1, 2):
        from_another_stream(device, seed, lambda: run("demo", "--overwrite", settings=settings))
    assert torch.equal(*starts)


def test_demo_of_a_sound(device):
    write_wav("voice.wav", voice(3000), 8000)
    out = run("demo", "voice.wav", settings=[f"device={device}", "spectrogram.n_fft=256"])
    assert convergence(read_sound(out / "demo.wav")[0], stft(voice(3000)).abs()) < -30


def test_compare_seeds_its_random_starts(device):
    solvers = "solvers=[{name: GerchbergSaxton, options: {start: random}}]"
    settings = [f"device={device}", solvers, "shape=[4]", "ratios=[6]", "trials=2", "max_steps=2"]

    def errors():
        out = run("compare", "--snr", 30, "--overwrite", settings=settings)
        return [row["error"] for row in table(out)]

    assert from_another_stream(device, 1, errors) == from_another_stream(device, 2, errors)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_reproduce(device, name):
    assert table(run("reproduce", name, "--quick", settings=[f"device={device}", *TINY[name]]))


@pytest.mark.parametrize("solver", ["MinibatchPIE", "refine", "AlternatingGradient"])
def test_reconstruct_resumes_what_the_cpu_began(device, solver, tmp_path):
    shutil.copy(RELEASE / solver / "checkpoint.npz", tmp_path)
    case = [RELEASE / solver / "frames.npz", "--config", RELEASE / solver / "config.yaml"]
    settings = [f"device={device}", "solver.max_steps=15"]
    run("reconstruct", *case, "--resume", settings=settings, out=tmp_path)
    assert difference(tmp_path, RELEASE / solver) < 1e-3


def scan():
    return [save_cxi(Path("scan.cxi"), far_frames()), "--set=instrument.defocus=2e-4"]


def saved(frames, instrument, **sections):
    np.save("frames.npy", frames.detach().numpy())
    Path("lab.yaml").write_text(yaml.safe_dump({"instrument": instrument, **sections}))
    return ["frames.npy", "--config", "lab.yaml"]


def holograms():
    op = optics_cases.propagation(None)
    geometry = {"wavelength": 500e-9, "pixel": 2e-6, "distance": op.distance().tolist()}
    return saved(op(optics_cases.smooth((8, 9))), {"kind": "holography", **geometry})


def microscope():
    op = optics_cases.fourier_ptychography(None)
    geometry = {"wavelength": 500e-9, "pixel": 2e-6, "na": 0.1, "height": 0.1, "defocus": 3e-5}
    leds = {"grid": {"shape": [5, 5], "pitch": 3.1e-3, "order": "raster"}, "offset": [2e-4, -3e-4]}
    instrument = {"kind": "fourier_ptychography", **geometry, **leds}
    return saved(op(optics_cases.smooth(op.signal_shape)), instrument)


def bead():
    optics = {"wavelength": 600e-9, "na": 0.8, "pixel": 2e-7}
    op = pr.PointSpread((20, 20), **optics, defocus=[-5e-7, 0, 5e-7])
    frames = 5 + 1e5 * op(op.pupil(torch.tensor([0, 0, 0, 0, 0.08, -0.05])))
    return saved(frames, {"kind": "wavefront", **optics, "planes": 3, "step": 5e-7, "order": 2})


@pytest.mark.parametrize("make", [scan, holograms, microscope, bead])
def test_reconstruct(device, make, monkeypatch):
    monkeypatch.setattr(results, "_write_preview", lambda *_: None)
    words = ["reconstruct", *make(), "--set=solver.max_steps=3"]
    found = run(*words, settings=[f"device={device}"])
    assert difference(found, run(*words, out="on_the_cpu")) < 2e-3


@pytest.mark.filterwarnings("ignore:The object fills", "ignore:The peak lies")
def test_reconstruct_a_crystal(device, monkeypatch):
    monkeypatch.setattr(results, "_write_preview", lambda *_: None)
    angles = {"delta": 32.0, "gamma": 13.0, "step": 0.014}
    optics = {"kind": "bragg", "energy": 9, "pixel": 110e-6, "distance": 0.5, "refine": []}
    counts = torch.from_numpy(crystal_cases.rocking_curve((21, 21, 21), **angles))
    solver = {"shrinkwrap": {"steps": 2, "starts": 1}, "max_steps": 2}
    words = saved(counts, optics | angles, solver=solver)
    words.append("--set=frames.frame_axis=first")
    found = run("reconstruct", *words, settings=[f"device={device}"])
    outs = found, run("reconstruct", *words, out="on_the_cpu")
    x, y = (torch.from_numpy(np.load(out / "crystal.npy")).flatten() for out in outs)
    assert pr.relative_error(x, y) < 2e-3


def test_reconstruct_under_torchrun_touches_its_own_gpu_first(device, monkeypatch):
    class Touch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if (place := kwargs.get("device")) is not None and place.type == device.type:
                raise SystemExit(str(place))
            return function(*args, **kwargs)

    words = ["reconstruct", *holograms()]
    monkeypatch.setattr(devices, "gpus", lambda: [torch.device(device.type, k) for k in range(4)])
    monkeypatch.setenv("WORLD_SIZE", "8")
    monkeypatch.setenv("LOCAL_RANK", "2")
    with pytest.raises(SystemExit, match=f"^{device.type}:2$"), Touch():
        run(*words, settings=[f"device={device.type}"])


def test_train_and_resume(device):
    settings = [f"device={device}", "training.precision=bfloat16", "training.steps=1"]
    assert train("out", *settings) == 0
    assert train("out", *settings, "training.steps=2", flags=["--resume"]) == 0
    stored = checkpoint(Path("out"))
    assert stored.header["step"] == 2 and all(t.isfinite().all() for t in stored.tensors.values())


def test_evaluate(device):
    def scores(name):
        words = ["--draws", 1, "--alpha", 27, "--device", name, "--overwrite"]
        out = run("evaluate", folder, "--method", "AlternatingGradient", *words)
        return json.loads((out / "scores.json").read_text())["mean"]

    folder = make_images(Path("images"), 1, (16, 16))
    assert_close(scores(device), scores("cpu"), atol=0.05, rtol=0)
