"""Refuse work that cannot fit in memory, before any of it is allocated."""

import ctypes
import os
import sys
from pathlib import Path

import torch

_ASSUMED_MEMORY = 64 * 2**30  # where the system does not say
_CONTAINER_LIMITS = (  # in versions 2 and 1 of Linux's control groups
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)
_PAGES_IN_USE = Path("/proc/self/statm")
_ALWAYS_FITS = 2**28


def require_memory(
    num_bytes: float, what: str, alternative: str, device: torch.device | str | None = None
) -> None:
    """Raise a ValueError if `what` needs more bytes than the device has, or the process may use."""
    if num_bytes <= _ALWAYS_FITS:
        return
    room = capacity(torch.device(device or torch.get_default_device()))
    if num_bytes > room:
        raise ValueError(
            f"{what} needs {num_bytes / 2**30:,.1f} GiB of memory, "
            f"and there are {room / 2**30:,.1f} GiB. {alternative}"
        )


def release_freed_memory() -> None:
    """Hand the pages of freed CPU tensors back to the system. No setting of the allocator changes.

    Only glibc needs this: it keeps free pages for as long as anything above them is in use.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def capacity(device: torch.device) -> float:
    """The bytes that this process can have on a device."""
    if device.type == "meta":
        return float("inf")
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY
    containers = [_number_in(file) or physical for file in _CONTAINER_LIMITS]
    return min(physical, *containers, *_left_under_ulimit())


def _left_under_ulimit() -> list[int]:
    """The bytes that `ulimit -v` and `ulimit -d` still allow. PyTorch itself takes many."""
    if sys.platform == "win32":
        return []
    import resource

    left = []
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            used = _number_in(_PAGES_IN_USE, column) * resource.getpagesize()
            left.append(max(limit - used, 0))
    return left


def _number_in(file: Path, column: int = 0) -> int:
    """0 if the system has no such file, or no number there."""
    try:
        return int(file.read_text().split()[column])
    except (OSError, ValueError, IndexError):
        return 0
