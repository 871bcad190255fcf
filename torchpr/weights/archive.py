"""Weights and checkpoints as NumPy .npz files: named arrays, a JSON header, and no pickle.

A checkpoint is a weights file with more arrays in it, so whatever reads one reads both.
"""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpr.limits import require_memory

FORMAT = "torchpr network"
VERSION = 1

_MODEL = ("design", "widths", "stages")


class Archive(NamedTuple):
    path: Path
    header: dict[str, Any]
    tensors: dict[str, Tensor]

    def group(self, name: str) -> dict[str, Tensor]:
        """The tensors stored as `name/...`, by the rest of their names."""
        start = f"{name}/"
        return {k.removeprefix(start): t for k, t in self.tensors.items() if k.startswith(start)}

    def require(self, name: str, targets: Mapping[str, Tensor]) -> None:
        """Check that a group has the names and shapes of `targets`."""
        stored = self.group(name)
        shapes = [{key: t.shape for key, t in each.items()} for each in (stored, targets)]
        if shapes[0] != shapes[1]:
            key = min(set(shapes[0].items()) ^ set(shapes[1].items()))[0]
            raise ValueError(f"{self.path} holds another network: {name}/{key} does not match")

    @torch.no_grad()
    def load(self, name: str, targets: Mapping[str, Tensor]) -> None:
        """Copy a group into `targets`."""
        self.require(name, targets)
        for key, tensor in self.group(name).items():
            targets[key].copy_(tensor)


def write_archive(
    path: Path,
    header: Mapping[str, Any],
    groups: Mapping[str, Mapping[str, Tensor]],
    *,
    compress: bool = False,
) -> None:
    """Store groups of tensors under a header, whose `model` says how to build the network."""
    arrays: dict[str, Any] = {
        f"{group}/{name}": tensor.detach().cpu().numpy()
        for group, tensors in groups.items()
        for name, tensor in tensors.items()
    }
    text = json.dumps({"format": FORMAT, "version": VERSION, **header})
    with path.open("wb") as file:
        save = np.savez_compressed if compress else np.savez
        save(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_archive(path: str | Path) -> Archive:
    """Read a whole file. Its checksums reveal damage."""
    path = Path(path).expanduser()
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as contents:
                size = sum(entry.file_size for entry in contents.infolist())
        except Exception as error:
            raise _damaged(path, error) from error
        require_memory(size, f"Reading {path}", "It is not a file that torchpr wrote.", "cpu")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                version = {FORMAT: int(header["version"])}[header["format"]]
                if version <= VERSION:
                    header["model"] = {key: header["model"][key] for key in _MODEL}
                    tensors = {k: torch.from_numpy(arrays[k]) for k in arrays if k != "header"}
        except Exception as error:  # zipfile, NumPy and json each have their own kinds
            raise _damaged(path, error) from error
    if version > VERSION:
        raise ValueError(
            f"{path} has version {version}, and this torchpr reads up to version {VERSION}; "
            "upgrade torchpr"
        )
    return Archive(path, header, tensors)


def _damaged(path: Path, error: Exception) -> ValueError:
    if path.suffix.lower() in (".pt", ".pth", ".ckpt"):
        return ValueError(f"{path} is not a file of `torchpr train`. Use load_state_dict for it.")
    return ValueError(f"{path} is damaged, or was not written by `torchpr train` ({error})")
