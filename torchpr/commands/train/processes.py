"""Running alone, or as one of the processes that torchrun starts."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, distributed, nn

from torchpr.commands.options import usable_device


class Process(NamedTuple):
    rank: int
    total: int
    device: torch.device

    @property
    def leads(self) -> bool:
        """Whether this is the process that prints and writes files."""
        return self.rank == 0

    def places(self, batch: int) -> range:
        """This process's part of a batch."""
        if batch % self.total:
            raise ValueError(f"training.batch={batch} must be a multiple of {self.total} processes")
        return range(self.rank, batch, self.total)

    def share(self, module: nn.Module) -> nn.Module:
        """The module, with its gradients averaged over the processes."""
        if self.total == 1:
            return module
        return nn.parallel.DistributedDataParallel(module, broadcast_buffers=False)

    def mean(self, values: Tensor) -> list[float]:
        if self.total > 1:
            distributed.all_reduce(values)
        return (values / self.total).tolist()


@contextmanager
def join(device_name: str) -> Iterator[Process]:
    """Join the other processes, if torchrun's variables name any."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Process(0, 1, usable_device(device_name))
        return
    if device_name != "cpu" and ":" not in device_name:
        device_name = f"{device_name}:{os.environ.get('LOCAL_RANK', 0)}"
    device = usable_device(device_name)
    if device.type != "cpu":
        torch.accelerator.set_device_index(device)
    distributed.init_process_group(distributed.get_default_backend_for_device(device))
    try:
        yield Process(distributed.get_rank(), distributed.get_world_size(), device)
    finally:
        distributed.destroy_process_group()


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into a flag, so that a run can stop between two updates."""
    asked = threading.Event()
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    before = {number: signal.signal(number, lambda *_: asked.set()) for number in numbers}
    try:
        yield asked
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
