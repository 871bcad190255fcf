"""What the commands share: `--out`, and their seeds."""

import argparse
import errno
import json
import threading
from pathlib import Path
from types import SimpleNamespace

import filelock
import h5py
import lab_scans
import numpy as np
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from training_runs import command, make_images

import torchpr as pr
from torchpr.cli import main
from torchpr.experiment import results
from torchpr.experiment.solving import Reconstruction
from torchpr.io.atomic import atomic_path
from torchpr.running.folder import LOCK, Destination, Output
from torchpr.running.imports import import_object
from torchpr.running.seeds import seed_for
from torchpr.studies.reproduce.synthetic import stream


def test_what_the_examples_of_0_1_import_still_works(tmp_path):
    from torchpr.experiments.options import add_output_options, tensorboard_command
    from torchpr.io.atomic import prepare_output
    from torchpr.monitor.pictures import log_picture, magnitude_picture, phase_picture, tile

    parser = argparse.ArgumentParser()
    add_output_options(parser)
    args = parser.parse_args(["--out", str(tmp_path / "a run")])
    out = prepare_output(args.out, overwrite=args.overwrite, name="mine")
    assert out.is_dir() and str(out) in tensorboard_command(out)
    assert all(map(callable, (log_picture, magnitude_picture, phase_picture, tile)))


def test_what_the_examples_recipes_and_configs_of_0_2_import_still_works():
    for path in ("output:add_output_options", "output:tensorboard_command", "seeds:generator_for"):
        assert callable(import_object(f"torchpr.commands.{path}"))
    assert isinstance(import_object("torchpr.commands.evaluate.raster:scan")(2), pr.Ptychography)


def test_the_summary_lines_up_and_ends_with_the_curves(tmp_path):
    lines = Output(tmp_path).summary({"residual": 0.5, "time": "1 s"}).splitlines()
    assert lines[:2] == ["residual  0.5", "time      1 s"]
    assert lines[2].startswith("curves    tensorboard --logdir")


def test_seeds_are_those_of_stored_runs():
    assert seed_for(0, "crop", 1, 2) == 30966303524934657
    assert stream(SimpleNamespace(seed=0), "masks").initial_seed() == 198310841945143


HOLOGRAMS = {"kind": "holography", "wavelength": 5e-7, "pixel": 2e-6, "distance": [1e-4, 3e-4]}
COMMANDS = {
    "demo": ["demo", "--set=picture.max_side=16"],
    "reconstruct": ["reconstruct", "old.npy", "--config", "lab.yaml"],
    "inspect": ["inspect", "old.npy"],
    "train": command("out"),
    "evaluate": ["evaluate", "images", "--method", "RAAR", "--steps", "1", "--draws", "1"],
    "compare": ["compare", "--quick", "--solvers", "RAAR", "--ratios", "6", "--set=max_steps=2"],
    "reproduce": ["reproduce", "figure2", "--quick"],
}


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """A folder with the input of every command. Returns a function that runs one into out/."""
    monkeypatch.chdir(tmp_path)
    for name in ("old", "new"):
        np.save(name, 1 + 0.1 * torch.rand(2, 16, 16))
    Path("lab.yaml").write_text(yaml.safe_dump({"instrument": HOLOGRAMS, "solver": {"tol": 0.1}}))
    make_images(Path("images"), 1, (16, 16))
    monkeypatch.setattr(results, "_write_preview", lambda *_: None)
    return lambda *words: main([*words, "--out", "out"])


def names(folder="out"):
    return sorted(p.name for p in Path(folder).iterdir() if not p.name.startswith(("events", LOCK)))


@pytest.mark.parametrize("name", COMMANDS)
def test_a_folder_in_use_is_refused_and_left_alone(lab, capsys, name):
    with Destination(Path("out")).claim("other", []) as out:
        (out / ".partial-being-written.npy").touch()
        out.write_config("the other run's")
        assert lab(*COMMANDS[name], "--overwrite") == 2
        assert "another run is writing to out" in capsys.readouterr().err
        assert names() == [".partial-being-written.npy", "config.yaml"]
    with Destination(Path("out"), overwrite=True).claim("other", []):
        assert names() == ["config.yaml"]  # nobody is writing that partial file any more


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch):
    def unsupported(self):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", unsupported)
    with pytest.warns(match="cannot be locked"), Destination(tmp_path).claim("run", []) as out:
        assert out.folder == tmp_path


@pytest.mark.parametrize("name", COMMANDS)
def test_a_full_disk_is_one_line_and_no_traceback(lab, capsys, monkeypatch, name):
    resource, crashes = pytest.importorskip("resource"), []
    monkeypatch.setattr(threading, "excepthook", crashes.append)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2500, limits[1]))
    try:
        code = lab(*COMMANDS[name])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    printed = capsys.readouterr().err
    assert code == 2 and not crashes and not list(Path("out").glob(".partial*"))
    assert printed.count("error:") == 1 and "there is no room for the results in out" in printed


def test_a_short_write_gets_its_cause(tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2500, limits[1]))
    try:
        with pytest.raises(OSError) as error, atomic_path(tmp_path / "x.npy") as partial:
            np.save(partial, np.ones(10**5))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert error.value.errno == errno.EFBIG


def test_events_are_readable_as_soon_as_they_are_logged(tmp_path):
    with Output(tmp_path).board({}) as writer:
        writer.add_scalar("loss", 0.5, 3)
        (event,) = EventAccumulator(str(tmp_path)).Reload().Scalars("loss")
    assert (event.step, event.value) == (3, 0.5)


def test_an_overwrite_that_is_killed_neither_loses_nor_passes_off_old_results(lab, monkeypatch):
    def killed(*_):
        raise SystemExit(137)

    new = ["reconstruct", "new.npy", "--config", "lab.yaml"]
    assert lab(*COMMANDS["reconstruct"], "--set=output.unwrap=true") == 0
    old, everything = Path("out/result.npy").read_bytes(), names()
    Path("out/notes.txt").touch()
    with monkeypatch.context() as patch:
        patch.setattr(Reconstruction, "solve", killed)
        for _ in range(2):
            with pytest.raises(SystemExit):
                lab(*new, "--overwrite")
    assert names() == ["config.yaml", "notes.txt", "replaced-reconstruct"]
    assert names("out/replaced-reconstruct") == everything
    assert Path("out/replaced-reconstruct/result.npy").read_bytes() == old
    assert "unwrap: true" in Path("out/replaced-reconstruct/config.yaml").read_text()

    assert lab(*new, "--resume") == 0
    assert json.loads(Path("out/report.json").read_text())["frames"] == "new.npy"
    assert Path("out/result.npy").read_bytes() != old
    assert set(names()) ^ set(everything) == {"notes.txt", "phase_unwrapped.tif"}


def test_only_the_same_run_is_said_to_have_finished(lab, capsys):
    assert lab(*COMMANDS["reconstruct"]) == 0
    assert lab(*COMMANDS["reconstruct"], "--resume") == 2
    assert "has finished" in capsys.readouterr().err
    assert lab("reconstruct", "new.npy", "--config", "lab.yaml", "--resume") == 2
    assert "results of old.npy, and not of this run" in capsys.readouterr().err
    assert lab(*COMMANDS["reconstruct"], "--resume", "--set=solver.real=true") == 2
    assert "solver.real was False" in capsys.readouterr().err


def test_an_input_in_the_folder_is_not_set_aside(tmp_path):
    for name in ("probe.npy", "result.npy"):
        (tmp_path / name).touch()
    with Destination(tmp_path, overwrite=True).claim(
        "run", ["*.npy"], inputs=[tmp_path / "probe.npy"]
    ):
        assert names(tmp_path) == ["probe.npy", "replaced-run"]
    assert names(tmp_path) == ["probe.npy"]


@pytest.mark.parametrize("inside", [False, True])
def test_edited_positions_are_not_resumed(lab, capsys, inside):
    lab_scans.save_cxi("scan.cxi", lab_scans.far_frames())
    np.savetxt("stage.csv", lab_scans.CORNERS, delimiter=",")
    words = ["reconstruct", "scan.cxi", "--set=instrument={centered: true, defocus: 0}"]
    words += ["--set=instrument.positions={file: stage.csv, unit: pixel}"] * (not inside)
    words += ["--set=output.resolution=false"]
    assert lab(*words, "--set=solver.max_steps=1") == 0
    if inside:
        with h5py.File("scan.cxi", "r+") as file:
            file["entry_1/sample_1/geometry_1/translation"][12, 0] += lab_scans.FAR_PIXEL
    else:
        np.savetxt("stage.csv", lab_scans.CORNERS[::-1], delimiter=",")
    assert lab(*words, "--set=solver.max_steps=2", "--resume") == 2
    assert "the contents of instrument.positions have changed" in capsys.readouterr().err


@pytest.mark.parametrize("edited", ["mine.py", "masks.npy"])
@pytest.mark.parametrize("name", ["reconstruct", "train"])
def test_edited_code_and_its_files_are_not_resumed(lab, capsys, monkeypatch, name, edited):
    monkeypatch.syspath_prepend(".")
    Path("mine.py").write_text(
        "import numpy, torchpr\ndef op(file): return torchpr.CodedDiffraction(numpy.load(file))\n"
    )
    np.save("masks.npy", pr.CodedDiffraction.random((16, 16), 2).masks())
    own = "instrument={kind: python, factory: 'mine.py:op', options: {file: masks.npy}}"
    words = ["reconstruct", "old.npy", f"--set={own}", "--set=solver.max_steps=1"]
    if name == "train":
        words = command("out", own, "model.design=unrolled", "training.steps=1")
    assert lab(*words) == lab(*words, "--resume") == 0
    with Path(edited).open("ab") as file:
        file.write(b"# edited")
    assert lab(*words, "--resume") == 2
    setting = "instrument.factory" if edited == "mine.py" else "instrument.options.file"
    assert f"the contents of {setting} have changed" in capsys.readouterr().err
