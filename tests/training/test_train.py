import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from training_runs import assert_same_state, checkpoint, make_images, train

import torchpr as pr
from torchpr.cli import main
from torchpr.io import write_png
from torchpr.networks.shipped import WEIGHTS
from torchpr.running.config import load_config, shipped_configs
from torchpr.training.data import Crops
from torchpr.training.optimizers import Optimizers
from torchpr.training.settings import TrainConfig, Training
from torchpr.training.supervised import Supervised
from torchpr.weights.archive import read_archive, write_archive

LEARNED_MASKS = ("model.design=unrolled", "measurement.learn_masks=true")


def events(out):
    return EventAccumulator(str(out)).Reload()


def test_training_learns_and_shows_it(tmp_path, capsys):
    settings = "training.steps=40", "training.batch=4", "training.rate=0.01", "validation.images=3"
    assert train(tmp_path, *settings, "validation.alphas=[81]") == 0
    log = events(tmp_path)
    before, after = (event.value for event in log.Scalars("validation/psnr"))
    assert after > before + 3
    assert [event.step for event in log.Scalars("train/loss")] == list(range(41))
    assert log.Scalars("step_length/1")[-1].value != 1
    pictures = {"truth", "reconstruction_alpha_81", "error_alpha_81", "mask_phases"}
    assert set(log.Tags()["images"]) == {f"images/{name}" for name in pictures}
    assert b"training.rate" in log.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    assert "40/40" in capsys.readouterr().err


def test_masks_and_step_lengths_are_learned(tmp_path):
    assert train(tmp_path, *LEARNED_MASKS) == 0
    assert checkpoint(tmp_path).group("optics")["masks.phase"].abs().mean() > 1e-3
    lengths = events(tmp_path).Scalars("step_length/5")
    assert lengths[0].value != lengths[-1].value
    op = pr.CodedDiffraction(np.load(tmp_path / "masks.npy"))
    torch.testing.assert_close(op.masks().abs(), torch.ones(4, 16, 16))
    x = torch.rand(2, 16, 16)
    assert pr.psnr(pr.pretrained(op, weights=tmp_path / "weights.npz")(op(x)), x).min() > 20


@pytest.mark.parametrize(
    "settings", [(), LEARNED_MASKS, ("training.optimizer=adam", "training.precision=bfloat16")]
)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, monkeypatch, settings):
    update = Optimizers.update

    def crash(self, step):
        if step == 3:
            raise OSError("power cut")
        update(self, step)

    assert train(tmp_path / "whole", *settings) == 0
    with monkeypatch.context() as patch:
        patch.setattr(Optimizers, "update", crash)
        assert train(tmp_path / "broken", *settings) == 2
    assert checkpoint(tmp_path / "broken").header["step"] == 2
    (log,) = (tmp_path / "broken").glob(
        "events.*"
    )  # named by the second, which may not have passed
    log.rename(log.with_name("events.out.tfevents.0"))
    assert main(["train", "--resume", "--out", str(tmp_path / "broken")]) == 0
    assert_same_state(tmp_path / "whole", tmp_path / "broken")
    shown = plugin_event_accumulator.EventAccumulator(str(tmp_path / "broken")).Reload()
    assert [e.step for e in shown.Tensors("train/loss")] == list(range(7))  # as the server loads


def test_workers_do_not_change_the_run_nor_the_run_the_random_stream(tmp_path):
    stream = torch.get_rng_state()
    assert train(tmp_path / "a") == train(tmp_path / "b", "data.workers=1") == 0
    assert_same_state(tmp_path / "a", tmp_path / "b")
    assert torch.equal(stream, torch.get_rng_state())


def test_a_non_finite_loss_keeps_the_last_good_checkpoint(tmp_path, monkeypatch, capsys):
    update = Optimizers.update

    def poison(self, step):  # the weights go bad just when a checkpoint is due
        update(self, step)
        if step == 3:
            self.parameters["unets.0.last.bias"].data.fill_(torch.inf)

    monkeypatch.setattr(Optimizers, "update", poison)
    assert train(tmp_path) == 2
    assert "not finite at step 4" in capsys.readouterr().err
    assert checkpoint(tmp_path).header["step"] == 2
    assert all(t.isfinite().all() for t in checkpoint(tmp_path).tensors.values())


def with_one_wrong_weight(data):
    """The zip's checksums cover its arrays, and not the spare fields between them."""
    place = data.index(b"\x93NUMPY", data.index(b"weights/")) + 130  # just past the array's header
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        with_one_wrong_weight,
    ],
)
def test_a_damaged_checkpoint_is_named_and_kept(tmp_path, capsys, damage):
    train(tmp_path, "training.steps=1")
    path = tmp_path / "checkpoint.npz"
    path.write_bytes(damaged := damage(path.read_bytes()))
    assert train(tmp_path, flags=["--resume"]) == 2
    message = capsys.readouterr().err
    assert "checkpoint.npz is damaged" in message and "training.start_from" in message
    assert path.read_bytes() == damaged


def test_resume_refuses_what_would_be_another_run(tmp_path, capsys):
    out, images = tmp_path / "run", f"data.folder={make_images(tmp_path / 'images')}"

    def refusal(*settings, flags=("--resume",)):
        assert train(out, images, *settings, flags=flags) == 2
        return capsys.readouterr().err

    assert "holds no run" in refusal()
    assert train(out, images, "training.steps=2") == 0
    assert "pass --resume" in refusal(flags=())
    assert "training.rate was 0.003 and is now 0.1" in refusal("training.rate=0.1")
    assert "at step 2" in refusal("training.steps=1")
    assert train(out, images, "training.steps=3", flags=["--resume"]) == 0
    make_images(tmp_path / "images")
    assert "images are not those" in refusal()
    write_archive(out / "checkpoint.npz", {"version": 2}, {})
    assert "upgrade torchpr" in refusal()
    (out / "checkpoint.npz").unlink()
    assert "is missing" in refusal() and (out / "weights.npz").exists()


def test_bad_folders_get_clear_messages(tmp_path, capsys):
    folder, out = tmp_path / "images", tmp_path / "run"

    def outcome(*settings):
        code = train(out, f"data.folder={folder}", "training.steps=1", *settings)
        return code, "".join(capsys.readouterr())

    assert "does not exist" in outcome()[1]
    folder.mkdir()
    assert "holds no images" in outcome()[1]
    make_images(folder / "small", 1, (8, 30))
    assert "every image" in outcome()[1]
    make_images(folder)
    assert "3 usable image(s)" in outcome("validation.images=3")[1]
    (folder / "cut.PNG").write_bytes((folder / "0.png").read_bytes()[:90])
    code, text = outcome()
    assert code == 2 and "cut.PNG is damaged" in text and not out.exists()
    (folder / "cut.PNG").rename(folder / "notes.txt")
    (folder / "._0.png").write_text("left by macOS")
    code, text = outcome()
    assert code == 0 and "not images: notes.txt" in text
    assert "smaller than the 16x16 crop: small/0.png (30x8)" in text


def test_torchvision_datasets_by_name(tmp_path, capsys):
    options = "data.options={size: 4, image_size: [3, 20, 20]}"
    assert train(tmp_path / "a", "data.dataset=FakeData", options, "training.steps=1") == 0
    assert "3 to train on" in capsys.readouterr().out
    make_images(tmp_path / "images" / "cats")
    folder = f"data.folder={tmp_path / 'images'}"
    assert train(tmp_path / "b", "data.dataset=imagefolder", folder, "training.steps=1") == 0
    for settings, words in [
        (["data.dataset=CIFAR1O"], "did you mean"),
        (["data.dataset=CIFAR10"], "needs data.folder"),
        (["data.dataset=MNIST", folder], "download=True"),
    ]:
        assert train(tmp_path / "c", *settings) == 2
        assert words in capsys.readouterr().err


def test_validation_images_are_never_trained_on(tmp_path):
    for k in range(6):
        write_png(tmp_path / f"{k}.png", torch.full((40, 40), k / 5))
    plain = f"data={{folder: '{tmp_path}', jitter: 0, invert: 0}}"
    crops = Crops(load_config(TrainConfig, None, [plain, "validation.images=2"]), range(60), print)
    assert [round(5 * x.mean().item()) for x in crops.validation] == [0, 3]
    assert set((5 * crops[0].mean((1, 2))).round().tolist()) == {1, 2, 4, 5}


def test_darkening_keeps_the_highlights():
    plain, dark = (
        Crops(load_config(TrainConfig, None, [f"data.darken={share}"]), range(8), print)[0]
        for share in (0, 1)
    )
    torch.testing.assert_close(dark.amax((1, 2)), plain.amax((1, 2)))
    assert (dark <= plain + 1e-6).all() and dark.mean() < 0.7 * plain.mean()


def test_fine_tuning_starts_from_the_given_weights(tmp_path, capsys):
    assert train(tmp_path / "a") == 0
    start = f"training.start_from={tmp_path / 'a' / 'checkpoint.npz'}"
    assert train(tmp_path / "b", start, "training.steps=1", "training.rate=1e-9") == 0
    torch.testing.assert_close(*(checkpoint(tmp_path / run).group("weights") for run in "ab"))
    assert train(tmp_path / "c", "training.start_from=pretrained") == 2
    assert "needs `model:" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["denoiser-1.npz", "denoiser-2.npz"])
def test_pretrained_is_the_shipped_denoiser_of_the_design(name, tmp_path):
    shipped = read_archive(WEIGHTS.with_name(name))
    model = [f"model.{key}={value}" for key, value in shipped.header["model"].items()]
    settings = "training.start_from=pretrained", "training.steps=1", "training.rate=1e-9"
    assert train(tmp_path, *model, *settings) == 0
    tuned = checkpoint(tmp_path).group("weights")
    torch.testing.assert_close(tuned, shipped.group("weights"), check_dtype=False)


def test_the_loss_floor_is_a_share_of_the_noise_in_a_pixel():
    x, losses = torch.rand(2, 48, 48), []
    for floor in (0, 1):
        settings = ["measurement.alpha=[9, 9]", f"training.loss_floor={floor}"]
        losses.append(Supervised(load_config(TrainConfig, None, settings), range(2))(x, 0).item())
    # √b has noise α/510, and 4 masks each see half of a real pixel.
    added = 10 ** (losses[1] / 10) - 10 ** (losses[0] / 10)
    assert added == pytest.approx((9 / 510) ** 2 / 2, rel=0.01)


def test_the_schedule_rises_holds_and_falls():
    settings = Training(steps=10, warmup=2, decay=0.4, rate=1)
    optimizers = Optimizers(torch.nn.Linear(1, 1), settings)
    assert [optimizers.rate(step) for step in range(10)] == [0.5, *6 * [1], 0.75, 0.5, 0.25]


@pytest.mark.parametrize("name", shipped_configs("train"))
def test_every_parameter_of_a_shipped_config_gets_a_gradient(name):
    config = load_config(TrainConfig, name, ["data.crop=16"], folder="train")
    task = Supervised(config, range(2))
    task(torch.rand(2, 16, 16), 0).backward()
    assert all(p.grad is not None and p.grad.isfinite().all() for p in task.parameters())


def test_the_shipped_weights_are_the_end_of_the_shipped_config():
    config, header = (
        load_config(TrainConfig, "pretrained", folder="train"),
        read_archive(WEIGHTS)[1],
    )
    assert (header["model"], header["step"]) == (config.model.description(), config.training.steps)


def test_absurd_sizes_are_refused_before_allocating(tmp_path, capsys):
    assert train(tmp_path, "training.batch=60000", "data.crop=8000") == 2
    assert "GiB" in capsys.readouterr().err


def test_a_run_of_the_release_resumes_to_the_releases_weights(tmp_path):
    release = Path(__file__).parent / "release_0_2"
    shutil.copy(release / "checkpoint.npz", tmp_path)
    words = [release / "config.yaml", "--resume", "--out", tmp_path, "--set=training.steps=4"]
    assert main(["train", *map(str, words)]) == 0
    ours, theirs = (read_archive(folder / "weights.npz").tensors for folder in (tmp_path, release))
    torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-4)  # a step moves them by 3e-3
