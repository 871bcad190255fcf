"""Refuse work that cannot fit in memory, before any of it is allocated."""

import os
from pathlib import Path

import torch

_ASSUMED_MEMORY = 64 * 2**30  # where the system does not say
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_ALWAYS_FITS = 2**28


def require_memory(
    num_bytes: float, what: str, alternative: str, device: torch.device | str | None = None
) -> None:
    """Raise a ValueError if `what` needs more bytes than the device has in all."""
    if num_bytes <= _ALWAYS_FITS:
        return
    capacity = _capacity(torch.device(device or torch.get_default_device()))
    if num_bytes > capacity:
        raise ValueError(
            f"{what} needs {num_bytes / 2**30:,.1f} GiB of memory, "
            f"and there are {capacity / 2**30:,.1f} GiB. {alternative}"
        )


def _capacity(device: torch.device) -> float:
    if device.type == "meta":
        return float("inf")
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY
    try:
        return min(physical, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):  # no container, or one without a limit
        return physical
