import re
import runpy
import sys
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Run a script as `python examples/NAME.py` does; give its variables and its output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)

    def example(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        with torch.random.fork_rng(devices=[]):
            variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return variables, capsys.readouterr().out

    return example


def scores(name, text):
    """The printed scores, which must be the first and last that were logged."""
    printed = [float(score) for score in re.search(r"before (\S+), after (\S+)", text).groups()]
    run = EventAccumulator(f"runs/{name}").Reload()
    logged = [event.value for event in run.Scalars("train/held_out_score")]
    assert printed == pytest.approx([logged[0], logged[-1]], rel=0.01)
    assert run.Tags()["images"]
    return printed


@pytest.mark.parametrize("name", ["first_solve", "own_operator"])
def test_solves(example, name):
    variables, text = example(name)
    assert variables["result"].converged.all()
    assert float(re.search(r"error: (\S+)", text)[1]) < 1e-5


def test_learned_steps_beat_the_tuned_ones(example):
    before, after = scores("learned_steps", example("learned_steps", "--quick")[1])
    assert after < 0.95 * before


@pytest.mark.parametrize(
    ("name", "gradient"),
    [("wirtinger_steps", "checkpoint"), ("data_step_and_cnn", "unrolled"), ("admm", "unrolled")],
)
def test_your_own_solver_learns(example, name, gradient):
    before, after = scores(name, example(name, "--quick", "--gradient", gradient)[1])
    assert after > before + 0.1


def test_learned_masks_beat_random_ones_with_the_same_light(example):
    variables, text = example("learned_masks", "--quick")
    before, after = scores("learned_masks", text)
    assert after > before + 0.1
    assert before > variables["blank"] + 3
    assert variables["light"]() == pytest.approx(variables["budget"], rel=1e-5)


def test_the_classifier_learns_and_its_gradient_reaches_the_masks(example):
    variables, text = example("classifier", "--quick")
    before, after = scores("classifier", text)
    assert after > before + 10
    assert variables["turned"] > 0.01


def test_held_out_patches_share_no_pixel_with_training_patches(example, monkeypatch):
    import common

    numbered = torch.arange(256.0 * 256).view(1, 256, 256)
    monkeypatch.setattr(common, "read_image", lambda *_, **__: numbered)
    draw, held_out = common.photograph_patches()
    with torch.random.fork_rng(devices=[]):
        assert not torch.isin(draw(500), held_out).any()
    assert held_out.unique().numel() == 16 * 32 * 32


def test_fine_tuning_on_a_scan_predicts_unseen_pixels_better(example):
    variables, _ = example("fine_tune_on_a_scan", "--quick")
    assert variables["after"] < variables["before"] < variables["baseline"]
    assert not (variables["seen"] & variables["held_out"]).any()
    assert (variables["out"] / "phase.png").exists()


def test_a_network_learns_through_a_thick_sample(example):
    before, after = scores("thick_sample", example("thick_sample", "--quick")[1])
    assert after < 0.95 * before


def test_a_trained_start_beats_a_flat_one(example):
    before, after = scores("wavefront_start", example("wavefront_start", "--quick")[1])
    assert after < 0.6 * before


def test_a_network_improves_five_steps_of_spectrogram_inversion(example):
    text = example("trained_inversion", "--quick")[1]
    before, after = map(float, re.search(r"before (\S+), after (\S+)", text).groups())
    assert after < before - 0.1 < -20
    assert EventAccumulator("runs/trained_inversion").Reload().Tags()["audio"]


def test_close_planes_need_the_transport_of_intensity(example):
    errors = re.findall(r"relative error (\S+)", example("close_planes", "--quick")[1])
    _, direct, started, flat = map(float, errors)
    assert max(direct, started) < 0.15 < 0.4 < flat


def test_heavy_tails_do_nearly_as_well_as_knowing_the_hot_pixels(example):
    errors = re.findall(r"relative error (\S+)", example("heavy_tails", "--quick")[1])
    default, heavy, told = map(float, errors)
    assert heavy < 1.3 * told < default / 20


def test_a_hologram_shows_the_picture_near_and_far(example):
    assert min(example("hologram", "--quick")[0]["scores"].values()) > 49


def test_white_light_needs_its_spectrum(example):
    errors = example("broadband", "--quick")[0]["errors"]
    assert errors["the spectrum"] < 0.3 * errors["one wavelength"]


def test_five_learned_frames_beat_25_single_leds_at_the_same_dose(example):
    variables, _ = example("led_multiplexing", "--quick")
    assert variables["together"] > variables["alone"] + 1
    assert variables["patterns"]().sum().item() == pytest.approx(25)


def test_the_lensless_microscope_finds_its_distance(example):
    text = example("lensless", "--quick")[1]
    wrong, calibrated = map(float, re.findall(r"relative error (\S+)", text))
    assert float(re.search(r"Distance: (\S+)", text)[1]) == pytest.approx(300, abs=0.3)
    assert calibrated < 0.02 < 0.4 < wrong


def test_the_spread_of_samples_is_near_their_error(example):
    error, spread = map(float, re.findall(r"(\S+) rad", example("uncertainty", "--quick")[1]))
    assert 0.5 < spread / error < 2
