"""`torchpr demo SOUND`."""

import re
from pathlib import Path

import pytest
import torch
from sounds import convergence, stft, voice
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchpr.cli import main
from torchpr.io import read_sound, write_wav
from torchpr.running.config import SHIPPED, load_config
from torchpr.studies.demo_sound import SoundDemoConfig


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_written_sound_has_the_spectrogram_and_the_printed_misfit(capsys):
    x = torch.stack([voice(5001), torch.zeros(5001)])
    write_wav("Speech.WAV", x, 16000)
    assert main(["demo", "Speech.WAV", "--set", "spectrogram.n_fft=256"]) == 0
    found, rate = read_sound("runs/demo/demo.wav")
    assert (found.shape, rate) == (x.shape, 16000) and not found[1].any()
    printed = float(re.search(r"misfit +(\S+)", capsys.readouterr().out)[1])
    assert printed == pytest.approx(convergence(found[0], stft(x[0]).abs()).item(), abs=0.06)
    assert printed < -30
    assert (
        EventAccumulator("runs/demo").Reload().Audio("audio/solve/truth_0")[0].sample_rate == rate
    )
    assert Path("runs/demo/demo.png").exists()


def test_the_shipped_config_holds_the_defaults():
    assert load_config(SoundDemoConfig, SHIPPED / "demo_sound.yaml") == SoundDemoConfig()


@pytest.mark.parametrize(
    ("sound", "words", "message"),
    [
        (voice(300), [], "lower spectrogram.n_fft"),
        (torch.zeros(2000), [], "silent"),
        (voice(), ["--set", "spectrogram.hop_length=1024"], "unseen"),
        (voice(), ["--set", "picture.grey=true"], "unknown key"),
        (voice(), ["--out", ".", "--overwrite"], "would replace"),
    ],
)
def test_bad_input_is_named_before_anything_is_written(sound, words, message, capsys):
    write_wav("demo.wav", sound, 8000)
    assert main(["demo", "demo.wav", *words]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["demo.wav"]


@pytest.mark.parametrize("peak", [0.1, 3])
def test_a_result_that_a_player_would_clip_is_pointed_out(capsys, peak):
    write_wav("a.wav", peak * voice(2000) / voice(2000).abs().max(), 16000)
    assert main(["demo", "a.wav", "--set", "solver.steps=1"]) == 0
    assert ("full scale" in capsys.readouterr().err) == (peak > 1)
