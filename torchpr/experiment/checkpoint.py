"""checkpoint.npz: where a solve has got to, so that `--resume` can go on from there."""

import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

import torchpr as pr
from torchpr.io.atomic import atomic_path
from torchpr.solvers.loop.reporting import Resumable, Snapshot
from torchpr.solvers.results import Callback

NAME = "checkpoint.npz"
FORMAT, VERSION = "torchpr reconstruction", 1


class Checkpoint(Resumable):
    """A solver callback that holds the last whole step, and stores it every so often.

    Args:
        op: The operator, whose values are stored with the solver's state.
        run: What must be the same for a resumed run: settings by name, and a sum of the frames.
        every: Seconds between the times that it is stored.
    """

    def __init__(self, op: pr.Operator, run: dict[str, Any], every: float) -> None:
        self.op, self.run, self.every = op, json.loads(json.dumps(run)), every
        self.folder: Path | None = None  # only the process that has one writes
        self.watcher: Callback | None = None
        self.steps = 0
        self._values: list[Any] = []
        self._instrument: dict[str, Tensor] = {}
        self._stored_at = time.monotonic()

    def __call__(self, step: pr.Step) -> None:
        if self.watcher is not None:
            self.watcher(step)

    def finish(self, step: pr.Step) -> None:
        if finish := getattr(self.watcher, "finish", None):
            finish(step)

    def keep(self, snapshot: Snapshot) -> None:
        instrument = {name: p.detach().clone() for name, p in self.op.named_parameters()}
        values = tree_flatten(snapshot)[0]
        self.steps, self._values, self._instrument = snapshot.steps, values, instrument
        if self.folder is not None and time.monotonic() - self._stored_at >= self.every:
            self.store(self.folder)

    def restore(self, fresh: Snapshot) -> Snapshot:
        if not self.steps:
            return fresh
        leaves, structure = tree_flatten(fresh)
        if len(leaves) != len(self._values):
            raise ValueError(f"{NAME} holds another solver's state. Begin again with --overwrite.")
        self.op.load_state_dict(self._instrument, strict=False)
        device = fresh.state.x.device
        moved = [v.to(device) if isinstance(v, Tensor) else v for v in self._values]
        return tree_unflatten(moved, structure)

    def store(self, folder: Path) -> Path:
        tensors = {f"state/{k}": v for k, v in enumerate(self._values) if isinstance(v, Tensor)}
        tensors |= {f"instrument/{name}": t for name, t in self._instrument.items()}
        numbers = [None if isinstance(v, Tensor) else v for v in self._values]
        header = {"format": FORMAT, "version": VERSION, "run": self.run, "state": numbers}
        arrays: dict[str, Any] = {name: t.numpy(force=True) for name, t in tensors.items()}
        with atomic_path(folder / NAME) as partial:
            np.savez(partial, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
        self._stored_at = time.monotonic()
        return folder / NAME

    def rescue(self) -> str | None:
        """Store the last step of a run that is ending early, and say how to go on."""
        if self.folder is None or not self.steps:
            return None
        resume = f"run the same command with --resume --out {self.folder}"
        try:
            self.store(self.folder)
        except OSError as error:
            failed = f"{self.folder} cannot take the checkpoint ({error.strerror or error})"
            spare = Path(tempfile.gettempdir()) / f"torchpr-{time.time_ns()}"
            try:
                path = self.store(spare)
            except OSError:
                earlier = (self.folder / NAME).exists()
                return f"{failed}." + earlier * f" An earlier one is there: make room, and {resume}"
            return f"{failed}, so it is at {path}. Make room, move it there, and {resume}"
        return f"Step {self.steps} is saved. To go on, {resume}"

    def load(self, path: Path) -> None:
        try:
            with np.load(path, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                version = {FORMAT: int(header["version"])}[header["format"]]
                tensors = {k: torch.from_numpy(arrays[k]) for k in arrays if k != "header"}
        except Exception as error:  # zipfile, NumPy and json each have their own kinds
            raise ValueError(
                f"{path} is damaged, or was not written by `torchpr reconstruct` ({error}). "
                "Begin again with --overwrite."
            ) from error
        if version > VERSION:
            raise ValueError(f"{path} has version {version}; upgrade torchpr to read it")
        # A setting that a later torchpr adds is not in an earlier file, and does not count.
        if changed := [k for k, value in header["run"].items() if self.run.get(k) != value]:
            raise ValueError(
                f"cannot resume, as these differ from the run in {path.parent}: "
                f"{', '.join(changed)}. Put them back, or begin again with --overwrite."
            )
        self._values = [tensors.get(f"state/{k}", v) for k, v in enumerate(header["state"])]
        named = (name.partition("/") for name in tensors)
        self._instrument = {k: tensors[f"{g}/{k}"] for g, _, k in named if g == "instrument"}
        self.steps = self._values[0]
