"""Running alone, or as one of the processes that torchrun starts."""

import inspect
import os
import signal
import threading
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Dataset

from torchpr.running.devices import usable_device


class Process(NamedTuple):
    rank: int
    total: int
    device: torch.device

    @classmethod
    def alone(cls, device_name: str) -> "Process":
        return cls(0, 1, usable_device(device_name))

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
        # Every process draws the same masks, so buffers need no sending. The option was renamed.
        known = inspect.signature(DistributedDataParallel).parameters
        name = "forward_sync_buffers" if "forward_sync_buffers" in known else "broadcast_buffers"
        options: dict[str, Any] = {name: False}
        return DistributedDataParallel(module, **options)

    def mean(self, values: Tensor) -> list[float]:
        if self.total > 1:
            distributed.all_reduce(values)
        return (values / self.total).tolist()


@contextmanager
def join(device_name: str) -> Iterator[Process]:
    """Join the other processes, if torchrun's variables name any."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Process.alone(device_name)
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
    with _handling(("SIGINT", "SIGTERM"), lambda *_: asked.set()):
        yield asked


def interruptible() -> AbstractContextManager[None]:
    """Make SIGTERM, as torchrun and job schedulers send it, end a run as Ctrl-C does."""
    return _handling(("SIGTERM",), signal.default_int_handler)


def batches(
    data: Dataset[Any], steps: range, workers: int, stop: threading.Event
) -> Generator[Any, None, None]:
    """data[step] for each step, made ahead by workers until a stop is asked for, and then here.

    The signal that asks may have ended the workers too: torchrun, job schedulers and Ctrl-C send
    it to the whole group.
    """
    done = 0
    with ExitStack() as stack:
        try:
            loader = DataLoader(
                data, None, sampler=steps, num_workers=workers, generator=torch.Generator()
            )
            ahead = iter(loader)
            # The loader's own handler raises wherever a worker's death finds us, mid-update even.
            stack.enter_context(_handling(("SIGCHLD",), signal.SIG_DFL))
            while done < len(steps) and not stop.is_set():
                yield next(ahead)
                done += 1
        except (RuntimeError, OSError, EOFError):
            if not stop.is_set():
                raise
        finally:
            ahead = None  # type: ignore[assignment]  # which ends the workers
    yield from (data[step] for step in steps[done:])


@contextmanager
def _handling(names: tuple[str, ...], handler: Any) -> Iterator[None]:
    """Handle those of these signals that this system has. Only the main thread can."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in names if in_main_thread and hasattr(signal, name)]
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)
