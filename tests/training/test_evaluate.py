import json
import math

import pytest
import torch
from training_runs import make_images, train

from torchpr.cli import main
from torchpr.io import read_image
from torchpr.training.evaluation.methods import SOLVERS
from torchpr.training.evaluation.spread import Spread
from torchpr.training.protocol import fresh_masks, trial


@pytest.fixture
def folder(tmp_path):
    return make_images(tmp_path / "images", 2)


def evaluate(folder, *words):
    out = folder.parent / "scores"
    words = [folder, "--draws", 1, "--alpha", 27, "--out", out, "--overwrite", *words]
    if main(["evaluate", *map(str, words)]) != 0:
        return None
    return json.loads((out / "scores.json").read_text())


def test_a_trial_follows_the_published_protocol():
    x, generator, seen = torch.rand(96, 96), torch.Generator().manual_seed(0), []
    op = fresh_masks(x, generator)
    x_hat, psnr = trial(lambda b: seen.append(b) or torch.full_like(x, 3), op, x, 27, generator)
    assert op.masks().shape == (4, 96, 96) and (op.masks().abs() - 1).abs().max() < 1e-6
    z = torch.fft.fft2(op.masks() * x).abs() / 96
    noise = ((seen[0] - z**2) / z)[z > 0.5]  # where clipping at 0 plays no part
    assert noise.std().item() == pytest.approx(27 / 255, rel=0.02) and seen[0].min() == 0
    assert x_hat.max() == 1
    assert psnr == pytest.approx(-10 * math.log10((1 - x).square().mean()), abs=1e-4)


def test_scores_for_each_image_and_on_average(folder, capsys):
    scores = evaluate(folder, "--method", "AlternatingGradient", "--alpha", 0, 9, 81, "--draws", 2)
    draws = torch.tensor(list(scores["draws"].values()))
    assert scores["version"] == 1 and draws.shape == (2, 3, 2)
    assert (draws[..., 0] != draws[..., 1]).all()
    assert scores["mean"] == pytest.approx(draws.mean((0, 2)).tolist())
    assert scores["mean"][0] > 100 and scores["mean"][1] == pytest.approx(37.3, abs=1)
    rows = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.split("\n")[:4]}
    assert rows["1.png"] == [f"{value:.2f}" for value in scores["images"]["1.png"]]
    assert rows["mean"] == [f"{value:.2f}" for value in scores["mean"]]
    assert read_image(folder.parent / "scores" / "images.png").shape == (3, 4 * 26 - 2, 2 * 22 - 2)


def test_a_score_depends_on_the_seed_and_not_on_other_images(folder):
    both = evaluate(folder)["images"]
    (folder / "0.png").unlink()
    assert evaluate(folder)["images"] == {"1.png": both["1.png"]}
    assert evaluate(folder, "--seed", 1)["images"]["1.png"] != both["1.png"]


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver(folder, name):
    start, end = (evaluate(folder, "--method", name, "--steps", n, "--alpha", 1) for n in (0, 60))
    assert end["mean"][0] > start["mean"][0] + 3


def test_a_run_its_weights_and_its_checkpoint_score_alike(folder, tmp_path):
    run = tmp_path / "run"
    train(run)
    paths = run, run / "weights.npz", run / "checkpoint.npz"
    scores = [evaluate(folder, "--method", path)["mean"][0] for path in paths]
    assert scores[0] == scores[1] == pytest.approx(scores[2], abs=0.01)
    assert evaluate(folder)["mean"][0] > scores[0] + 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--method", "RAR"], "did you mean 'raar'"),
        (["--method", __file__], "not written by `torchpr train`"),
        (["--steps", 3], "--steps does not apply"),
        (["--alpha", "nan"], "finite"),
        (["--draws", 0], "at least 1"),
        (["--views", 9], "8"),
        (["--config", "shot"], "two kinds of noise"),
    ],
)
def test_refusals_come_before_any_output(folder, capsys, words, message):
    assert evaluate(folder, *words) is None
    assert message in capsys.readouterr().err
    assert not (folder.parent / "scores").exists()


def test_intervals_of_exact_samples_cover_their_level():
    spread = torch.linspace(0.1, 1, 100).expand(100, 100)
    x, *samples = spread * torch.randn(5, 100, 100, dtype=torch.complex64)
    scores = Spread.of(torch.stack(samples), x)
    assert scores.coverage == pytest.approx(0.9, abs=0.01) and scores.error_ratio > 1.5
    assert Spread.of(torch.stack(samples) / 3, x).coverage < 0.65


def test_samples_are_scored_on_request(folder, capsys):
    assert evaluate(folder, "--samples", 3, "--method", "tv") is None
    assert "--samples needs" in capsys.readouterr().err
    scores = evaluate(folder, "--samples", 3)["samples"]
    assert 0.75 < scores["coverage"][0] < 0.97 and len(scores["draws"]) == 2
    assert f"{100 * scores['coverage'][0]:.2f}" in capsys.readouterr().out
