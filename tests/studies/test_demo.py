import re

import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchpr.cli import main
from torchpr.io.images import SAMPLE
from torchpr.running.config import load_config
from torchpr.studies.demo import DemoConfig

SMALL = ("--set", "picture.max_side=24")


@pytest.fixture
def demo(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def demo(*arguments, code=0):
        assert main(["demo", *map(str, arguments)]) == code
        captured = capsys.readouterr()
        return captured.err if code else captured.out

    return demo


def reported(text, label):
    return float(re.search(rf"^{label} +(\S+)", text, re.MULTILINE)[1])


def test_the_default_recovers_the_photograph(demo, tmp_path):
    before = torch.get_rng_state()
    text = demo()
    assert reported(text, "error") < 1e-5
    assert reported(text, "steps") <= 25
    assert "(converged)" in text
    out = tmp_path / "runs" / "demo"
    assert Image.open(out / "demo.png").width == 1100
    errors = EventAccumulator(str(out)).Reload().Scalars("solve/error")
    assert errors[0].value > 0.1 > 1e-5 > errors[-1].value
    assert torch.equal(before, torch.get_rng_state())


def test_the_shipped_config_holds_the_defaults():
    assert load_config(DemoConfig, "demo") == DemoConfig()


def test_the_saved_config_repeats_the_run(demo):
    noisy = ("--set", "measurement.photons=1e4", "--set", "solver.start=random")
    first = demo(*SMALL, *noisy, "--out", "first")
    again = demo("--config", "first/config.yaml")
    assert reported(first, "error") == reported(again, "error")
    assert 1e-3 < reported(first, "error") < 2e-2


def test_double_precision(demo):
    text = demo(*SMALL, "--set", "precision=double", "--set", "solver.tol=1e-14")
    assert reported(text, "error") < 1e-13


@pytest.mark.parametrize("colour", ["black", "red"])
def test_empty_channels_and_odd_names(demo, colour):
    Image.new("RGB", (21, 13), colour).save(name := "my $_$ é.PNG")
    text = demo(name, "--out", "my run")
    assert reported(text, "error") < 1e-5
    assert "21x13, RGB" in text
    assert "--logdir 'my run'" in text


def test_a_failure_to_converge_is_said(demo):
    assert "NOT converged" in demo(*SMALL, "--set", "solver.max_steps=2")


def test_results_are_replaced_only_on_request(demo, tmp_path):
    arguments = (*SMALL, "--set", "picture.grey=true", "--out", "out")
    demo(*arguments)
    assert "--overwrite" in demo(*arguments, code=2)
    demo(*arguments, "--overwrite")
    assert len(list(tmp_path.glob("out/events.*"))) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.png"], "missing.png: No such file"),
        ([SAMPLE.with_name("README.md")], "is not a PNG"),
        (["--config", SAMPLE], "is not a text file"),
        (["--set", "solver.toll=1"], "did you mean 'tol'"),
        (["--set", "measurement.num_masks=0"], "greater than or equal to 1"),
        (["--set", "measurement.num_masks=1e6"], "GiB of memory"),
        (["--set", "device=gpu"], "device 'gpu' cannot be used"),
        (["--set", "device=meta"], "device 'meta' cannot be used"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(demo, tmp_path, arguments, message):
    assert message in demo(*arguments, code=2)
    assert not list(tmp_path.iterdir())
