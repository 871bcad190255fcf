"""The device that a config names."""

import os
import time

import torch

from torchpr.tensors import is_apple


def usable_device(name: str, precision: str = "single") -> torch.device:
    """The device of that name, or a ValueError if this machine cannot compute on it.

    Under torchrun, a name with no number means the process's own GPU, and no other is touched.
    """
    try:
        device = _own(torch.device(name))
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:  # by how torch was built
        reason = str(error).splitlines()[0].split(". ")[0]
        others = " or ".join([*map(str, gpus()), "cpu"])
        raise ValueError(f"device {name!r} cannot be used ({reason}); try {others}") from None
    if precision == "double" and is_apple(device):
        raise ValueError(
            f"device {name!r} has no double precision; set precision=single, or device=cpu"
        )
    return device


def gpus() -> list[torch.device]:
    """The accelerators that PyTorch finds on this machine."""
    kind = torch.accelerator.current_accelerator(check_available=True)
    count = 0 if kind is None else torch.get_device_module(kind).device_count()
    return [torch.device(kind.type, index) for index in range(count) if kind is not None]


def device_label(device: torch.device) -> str:
    """Its name for PyTorch, and its model if PyTorch tells that."""
    model = getattr(torch.get_device_module(device), "get_device_name", None)
    return str(device) if model is None else f"{device} ({model(device)})"


def clock(device: torch.device) -> float:
    """The time, once the device has finished all the work that is queued on it."""
    torch.zeros((), device=device).item()
    return time.perf_counter()


def _own(device: torch.device) -> torch.device:
    if device.index is not None or int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return device
    own = torch.device(device.type, int(os.environ.get("LOCAL_RANK", 0)))
    return own if own in gpus() else device
