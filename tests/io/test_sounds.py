"""Sound files, against the standard library's WAV writer."""

import warnings
import wave

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st
from sounds import voice
from torch.testing import assert_close

from torchpr import limits
from torchpr.io import read_sound, write_wav


def test_integers_are_scaled_and_channels_come_first(tmp_path):
    with wave.open(str(tmp_path / "été.WAV"), "wb") as file:
        file.setparams((2, 2, 11025, 0, "NONE", ""))
        file.writeframes(np.array([[0, -32768], [16384, 8192], [0, 0]], "<i2").tobytes())
    sound, rate = read_sound(tmp_path / "été.WAV")
    assert (sound.tolist(), rate) == ([[0, 0.5, 0], [-1, 0.25, 0]], 11025)


@pytest.mark.parametrize(
    ("suffix", "loss"), [("flac", 1e-3), ("aiff", 1e-3), ("ogg", 0.2), ("mp3", 0.1)]
)
def test_other_formats(tmp_path, suffix, loss):
    x = 0.3 * voice(8000)
    soundfile.write(tmp_path / f"a.{suffix}", x.numpy(), 16000)
    assert (read_sound(tmp_path / f"a.{suffix}")[0][0] - x).norm() < loss * x.norm()


@given(st.integers(1, 4), st.integers(1, 50), st.integers(1, 192000))
def test_what_is_written_is_read_back_unclipped(tmp_path_factory, channels, length, rate):
    path, x = tmp_path_factory.mktemp("sound") / "a.wav", 5 * torch.randn(channels, length)
    write_wav(path, x.double().requires_grad_(), rate)
    assert_close(read_sound(path), (x, rate), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.m4a", lambda path: path.write_bytes(b"no sound" * 9), "save it as WAV"),
        ("a.raw", lambda path: path.write_bytes(bytes(80)), "save it as WAV"),
        ("a.wav", lambda path: path.touch(), "save it as WAV"),
        ("a.wav", lambda path: write_wav(path, torch.zeros(0), 8000), "no samples"),
        ("a.wav", lambda path: write_wav(path, torch.ones(9) / 0, 8000), "NaN or infinite"),
    ],
)
def test_a_bad_file_is_named(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=message):
        read_sound(tmp_path / name)


def test_a_cut_file_gets_a_warning_and_a_huge_one_is_refused(tmp_path, monkeypatch):
    write_wav(path := tmp_path / "a.wav", voice(), 8000)
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.warns(UserWarning, match="ends before"):
        assert read_sound(path)[0].shape == (1, 5900)
    monkeypatch.setattr(limits, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(limits, "capacity", lambda device: 1000)
    with pytest.raises(ValueError, match="shorter files"):
        read_sound(path)


@pytest.mark.parametrize("sound", [torch.ones(999, 2), torch.ones(1, 1, 9), torch.ones(9) + 0j])
def test_only_channels_of_real_samples_are_written(tmp_path, sound):
    with pytest.raises(ValueError, match=r"\(channels, samples\)"):
        write_wav(tmp_path / "a.wav", sound, 8000)


@pytest.mark.parametrize("suffix", ["wav", "aiff", "au", "w64", "rf64", "ogg", "mp3", "flac"])
def test_no_cut_file_passes_for_a_whole_one(tmp_path, suffix):
    soundfile.write(path := tmp_path / f"a.{suffix}", 0.1 * torch.randn(60000).numpy(), 16000)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert read_sound(path)[0].shape == (1, 60000)
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
        with pytest.raises((UserWarning, ValueError), match=r"a cut copy|cut or damaged"):
            read_sound(path)
