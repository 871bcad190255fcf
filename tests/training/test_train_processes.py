"""Training as separate processes: signals, and torchrun."""

import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time

import pytest
import torch
from training_runs import assert_same_state, checkpoint, command, train

from torchpr.training.optimizers import Optimizers

ONE_THREAD = {**os.environ, "OMP_NUM_THREADS": "1"}


@pytest.fixture(autouse=True)
def _one_thread():
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("workers", [0, 1])
def test_ctrl_c_saves_the_step_it_is_at(tmp_path, monkeypatch, capsys, workers):
    update, handler = Optimizers.update, signal.getsignal(signal.SIGINT)
    others = set(multiprocessing.active_children())

    def press(self, step):
        if step == 2:
            signal.raise_signal(signal.SIGINT)
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()  # a spawned one has no handler yet, and dies of the same Ctrl-C
                worker.join()
        update(self, step)

    with monkeypatch.context() as patch:
        patch.setattr(Optimizers, "update", press)
        assert train(tmp_path / "broken", f"data.workers={workers}") == 130
    assert "--resume" in capsys.readouterr().out
    assert checkpoint(tmp_path / "broken").header["step"] == 3
    assert signal.getsignal(signal.SIGINT) is handler
    assert train(tmp_path / "broken", flags=["--resume"]) == train(tmp_path / "whole") == 0
    assert_same_state(tmp_path / "whole", tmp_path / "broken")


@pytest.mark.skipif(os.name == "nt", reason="needs process groups")
def test_sigterm_to_the_whole_group_saves_the_step(tmp_path):
    out, settings = tmp_path / "stopped", ("checkpoint_every=1000000", "training.decay=0")
    endless = command(out, *settings, "training.steps=1000000", "data.workers=1")
    with subprocess.Popen(
        [sys.executable, "-m", "torchpr", *endless], env=ONE_THREAD, start_new_session=True
    ) as process:
        try:
            while not (out / "weights.npz").exists():
                assert process.poll() is None
                time.sleep(0.05)
            time.sleep(0.2)
            os.killpg(process.pid, signal.SIGTERM)
            assert process.wait(120) == 130
        finally:
            process.kill()
    step = checkpoint(out).header["step"]
    assert step > 0 and train(tmp_path / "whole", *settings, f"training.steps={step}") == 0
    assert_same_state(out, tmp_path / "whole")


def test_kill_9_loses_only_time(tmp_path):
    out, settings = tmp_path / "killed", ("checkpoint_every=1", "training.decay=0")
    endless = command(out, *settings, "training.steps=1000000")
    with subprocess.Popen([sys.executable, "-m", "torchpr", *endless], env=ONE_THREAD) as process:
        try:
            while not (out / "weights.npz").exists() or checkpoint(out).header["step"] < 3:
                assert process.poll() is None
                time.sleep(0.05)
        finally:
            process.kill()
    settings += (f"training.steps={checkpoint(out).header['step'] + 3}",)
    assert train(out, *settings, flags=["--resume"]) == train(tmp_path / "whole", *settings) == 0
    assert_same_state(out, tmp_path / "whole")


@pytest.mark.skipif(not torch.distributed.is_available(), reason="torch has no distributed")
def test_two_processes_train_as_one_does(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    settings = "training.optimizer=adam", "training.batch=4", "measurement.num_masks=[4, 3]"
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}", "-m", "torchpr"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    done = subprocess.run(
        torchrun + command(tmp_path / "two", *settings),
        env=ONE_THREAD | loopback,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("weights.npz") == 1 and "deprecated" not in done.stderr
    assert len(list((tmp_path / "two").glob("events.*"))) == 1
    assert train(tmp_path / "one", *settings) == 0
    assert_same_state(tmp_path / "one", tmp_path / "two", atol=1e-4)
