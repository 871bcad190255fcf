"""The package as a whole: what importing it does, its wheel, and its benchmarks."""

import runpy
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from sounds import voice

from torchpr.io import write_wav
from torchpr.kernels.library import library

ROOT = Path(__file__).parents[2]


def python(*arguments, cwd):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_loads_only_torch_and_changes_nothing():
    script = """
import sys, torch
def state():
    return torch.get_rng_state().tolist(), torch.get_num_threads(), torch.get_default_dtype()
before, loaded = state(), {name.split(".")[0] for name in sys.modules}
import torchpr
added = {name.split(".")[0] for name in sys.modules} - loaded - sys.stdlib_module_names
print(sorted(added), state() == before)
"""
    assert python("-c", script, cwd=ROOT).strip() == "['torchpr'] True"


def test_a_first_solve_does_not_wait_for_sympy():
    script = """
import sys, torch, torchpr as pr
op, x = pr.CodedDiffraction.random((8, 8)), torch.randn(2, 8, 8)
pr.AlternatingGradient(op).solve(op(x), x[:1], max_steps=3)
print("sympy" in sys.modules)
"""
    assert python("-c", script, cwd=ROOT).strip() == "False"


def test_the_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    pytest.importorskip("hatchling")
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    script = """
import torchpr, torchpr.cli
torchpr.pretrained(torchpr.CodedDiffraction.random((16, 16), 4))
torchpr.cli.main(["demo", "--out", "out", "--set", "picture.max_side=32"])
torchpr.cli.main(["info"])
print(torchpr.__file__)
"""
    printed = python("-c", script, cwd=tmp_path / "site")
    assert str(tmp_path.resolve()) in printed
    assert ("Fused kernel: on" in printed) == (library().code is not None)
    assert (tmp_path / "site/out/demo.png").exists()
    assert (tmp_path / "site/torchpr/py.typed").exists()


@pytest.mark.parametrize(
    "name",
    "crystals demo gradients recovery speed statuses step unfolded wavefront".split(),  # noqa: SIM905
)
def test_benchmarks_run(name, monkeypatch, capsys):
    if name in ("speed", "unfolded", "wavefront"):
        pytest.importorskip("solvephase")
        pytest.importorskip("deepinv")
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(str(ROOT / "benchmarks" / f"{name}.py"), run_name="__main__")
    assert capsys.readouterr().out.count("\n| ") >= 3  # a header, its rule and a row


def test_the_benchmark_of_spectrograms_runs(tmp_path, monkeypatch, capsys):
    pytest.importorskip("torchaudio")
    pytest.importorskip("librosa")
    write_wav(tmp_path / "voice.wav", voice(), 22050)
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    parts = [
        "--parts",
        "spoilt",
        "length",
        "--rounds",
        "1",
    ]  # the rest waits for librosa's compiler
    monkeypatch.setattr(sys, "argv", ["spectrograms", str(tmp_path), "--quick", *parts])
    runpy.run_path(str(ROOT / "benchmarks" / "spectrograms.py"), run_name="__main__")
    assert capsys.readouterr().out.count("\n| ") == 12


@pytest.mark.parametrize(
    ("version", "machine", "tag"),
    [("14.2.1", "arm64", "macosx_14_0_arm64"), ("10.15.7", "x86_64", "macosx_10_15_x86_64")],
)
def test_a_macos_wheel_has_a_tag_that_pip_accepts(version, machine, tag, monkeypatch):
    pytest.importorskip("hatchling")
    platform_tag = runpy.run_path(str(ROOT / "hatch_build.py"))["platform_tag"]
    monkeypatch.setattr("platform.system", lambda: "Darwin")
    monkeypatch.setattr("platform.mac_ver", lambda: (version, ("", "", ""), machine))
    monkeypatch.setattr("sysconfig.get_platform", lambda: "macosx-14.2-universal2")
    assert platform_tag() == tag
