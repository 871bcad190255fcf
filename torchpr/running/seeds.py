"""Random numbers that depend on what they are for, and not on what else has been drawn."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Literal

import torch

ByteOrder = Literal["little", "big"]


def seed_for(*purpose: object, order: ByteOrder = "little") -> int:
    """A seed that depends on these values alone. Stored runs rely on it never changing."""
    return int.from_bytes(hashlib.sha256(repr(purpose).encode()).digest()[:7], order)


def generator_for(*purpose: object, order: ByteOrder = "little") -> torch.Generator:
    return torch.Generator().manual_seed(seed_for(*purpose, order=order))


@contextmanager
def seeded_with(seed: int, device: torch.device | str = "cpu") -> Iterator[None]:
    """Seed the global random streams of the CPU and of a device, and put them back afterwards."""
    device = torch.device(device)
    devices = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(devices, device_type=device.type):
        torch.default_generator.manual_seed(seed)
        if devices:
            module = torch.get_device_module(device)
            with getattr(module, "device", nullcontext)(device):  # it seeds the current GPU
                module.manual_seed(seed)
        yield
