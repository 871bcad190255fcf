"""`train` and `evaluate` with an instrument, a camera, the user's model and measured frames."""

import json
import sys

import numpy as np
import pytest
import torch
from training_runs import assert_same_state, checkpoint, make_images, train

import torchpr as pr
from torchpr.cli import main
from torchpr.experiment.simulation import Simulation, load
from torchpr.running.config import shipped_configs
from torchpr.running.imports import import_object
from torchpr.training.evaluation.settings import EvaluateConfig

OPTICS = {"wavelength": 532e-9, "pixel": 2e-6, "distance": [1e-4, 2.5e-4, 5e-4]}
HOLOGRAPHY = f"instrument={json.dumps({'kind': 'holography', **OPTICS})}", "model.design=unrolled"
MODEL = """
import torch, torchpr as pr

class Net(torch.nn.Module):
    def __init__(self, op, width=2):
        super().__init__()
        self.solver = pr.AlternatingGradient(op, 2, real=True, start="flat")
        self.net = torch.nn.Sequential(
            torch.nn.Conv2d(1, width, 3, padding=1), torch.nn.BatchNorm2d(width),
            torch.nn.Dropout(0.2), torch.nn.Conv2d(width, 1, 1),
        )

    def forward(self, b):
        x = self.solver(b)
        return x + 0.1 * self.net(x[:, None])[:, 0]

def masks(count):
    return pr.CodedDiffraction.random((12, 16), count)
"""


@pytest.fixture(autouse=True)
def _own_search_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(MODEL)
    return tmp_path / "mine.py"


def evaluate(folder, *words):
    images = folder / "images"
    if not images.exists():
        make_images(images, 1, (16, 16))
    words = [images, "--draws", 1, "--out", folder / "scores", "--overwrite", *words]
    if main(["evaluate", *map(str, words)]) != 0:
        return None
    return json.loads((folder / "scores/scores.json").read_text())["mean"][0]


def validations(capsys):
    lines = capsys.readouterr().out.splitlines()
    return [float(line.split()[4]) for line in lines if "validation" in line.split()]


def record(folder, count=8):
    """Noisy holograms in counts, a file for each object."""
    folder.mkdir()
    x = torch.exp(1j * torch.rand(count, 1, 1) * torch.linspace(0, 1, 16).expand(16, 16))
    for k, b in enumerate(pr.noise.Camera(10)(pr.Propagation((16, 16), **OPTICS)(x))):
        np.save(folder / f"{k}.npy", (10 * b).round().numpy().astype("uint16"))
    return f"data.frames={folder}"


def test_measured_frames_alone_train_it_and_resume(tmp_path, capsys):
    settings = *HOLOGRAPHY, record(tmp_path / "frames"), "training.decay=0", "validation.images=3"
    assert train(tmp_path / "whole", *settings, "training.steps=12") == 0
    before, after = validations(capsys)
    assert after < 0.9 * before
    assert train(tmp_path / "parts", *settings, "training.steps=10", "data.workers=1") == 0
    resume = ["train", "--resume", "--out", str(tmp_path / "parts"), "--set=training.steps=12"]
    assert main(resume) == 0
    assert_same_state(tmp_path / "whole", tmp_path / "parts")
    np.save(tmp_path / "frames/3.npy", np.ones((3, 16, 16)))
    assert main(resume) == 2 and "are not those" in capsys.readouterr().err
    for shape, words in [((3, 16, 20), "3.npy gives another instrument"), ((2, 16, 16), "3.npy")]:
        np.save(tmp_path / "frames/3.npy", np.ones(shape))
        assert train(tmp_path / "new", *settings) == 2 and words in capsys.readouterr().err


def test_the_users_model_trains_resumes_and_is_scored(tmp_path, mine, capsys):
    model, stream = f"model={{design: '{mine}:Net', options: {{width: 3}}}}", torch.get_rng_state()
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    assert train(whole, model, "training.decay=0") == 0
    assert train(parts, model, "training.decay=0", "training.steps=3") == 0
    assert train(parts, model, "training.decay=0", flags=["--resume"]) == 0
    assert_same_state(whole, parts)
    assert torch.equal(stream, torch.get_rng_state())
    stored = checkpoint(whole).group("weights")
    assert stored["net.1.num_batches_tracked"] == 6 and not any("op" in key for key in stored)
    own = "--method", f"{mine}:Net"
    assert evaluate(tmp_path, *own, "--weights", whole) != evaluate(tmp_path, *own)
    assert evaluate(tmp_path, "--method", whole) is None  # a file alone never runs code
    assert "--weights" in capsys.readouterr().err


def test_files_are_found_beside_the_config_and_again_on_resuming(tmp_path, mine, monkeypatch):
    (tmp_path / "run.yaml").write_text(
        "instrument: {kind: python, factory: 'mine.py:masks', options: {count: 5}}\n"
        "object: real\nmodel: {design: 'mine.py:Net'}\ntraining: {steps: 1, batch: 2}\n"
    )
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    assert main(["train", "../run.yaml", "--out", "run"]) == 0
    assert main(["train", "--resume", "--out", "run", "--set", "training.steps=2"]) == 0


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ([HOLOGRAPHY[0], "model.design=refiner"], "set model.design=unrolled"),
        (["camera={read: 2}"], "give `photons` or `mean_photons`"),
        (["data.frames=x"], "`instrument`"),
        ([*HOLOGRAPHY, "data.frames=absent"], "is no folder"),
        ([*HOLOGRAPHY, "border=8"], "leaves nothing"),
        (["model.design=unroled"], "did you mean 'unrolled'"),
        (["model.design=absent.py:Net"], "there is no file"),
        (["model.design=torch.nn:Identity"], "module with parameters"),
        (["model.design=torch.nn:Linear"], "cannot call"),
        (["instrument={kind: python, factory: 'torch.nn:Identity'}", HOLOGRAPHY[1]], "Operator"),
    ],
)
def test_refusals_come_before_any_output(tmp_path, capsys, settings, words):
    assert train(tmp_path / "run", *settings) == 2
    assert words in capsys.readouterr().err and not (tmp_path / "run").exists()


@pytest.mark.parametrize("name", shipped_configs("evaluate"))
def test_every_benchmark_runs(tmp_path, name):
    assert np.isfinite(evaluate(tmp_path, "--config", name, "--method", "RAAR", "--steps", 1))
    saved = load(EvaluateConfig, tmp_path / "scores/evaluate.yaml", [], "")
    assert saved == load(EvaluateConfig, name, ["draws=1"], "evaluate")


def test_the_baselines_beat_the_plain_solver(tmp_path):
    noisy = "--config", "complex-masks", "--set", "object=absorbing", "--steps", 15, "--method"
    assert evaluate(tmp_path, *noisy, "tv") > evaluate(tmp_path, *noisy, "AlternatingGradient") + 3


def test_mean_photons_is_the_mean_count_in_a_pixel():
    light = 7e-3 * torch.rand(4, 64, 64)
    b = Simulation(camera={"mean_photons": 10}).expose(light, None, torch.Generator())
    counts = b * 10 / light.mean()
    torch.testing.assert_close(counts, counts.round())
    assert counts.mean().item() == pytest.approx(10, rel=0.02)


def test_a_score_ignores_the_twin_the_global_phase_and_the_border():
    x = torch.rand(8, 8)
    twin = Simulation().score(x.flip(0, 1), x, pr.OversampledFourier(torch.ones(8, 8)))
    assert twin[1] > 100
    x, op = x * 1j, pr.CodedDiffraction.random((8, 8), 4)
    spoiled = 1j * x.index_fill(0, torch.tensor(0), 5)
    assert (
        Simulation(border=1).score(spoiled, x, op)[1] > 100 > Simulation().score(spoiled, x, op)[1]
    )


@pytest.mark.parametrize(
    ("path", "words"),
    [("json", "no import path"), ("json:nothing", "defines no"), (".json:loads", "neither")],
)
def test_a_bad_import_path_is_named(path, words):
    with pytest.raises(ValueError, match=words):
        import_object(path)


def test_a_network_learns_complex_objects_and_is_scored_on_its_instrument(tmp_path, capsys):
    run, noise = tmp_path / "run", "camera={mean_photons: 10, read: 1}"
    assert train(run, *HOLOGRAPHY, noise, "object=phase", "training.steps=15") == 0
    before, after = validations(capsys)
    assert after > before + 1
    config = "--config", run / "config.yaml"
    plain = evaluate(tmp_path, *config, "--method", "AlternatingGradient")
    assert evaluate(tmp_path, *config, "--method", run) > plain + 1
    op = pr.Propagation((16, 16), **OPTICS)
    net = pr.pretrained(op, weights=run / "weights.npz", real=False)
    b = op(1 + 0.3 * torch.randn(1, 16, 16, dtype=torch.complex64))
    assert pr.relative_error(net(1e6 * b) / 1e3, net(b)) < 1e-3
