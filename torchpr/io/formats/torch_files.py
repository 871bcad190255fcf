"""Tensors saved by `torch.save`, alone or in dictionaries and lists."""

import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpr.io.formats.matlab import cells
from torchpr.io.formats.stored import Catalog, Refusal, whole


@contextmanager
def open_tensors(path: Path) -> Iterator[Catalog]:
    try:
        saved = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError:
        raise Refusal(
            f"{path} is damaged, or holds Python objects, which could run code as they load. "
            "Save a tensor, or a dictionary of tensors."
        ) from None
    yield _tensors("", saved)


def _tensors(name: str, value: Any) -> Catalog:
    if isinstance(value, torch.Tensor):
        stored = whole(
            value.shape, str(value.dtype).removeprefix("torch."), lambda: _numbers(value)
        )
        return {name: replace(stored, frames_first="likely")}
    if isinstance(value, list | tuple):
        return cells(name, [_tensors("", item) for item in value], (len(value),), first=0)
    catalog: Catalog = {}
    for key, item in value.items() if isinstance(value, dict) else ():
        catalog |= _tensors(f"{name}.{key}" if name else str(key), item)
    return catalog


def _numbers(tensor: torch.Tensor) -> np.ndarray:
    if tensor.is_floating_point() and tensor.itemsize < 4:  # NumPy lacks most of these
        tensor = tensor.float()
    return tensor.to_dense().numpy(force=True)
