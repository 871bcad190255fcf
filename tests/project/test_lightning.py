"""The Lightning examples."""

import runpy
import sys
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_lightning_trains_a_prior_from_noisy_frames(tmp_path, monkeypatch):
    pytest.importorskip("lightning")
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["lightning_module", "--quick", "--out", str(tmp_path)])
    variables = runpy.run_path(str(EXAMPLES / "lightning_module.py"), run_name="__main__")
    assert variables["after"] > variables["before"] + 1
    assert (tmp_path / "hparams.yaml").exists()


def test_a_run_with_fresh_masks_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    pytest.importorskip("lightning")
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["fresh_masks", "--quick", "--out", str(tmp_path)])
    variables = runpy.run_path(str(EXAMPLES / "fresh_masks.py"), run_name="__main__")
    untrained, stopped, finished = variables["scores"].values()
    assert untrained + 1 < stopped < finished
    checkpoint = torch.load(tmp_path / "finished.ckpt", weights_only=True)
    assert checkpoint["global_step"] == 40
    assert not any(".op." in key for key in checkpoint["state_dict"])
    curve = EventAccumulator(str(tmp_path / "layer-05")).Reload().Scalars("layers/error")
    assert [point.step for point in curve] == [1, 20, 40]
    assert (tmp_path / "fresh_masks.png").exists()
