"""The Lightning example."""

import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_lightning_trains_a_prior_from_noisy_frames(tmp_path, monkeypatch):
    pytest.importorskip("lightning")
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["lightning_module", "--quick", "--out", str(tmp_path)])
    variables = runpy.run_path(str(EXAMPLES / "lightning_module.py"), run_name="__main__")
    assert variables["after"] > variables["before"] + 1
    assert (tmp_path / "hparams.yaml").exists()
