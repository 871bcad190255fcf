"""What TensorBoard gets of a sound."""

import io

import numpy as np
import pytest
import soundfile
import torch
from PIL import Image
from sounds import voice
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import torchpr as pr
from torchpr.monitor import TensorBoard
from torchpr.monitor.pictures import spectrogram_picture


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"images": 0, "audio": 0}).Reload()


def heard(run, label):
    encoded = io.BytesIO(run.Audio(f"audio/solve/{label}")[-1].encoded_audio_string)
    samples, rate = soundfile.read(encoded, dtype="float32")
    return torch.from_numpy(samples), rate


def test_each_clip_is_played_whatever_its_level(tmp_path):
    x = torch.stack([1e4 * voice(2000), 1e-6 * voice(2000, 1), torch.zeros(2000)])
    b, layer = pr.Spectrogram(2000, 128, hop_length=32)(x), pr.audio.SpectrogramToWaveform
    board = TensorBoard(tmp_path, truth=x, sample_rate=8000)
    found = layer(128, 3, hop_length=32, length=2000)(b, callback=board)
    run = events(tmp_path)
    for label, sound in {"estimate_0": found[0], "estimate_1": found[1], "truth_1": x[1]}.items():
        assert_close(heard(run, label), (sound / sound.abs().max(), 8000), atol=1e-4, rtol=0)
    assert not heard(run, "estimate_2")[0].any()
    assert [event.step for event in run.Audio("audio/solve/estimate_0")] == [0, 1, 2, 3]


@pytest.mark.parametrize("onesided", [True, False])
def test_a_tone_is_a_line_at_its_height_for_any_solver(tmp_path, onesided):
    op, x = pr.Spectrogram(640, 64, hop_length=16, onesided=onesided), torch.arange(640.0)
    x = torch.cos(2 * torch.pi * 5 / 64 * x)
    pr.AlternatingGradient(op, 2)(op(x), x if onesided else 1j * x, callback=TensorBoard(tmp_path))
    run = events(tmp_path)
    for label in ("measurements", "estimate"):
        encoded = run.Images(f"pictures/solve/{label}")[-1].encoded_image_string
        rows = np.array(Image.open(io.BytesIO(encoded))).sum((1, 2))
        assert rows[::-1][:33].argmax() == 5
    sound, rate = heard(run, "estimate_0")
    assert rate == 22050 and torch.cosine_similarity(sound, x, 0).abs() > 0.99


def test_a_long_picture_keeps_a_click():
    b = torch.zeros(1, 9, 5000)
    b[..., 4001] = 1
    picture = spectrogram_picture(b)
    assert picture.shape == (1, 3, 9, 1024) and picture.max() > 0.9


def test_a_picture_cannot_be_played(tmp_path):
    op = pr.CodedDiffraction.random((8, 8))
    with pytest.raises(ValueError, match="sample_rate needs"):
        pr.AlternatingGradient(op)(
            op(torch.ones(8, 8)), callback=TensorBoard(tmp_path, sample_rate=8)
        )
