"""What the benchmarks share: timing, peak memory, test problems and tables."""

import argparse
import itertools
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch.profiler import ProfilerActivity, profile

import torchpr as pr
from torchpr.kernels.library import library

Job = Callable[[], Any]


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", type=torch.device, default="cpu", help="for PyTorch code")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    return parser


def machine(device: torch.device) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    kernel = library().note if library().code else "off"
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}, kernel {kernel}"


def without_kernel(job: Job) -> Job:
    """The same job, on PyTorch alone."""
    return mock.patch.dict(os.environ, TORCHPR_NATIVE="0")(lambda: job())


def seconds(job: Job, device: torch.device) -> tuple[float, Any]:
    """The wall time of one call, and its result."""
    wait = torch.cuda.synchronize if device.type == "cuda" else lambda: None
    wait()
    began = time.perf_counter()
    result = job()
    wait()
    return time.perf_counter() - began, result


def race(
    jobs: Mapping[str, Job], device: torch.device, rounds: int
) -> dict[str, tuple[float, Any]]:
    """Each job's median time and last result, with the jobs taking turns."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    results = {}
    for _, (name, job) in itertools.product(range(rounds), jobs.items()):
        spent, results[name] = seconds(job, device)
        times[name].append(spent)
    return {name: (statistics.median_low(times[name]), results[name]) for name in jobs}


def peak_bytes(job: Job, device: torch.device) -> int:
    """The most memory that tensors made during the call held at one time."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        job()
        return torch.cuda.max_memory_allocated(device) - before
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recording:
        job()
    events = recording.profiler.kineto_results.events()
    changes = sorted((e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]")
    return max(itertools.accumulate(size for _, size in changes))


def resident_bytes(job: Job) -> int | None:
    """How far the process's resident memory rose during the call, or None if not on Linux."""

    def status(key: str) -> int:
        lines = Path("/proc/self/status").read_text().splitlines()
        return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(key))

    try:
        Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    except OSError:
        return None
    before = status("VmRSS")
    job()
    return status("VmHWM") - before


def coded(size: int, masks: int, items: int, kind: str = "octanary") -> tuple[Any, torch.Tensor]:
    """Random masks, and complex white noise as the object: no start can guess at it."""
    generator = torch.Generator().manual_seed(0)
    op = pr.CodedDiffraction.random((size, size), masks, kind=kind, generator=generator)
    return op, torch.randn(items, size, size, dtype=torch.complex64, generator=generator)


def gaussian(unknowns: int, ratio: float, items: int) -> tuple[Any, torch.Tensor]:
    generator = torch.Generator().manual_seed(0)
    op = pr.GaussianMatrix(round(ratio * unknowns), unknowns, generator=generator)
    return op, torch.randn(items, unknowns, dtype=torch.complex64, generator=generator)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
