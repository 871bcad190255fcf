"""Checkpoints of `torchpr reconstruct`: those of release 0.2, and a state that has changed."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchpr as pr
from torchpr.cli import main
from torchpr.experiment import results
from torchpr.experiment.checkpoint import VERSION, Stored

RELEASE = Path(__file__).parent / "release_0_2"
SOLVERS = ["MinibatchPIE", "refine", "AlternatingGradient"]


@pytest.fixture(autouse=True)
def _no_preview(monkeypatch):
    monkeypatch.setattr(results, "_write_preview", lambda *_: None)


def run(solver, out, steps, *words):
    case = [RELEASE / solver / "frames.npz", "--config", RELEASE / solver / "config.yaml"]
    words = [*case, "--out", out, f"--set=solver.max_steps={steps}", *words]
    return main(["reconstruct", *map(str, words)])


def difference(first, second):
    x, y = (torch.from_numpy(np.load(folder / "result.npy")) for folder in (first, second))
    return pr.relative_error(x, y, dim=(0, 1))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_checkpoint_of_the_release_resumes_to_the_releases_result(solver, tmp_path, capsys):
    shutil.copy(RELEASE / solver / "checkpoint.npz", tmp_path)
    old = Stored.read(tmp_path / "checkpoint.npz")
    assert run(solver, tmp_path, 15, "--resume") == 0
    assert "resuming after step 10" in capsys.readouterr().out
    assert difference(tmp_path, RELEASE / solver) < 1e-4
    new = Stored.read(tmp_path / "checkpoint.npz")
    assert (old.solver, new.solver, new.steps) == (solver, solver, 15)
    # A name that is gone has been renamed, and then needs a migration.
    assert set(old.state) <= set(new.state) and set(old.instrument) == set(new.instrument)


def test_the_settings_of_a_checkpoint_of_the_release_are_compared(tmp_path, capsys):
    shutil.copy(RELEASE / "refine/checkpoint.npz", tmp_path)
    assert run("refine", tmp_path, 15, "--resume", "--set=instrument.positions.rotation=1") == 2
    assert "instrument.positions was" in capsys.readouterr().err


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_state_may_gain_lose_and_reorder_fields(solver, tmp_path):
    plain, changed = tmp_path / "plain", tmp_path / "changed"
    assert run(solver, plain, 7) == 0  # between two of the steps at which `refine` measures
    stored = Stored.read(plain / "checkpoint.npz")
    state = dict(reversed(stored.state.items())) | {"state.retired": torch.ones(3)}
    del state["progress.lowest"]
    stored._replace(state=state).write(changed / "checkpoint.npz")
    assert run(solver, plain, 12, "--resume") == run(solver, changed, 12, "--resume") == 0
    assert difference(plain, changed) < 1e-6


def test_a_newer_checkpoint_is_refused(tmp_path):
    header = json.dumps({"format": "torchpr reconstruction", "version": VERSION + 1})
    np.savez(tmp_path / "new.npz", header=np.frombuffer(header.encode(), np.uint8))
    with pytest.raises(ValueError, match="upgrade torchpr"):
        Stored.read(tmp_path / "new.npz")
