"""Building and finding the kernel, and its life beside other processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from kernel_cases import arguments

from torchpr import cli, kernels
from torchpr.kernels import build, library

built = pytest.mark.skipif(library.library().code is None, reason=library.library().note)


def test_info_tells_the_path_and_the_cause(monkeypatch, capsys):
    on = library.library().code is not None
    assert cli.main(["info", "--require-kernel"]) == (0 if on else 1)
    assert f"Fused kernel: {'on' if on else 'off'}" in capsys.readouterr().out
    monkeypatch.setenv("TORCHPR_NATIVE", "0")
    assert (cli.main(["info"]), cli.main(["info", "--require-kernel"])) == (0, 1)
    assert "switched off by TORCHPR_NATIVE" in capsys.readouterr().out


@pytest.mark.parametrize(
    "compiler, cause",
    [("", "no C compiler was found"), ("absent-cc", "absent-cc could not be run")],
)
def test_without_a_compiler_the_cause_is_kept(compiler, cause, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert cause in build.build(tmp_path)
    found = library.load("baseline", tmp_path)
    assert found.code is None and cause in found.note and "build.py" in found.note


@built
def test_a_build_of_other_source_is_not_loaded(tmp_path, monkeypatch):
    shutil.copytree(build.HERE / "c", tmp_path / "c")
    monkeypatch.setattr(build, "HERE", tmp_path)
    assert library.load("baseline").code is not None
    with (tmp_path / "c" / "frame.h").open("a") as source:
        source.write("\n")
    assert "source has changed" in library.load("baseline").note


class Sweeps(torch.utils.data.Dataset):
    def __len__(self):
        return 1

    def __getitem__(self, index):
        return kernels.sweep(*self.case, kernels.AMPLITUDE).x


@built
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not fork their workers")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_worker_survives_its_parents_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    data = Sweeps()
    data.case = arguments("masks", (64, 64))[:3]
    expected = data[0]  # starts the threads, which the worker does not inherit
    loader = torch.utils.data.DataLoader(
        data, batch_size=None, num_workers=1, multiprocessing_context="fork", timeout=60
    )
    assert torch.equal(next(iter(loader)), expected)


UNDER_THE_SANITIZER = """
import sys, ctypes, pathlib, torch
from kernel_cases import *
from torchpr import kernels
from torchpr.kernels import library

def grow(size):  # exactly what was asked for, from the heap that the sanitizer watches
    space.pages = torch.empty(size, dtype=torch.uint8)
    space.address, space.size = space.pages.data_ptr(), size

def call(entry, job):
    space.size = 0
    library.call(entry, job)

space, checked = library._workspace, library.load(sys.argv[2], pathlib.Path(sys.argv[1]))
space.grow, library._best, native.call = grow, lambda: checked, call
library.threads = lambda: 2
for form in FORMS:
    shapes = [((2, 3), 2), ((22, 18), 2), ((65, 50), 1), ((120,), 2), ((5, 7, 6), 1)]
    for shape, items in shapes if form in FORMS[:7] else shapes[:3]:
        case = arguments(form, shape, items=items, frames=5, modes=2)
        everything(KERNEL, *case, WEIGHTINGS["roots"])
x, d = torch.randn(3, 77, 75, dtype=torch.complex64), torch.rand(77, 75, requires_grad=True)
kernels.energy(kernels.combine((2.0, x), (0.5, x, d), forget_last=True), d).sum().backward()
print("clean")
"""


@built
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs GCC on Linux")
def test_under_address_sanitizer(tmp_path, monkeypatch):
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    if not Path(runtime).is_absolute():
        pytest.skip("libasan is not installed")
    variant = library.library().note
    monkeypatch.setenv("CC", "gcc")
    flags = [*build.VARIANTS[variant], "-O0", "-fsanitize=address"]
    assert build.compile_to(build.library(variant, tmp_path), flags) is None
    paths = [str(Path(__file__).parents[1]), str(build.HERE.parent.parent)]
    settings = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    done = subprocess.run(
        [sys.executable, "-c", UNDER_THE_SANITIZER, tmp_path, variant],
        env=os.environ | settings | {"PYTHONPATH": os.pathsep.join(paths)},
        capture_output=True,
        text=True,
    )
    assert done.stdout.strip() == "clean", done.stderr[-3000:]
