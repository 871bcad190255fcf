"""`torchpr reconstruct` on a scan: how it ends, and being stopped, resumed and shared out."""

import errno
import json
import multiprocessing
import os
import signal
import socket
import tempfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
import yaml
from optics_cases import scanner

import torchpr as pr
from torchpr.cli import main
from torchpr.experiment import results, solving
from torchpr.metrics.resolution import phase_ramp
from torchpr.scans.batches import Batch
from torchpr.scans.sources import FrameSource

SHORT = ["solver.max_steps=7", "output.resolution=false"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Counts of a sample with a ramp in its phase, and a command that reconstructs them."""
    op, x, _, _ = scanner()
    counts = torch.poisson(2000 * op(x * torch.exp(0.1j * torch.arange(35))))
    np.save(tmp_path / "b.npy", counts.numpy().astype(np.uint16))
    np.savez(tmp_path / "setup.npz", probe=op.probe(), positions=op.positions())
    instrument = {"kind": "ptychography", "regime": "far", "centered": False, "modes": 2}
    instrument |= {"wavelength": 1e-10, "distance": 1.6, "pixel": 1e-4}
    instrument["positions"] = {"file": "setup.npz", "key": "positions", "unit": "m"}
    instrument["probe"] = {"file": "setup.npz", "key": "probe"}
    instrument["refine"] = ["probe", "positions", "gains", "background"]
    (tmp_path / "lab.yaml").write_text(yaml.safe_dump({"instrument": instrument}))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(results, "_write_preview", lambda *_: None)  # which takes longest

    def run(out, *settings):
        options = [each if each.startswith("--") else f"--set={each}" for each in settings]
        return main(["reconstruct", "b.npy", "--config", "lab.yaml", "--out", out, *options])

    return run


def difference(first, second):
    x, y = (torch.from_numpy(np.load(f"{out}/result.npy")) for out in (first, second))
    return pr.relative_error(x, y, dim=(0, 1))


def fail_at_read(monkeypatch, count, fault):
    read, calls = FrameSource.read, iter(range(10**6))

    def reading(self, frames):
        if next(calls) == count:
            fault()
        return read(self, frames)

    monkeypatch.setattr(FrameSource, "read", reading)


def test_it_finishes_by_itself_with_a_resolution_and_no_ramp(run, capsys):
    assert run("out", "output.unwrap=true") == 0
    printed, report = capsys.readouterr().out, json.loads(Path("out/report.json").read_text())
    assert "predicted no better" in printed
    assert "poor" not in printed
    assert (report["finished"], report["status"]) == (True, "converged")
    assert 1e-7 <= report["resolution"] < 3e-7
    rings = np.loadtxt("out/ring_correlation.csv", delimiter=",", skiprows=1)
    assert rings[0, 1] > 0.9
    assert not Path("out/checkpoint.npz").exists()

    x, values = torch.from_numpy(np.load("out/result.npy")), dict(np.load("out/instrument.npz"))
    op = pr.Ptychography(**values, shape=x.shape)
    assert phase_ramp(x, results.well_lit(op)).abs().max() < 1e-4
    root = torch.from_numpy(np.load("b.npy") ** 0.5)
    assert (op(x).sqrt() - root).norm() / root.norm() < 1.05 * report["residual"]
    turns = (tifffile.imread("out/phase_unwrapped.tif") - x.angle().numpy()) / (2 * np.pi)
    np.testing.assert_allclose(turns, turns.round(), atol=1e-5)


def damaged():
    raise ValueError("b.npy: frame 5 is damaged")


@pytest.mark.parametrize(
    ("fault", "code"), [(lambda: signal.raise_signal(signal.SIGTERM), 130), (damaged, 2)]
)
def test_a_run_that_is_cut_short_resumes_to_the_same_result(run, monkeypatch, capsys, fault, code):
    with monkeypatch.context() as patch:
        fail_at_read(patch, 15, fault)  # in the middle of the fourth pass
        assert run("cut", *SHORT) == code
    assert "Step 3 is saved" in capsys.readouterr().err
    Path("cut/.partial-left-by-a-kill.npz").touch()
    assert run("cut", *SHORT) == run("cut", *SHORT, "--resume", "instrument.modes=3") == 2
    assert "instrument.modes" in capsys.readouterr().err
    assert run("cut", *SHORT, "--resume") == run("whole", *SHORT) == 0
    assert "resuming after step 3" in capsys.readouterr().out
    assert difference("cut", "whole") < 1e-7
    assert not list(Path("cut").glob(".partial*"))


def test_other_frames_or_a_damaged_checkpoint_are_not_resumed(run, capsys):
    assert run("out", "solver.max_steps=1", SHORT[1]) == 0
    np.save("b.npy", np.load("b.npy")[::-1])
    assert run("out", "--resume") == 2
    assert "the frames" in capsys.readouterr().err
    Path("out/checkpoint.npz").write_bytes(Path("out/checkpoint.npz").read_bytes()[:999])
    assert run("out", "--resume") == 2
    assert "damaged" in capsys.readouterr().err


def test_a_full_disk_loses_nothing(run, monkeypatch, capsys, tmp_path):
    def full(save):
        def saving(path, *arrays, **named):
            if Path(path).parent.name == "full":
                Path(path).write_bytes(b"half")
                raise OSError(errno.ENOSPC, "No space left on device")
            save(path, *arrays, **named)

        return saving

    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "tempdir", str(tmp_path))
        patch.setattr(np, "savez", full(np.savez))
        assert run("full", *SHORT) == 2
    (spare,) = tmp_path.glob("torchpr-*/checkpoint.npz")
    message = capsys.readouterr().err
    assert "no room" in message
    assert str(spare) in message
    assert not [*Path("full").glob(".partial*"), *Path("full").glob("report.json")]
    spare.rename("full/checkpoint.npz")
    assert run("full", *SHORT, "--resume") == run("whole", *SHORT) == 0
    assert difference("full", "whole") < 1e-7


def test_frames_left_on_disk_give_the_same_result(run, monkeypatch):
    assert run("held", *SHORT, "solver.hold_out=9") == 0
    monkeypatch.setattr(solving, "_HELD", 0)
    monkeypatch.setattr(solving, "_ROOM", 0)
    assert run("read", *SHORT, "solver.hold_out=9") == 0
    assert difference("held", "read") < 1e-6
    held, read = (json.loads(Path(out, "report.json").read_text()) for out in ("held", "read"))
    assert read["held_out_residual"] == pytest.approx(held["held_out_residual"], rel=1e-4)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_two_processes_share_the_frames_and_reach_the_same_answer(run):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]

    def member(rank):
        torch.set_num_threads(1)
        names = {"RANK": rank, "WORLD_SIZE": 2, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
        os.environ.update({name: str(value) for name, value in names.items()})
        add = Batch._add_chunk

        def only_ours(self, frames):
            assert (frames % 2 == rank).all()
            add(self, frames)

        Batch._add_chunk = only_ours
        raise SystemExit(run("two", SHORT[0], "precision=double"))

    members = [
        multiprocessing.get_context("fork").Process(target=member, args=(k,)) for k in (0, 1)
    ]
    for each in members:
        each.start()
    for each in members:
        each.join(120)
        each.kill()
    assert [each.exitcode for each in members] == [0, 0]
    assert run("one", SHORT[0], "precision=double") == 0
    assert difference("one", "two") < 1e-9


def test_frames_without_light_are_named_and_can_be_skipped(run, capsys):
    counts = np.load("b.npy")
    counts[20:23] = 0
    np.save("b.npy", counts)
    assert run("all", *SHORT) == 0
    assert "Left out frames 20 to 22" in capsys.readouterr().err
    assert run("rest", *SHORT, "frames.skip=[20, 21, 22]") == 0
    printed = capsys.readouterr()
    assert "frames 33x16x16" in printed.out and not printed.err
    assert run("beyond", "frames.skip=[36]") == 2


def diagnosed(run, capsys, *settings):
    assert run("out", "output.resolution=false", "--overwrite", *settings) == 0
    return capsys.readouterr().out, json.loads(Path("out/report.json").read_text())


def test_a_fault_of_the_frames_is_named_in_place_of_the_usual_ones(run, capsys):
    printed, sound = diagnosed(run, capsys)
    assert sound["causes"] == [] and sound["explained"] > 0.98  # the rest is shot noise
    assert f"{sound['explained']:.1%} of the sample's contrast" in printed and "  - " not in printed

    counts = np.load("b.npy")
    counts[27] = counts[14]  # with free positions, the fit would move it to the place of frame 14
    np.save("b.npy", counts)
    printed, copied = diagnosed(run, capsys, "frames.skip=[0, 1]", "instrument.refine=[probe]")
    assert copied["causes"][0]["frames"] == [27, 14]  # by their numbers in the file
    assert "frames 27 and 14" in printed and "see frames.skip" in printed
    assert "`axes`" not in printed and copied["explained"] < sound["explained"]


def test_the_geometry_is_suspected_if_nothing_else_explains_the_misfit(run, capsys):
    printed, report = diagnosed(run, capsys, "instrument.positions.axes=[column, row]")
    assert report["explained"] < 0.8 and "`axes`" in printed


def test_only_unknowns_that_the_instrument_has_and_does_not_fit_are_advised(run, capsys):
    np.save("b.npy", np.load("b.npy") * np.random.default_rng(0).uniform(0.6, 1.4, (36, 1, 1)))
    printed, report = diagnosed(run, capsys, "instrument.refine=[probe]")
    assert report["causes"][0]["name"] == "gains" and "`gains` in instrument.refine" in printed
