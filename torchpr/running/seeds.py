"""Random numbers that depend on what they are for, and not on what else has been drawn."""

import hashlib
from typing import Literal

import torch

ByteOrder = Literal["little", "big"]


def seed_for(*purpose: object, order: ByteOrder = "little") -> int:
    """A seed that depends on these values alone. Stored runs rely on it never changing."""
    return int.from_bytes(hashlib.sha256(repr(purpose).encode()).digest()[:7], order)


def generator_for(*purpose: object, order: ByteOrder = "little") -> torch.Generator:
    return torch.Generator().manual_seed(seed_for(*purpose, order=order))
