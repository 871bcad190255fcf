"""checkpoint.npz: where a solve has got to, so that `--resume` can go on from there.

Each value of the solver's state is stored under its path, such as `state.scan.probe`. So a state
can gain a field, which then begins as in a new solve, or lose one. A field that is renamed, or
changes its meaning, needs a new version and a step in `_migrated`.
"""

import json
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import keystr, tree_flatten_with_path, tree_map_with_path

import torchpr as pr
from torchpr.io.atomic import atomic_path
from torchpr.running.config import with_setting
from torchpr.running.folder import CHECKPOINT
from torchpr.solvers.loop.reporting import Resumable, Snapshot
from torchpr.solvers.results import Callback

FORMAT, VERSION = "torchpr reconstruction", 2
FRAMES = "the frames"  # among the checksums


class Stored(NamedTuple):
    """What a checkpoint holds."""

    solver: str
    settings: dict[str, Any]
    checksums: dict[str, Any]
    state: dict[str, Any]  # tensors, numbers and None, by their paths in a `Snapshot`
    instrument: dict[str, Tensor]  # the fitted part of the operator's state dict

    @property
    def steps(self) -> int:
        return self.state.get("steps", 0)

    def write(self, path: Path) -> None:
        tensors = {f"state/{k}": v for k, v in self.state.items() if isinstance(v, Tensor)}
        tensors |= {f"instrument/{name}": t for name, t in self.instrument.items()}
        header = {"format": FORMAT, "version": VERSION, "solver": self.solver}
        header |= {"settings": self.settings, "checksums": self.checksums}
        header["state"] = {k: v for k, v in self.state.items() if not isinstance(v, Tensor)}
        arrays: dict[str, Any] = {name: t.numpy(force=True) for name, t in tensors.items()}
        with atomic_path(path) as partial:
            np.savez(partial, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)

    @classmethod
    def read(cls, path: Path) -> "Stored":
        try:
            with np.load(path, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                version = {FORMAT: int(header["version"])}[header["format"]]
                state, instrument = (
                    {
                        k.removeprefix(g): torch.from_numpy(arrays[k])
                        for k in arrays
                        if k.startswith(g)
                    }
                    for g in ("state/", "instrument/")
                )
            if version <= VERSION:
                header, state = _migrated(header, state)
                known = (header[key] for key in ("solver", "settings", "checksums"))
                return cls._make([*known, header["state"] | state, instrument])
        except Exception as error:  # zipfile, NumPy and json each have their own kinds
            raise ValueError(
                f"{path} is damaged, or was not written by `torchpr reconstruct` ({error}). "
                "Begin again with --overwrite."
            ) from error
        raise ValueError(f"{path} has version {version}; upgrade torchpr to read it")


class Checkpoint(Resumable):
    """A solver callback that holds the last whole step, and stores it every so often.

    Args:
        op: The operator, whose fitted values are stored with the solver's state.
        stored: The run so far. That of a new run has no state.
        every: Seconds between the times that it is stored.
    """

    def __init__(self, op: pr.Operator, stored: Stored, every: float) -> None:
        self.op, self.stored, self.every = op, stored, every
        self.folder: Path | None = None  # only the process that has one writes
        self.watcher: Callback | None = None
        self._fixed = {name for name, _ in op.named_buffers(remove_duplicate=False)}
        self._stored_at = time.monotonic()

    @property
    def steps(self) -> int:
        return self.stored.steps

    def __call__(self, step: pr.Step) -> None:
        if self.watcher is not None:
            self.watcher(step)

    def finish(self, step: pr.Step) -> None:
        if finish := getattr(self.watcher, "finish", None):
            finish(step)

    def keep(self, snapshot: Snapshot) -> None:
        instrument = {k: t.clone() for k, t in self.op.state_dict().items() if k not in self._fixed}
        leaves = tree_flatten_with_path(snapshot)[0]  # any other kind is worked out anew
        state = {
            _name(path): v for path, v in leaves if isinstance(v, Tensor | float | int | str | None)
        }
        self.stored = self.stored._replace(state=state, instrument=instrument)
        if self.folder is not None and time.monotonic() - self._stored_at >= self.every:
            self.store(self.folder)

    def restore(self, fresh: Snapshot) -> Snapshot:
        if not self.steps:
            return fresh
        if unknown := self.op.load_state_dict(self.stored.instrument, strict=False).unexpected_keys:
            raise ValueError(
                f"{CHECKPOINT} holds {', '.join(unknown)}, which this instrument does not have. "
                "Begin again with --overwrite."
            )

        def stored(path: Any, default: Any) -> Any:
            value = self.stored.state.get(_name(path), default)
            like = default if isinstance(default, Tensor) else fresh.state.x
            return value.to(like.device) if isinstance(value, Tensor) else value

        return tree_map_with_path(stored, fresh)

    def store(self, folder: Path) -> Path:
        self.stored.write(folder / CHECKPOINT)
        self._stored_at = time.monotonic()
        return folder / CHECKPOINT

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
                with suppress(OSError):
                    spare.rmdir()
                earlier = (self.folder / CHECKPOINT).exists()
                return f"{failed}." + earlier * f" An earlier one is there: make room, and {resume}"
            return f"{failed}, so it is at {path}. Make room, move it there, and {resume}"
        return f"Step {self.steps} is saved. To go on, {resume}"


def _name(path: Any) -> str:
    return keystr(path).removeprefix(".")


# Version 1 stored the state by position: the steps, these fields of the solver, and its progress.
_FIELDS_1 = {
    "MinibatchPIE": (
        "x", "y", "scan.probe", "scan.positions", "scan.gains", "scan.background", "before.probe",
        "before.positions", "before.gains", "before.background", "length", "run", "fit.residual",
        "fit.validation", "slopes", "reach",
    ),
    "refine": ("x", "y", "length", "residual", "run"),
    "AlternatingGradient": ("x", "y", "length", "omega", "coupling", "energy", "balance"),
}  # fmt: skip
_PROGRESS_1 = (
    "x", "moved", "ratio", "due", "diverged", "moved_at_review", "residual_at_review", "lowest",
    "rate", "record", "record_at",
)  # fmt: skip


def _migrated(
    header: dict[str, Any], tensors: dict[str, Tensor]
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The header and the state's tensors, as the newest version has them."""
    if header["version"] == 1:
        by_length = {1 + len(v) + len(_PROGRESS_1): k for k, v in _FIELDS_1.items()}
        solver = by_length[len(header["state"])]
        names = ["steps", *(f"state.{field}" for field in _FIELDS_1[solver])]
        names += [f"progress.{field}" for field in _PROGRESS_1]
        settings: dict[str, Any] = {}
        checksums = {FRAMES: header["run"].pop(FRAMES)}
        for name, value in header["run"].items():
            settings = with_setting(settings, name.split("."), value)
        state = dict(zip(names, header["state"], strict=True))
        header = {"solver": solver, "settings": settings, "checksums": checksums, "state": state}
        tensors = {names[int(place)]: tensor for place, tensor in tensors.items()}
    return header, tensors
