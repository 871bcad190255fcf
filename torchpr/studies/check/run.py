"""Running the cases and the timings, and writing their table."""

import copy
import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchpr.running.devices import device_label, usable_device
from torchpr.running.seeds import seeded_with
from torchpr.studies.check import timing
from torchpr.studies.check.cases import Case, cases

_CPU = torch.device("cpu")
_LONGEST = 200  # characters of an error that are shown


class Row(NamedTuple):
    """One check. A timing fails only if it raises an error."""

    name: str
    passed: bool
    found: str


class Report(NamedTuple):
    """The checks of one device. `str(report)` is a table in Markdown."""

    device: str
    rows: list[Row]

    @property
    def passed(self) -> bool:
        return all(row.passed for row in self.rows)

    def __str__(self) -> str:
        width = max(len(row.name) for row in self.rows)
        lines = [f"| {'Check':{width}} | Result | Found |", f"|-{'-' * width}-|--------|-------|"]
        for name, passed, found in self.rows:
            lines.append(f"| {name:{width}} | {'ok' if passed else 'FAILED':6} | {found} |")
        failed = sum(not row.passed for row in self.rows)
        verdict = f"{failed} of {len(self.rows)} checks FAILED." if failed else "All checks passed."
        title = f"{self.device} in single precision, against the CPU in double precision:"
        return "\n".join([title, "", *lines, "", verdict])


def check_device(device: str | torch.device | None = None, *, progress: bool = False) -> Report:
    """Run each operator and gradient mode on a device and on the CPU, and time a step.

    A check that raises an error fails, and the others still run. The random streams are left as
    they were.

    Args:
        device: Such as "cuda" or "mps". By default the machine's GPU, or else its CPU.
        progress: Show a progress bar.

    Raises:
        ValueError: This machine has no such device.
    """
    if device is None:
        device = torch.accelerator.current_accelerator(check_available=True) or _CPU
    device = usable_device(str(device))
    jobs = {case.name: partial(_compared, case, device) for case in cases()}
    jobs |= {f"A step, {size}": partial(_timed, size, device) for size in timing.SIZES}
    shown = tqdm(jobs.items(), "checking", leave=False, disable=not progress)
    return Report(device_label(device), [_row(name, job, device) for name, job in shown])


def _row(name: str, job: Callable[[], tuple[bool, str]], device: torch.device) -> Row:
    # Naming the default device slows every operation, so that is done only if it is another one.
    built_on_cpu = nullcontext() if torch.get_default_device() == _CPU else _CPU
    try:
        with seeded_with(0, device), torch.inference_mode(False), torch.enable_grad(), built_on_cpu:
            return Row(name, *job())
    except Exception as error:  # whatever a device lacks is what this check is there to report
        message = " ".join(f"{type(error).__name__}: {error}".replace("|", "\\|").split())
        return Row(name, False, message[:_LONGEST])


def _compared(case: Case, device: torch.device) -> tuple[bool, str]:
    op = case.operator().float()
    x, error = torch.randn(2, 2, *op.signal_shape, dtype=torch.complex64)
    x = 1 + 0.2 * x if op.structured else x
    start = x + 0.1 * error
    found = case.compute(copy.deepcopy(op).to(device), x.to(device), start.to(device))
    wanted = case.compute(op.double(), x.to(torch.complex128), start.to(torch.complex128))
    worst = max(_difference(*pair) for pair in zip(found, wanted, strict=True))
    return worst <= case.limit, f"differs by {worst:.0e} (limit {case.limit:.0e})"


def _difference(found: Tensor, wanted: Tensor) -> float:
    """Relative, and infinite in place of NaN, which `max` could pass over."""
    gap = (found.detach().cpu() - wanted.detach()).norm() / wanted.detach().norm()
    return gap.nan_to_num(math.inf, math.inf).item()


def _timed(size: timing.Size, device: torch.device) -> tuple[bool, str]:
    step, bare = timing.time_step(size, device)
    return True, f"{1e3 * step:.2f} ms, or {step / bare:.2f} times the bare FFT pair"
