"""The folder of a run: one run at a time, and no earlier result that could pass for a new one."""

import json
import os
import shlex
import subprocess
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
from torch.utils.tensorboard import SummaryWriter

from torchpr.io.atomic import (
    NO_ROOM,
    PARTIAL_FILES,
    clear_events,
    make_folder,
    require_empty,
    write_text,
)
from torchpr.monitor.pictures import verbatim
from torchpr.running.events import EventWriter

CONFIG, CHECKPOINT, LOCK = "config.yaml", "checkpoint.npz", ".torchpr.lock"


@dataclass(frozen=True)
class Destination:
    """Where a run's results are to go: `--out`, `--overwrite` and `--resume`."""

    folder: Path | None = None
    overwrite: bool = False
    resume: bool = False

    def __post_init__(self) -> None:
        if self.resume and (self.folder is None or self.overwrite):
            raise ValueError("--resume needs the run's folder as --out, and no --overwrite")

    @contextmanager
    def claim(
        self,
        name: str,
        results: Sequence[str],
        *,
        inputs: Iterable[Path] = (),
        runs: Iterable[str] = (),
    ) -> Iterator["Output"]:
        """Have the folder for one run alone. Call it once the input has been checked.

        Unless the run resumes from a checkpoint, earlier results wait in `replaced-<name>/` until
        it has succeeded. So a run that is killed has lost nothing, and is not taken for finished.

        Args:
            name: Of the command, and of the new folder under runs/ if none was given.
            results: Patterns of the files that the command writes. One that marks a finished run
                comes first.
            inputs: Files that the run reads, which stay where they are.
            runs: Patterns of the subfolders that hold TensorBoard runs of the command.
        """
        out = Output(make_folder(self.folder, name))
        replaced = out / f"replaced-{name}"
        if not (out / LOCK).exists():  # leave no lock behind in a folder that is refused
            self._require_permission(out, results)
        with _naming_a_full_disk(out, results), _locked(out.folder):
            self._require_permission(out, results)
            _delete(out.folder, [PARTIAL_FILES])
            if not (self.resume and (out / CHECKPOINT).exists()):
                for folder in (out.folder, *_matches(out.folder, runs)):
                    clear_events(folder)
                _set_aside(out.folder, results, {path.resolve() for path in inputs}, replaced)
            yield out
            _delete(replaced, results)
            with suppress(OSError):
                replaced.rmdir()

    def _require_permission(self, out: "Output", results: Sequence[str]) -> None:
        if self.overwrite or self.resume:
            return
        if CHECKPOINT in results and (out / CHECKPOINT).exists():
            raise ValueError(
                f"{out.folder} holds a run; pass --resume, --overwrite or another --out"
            )
        require_empty(out.folder)


@dataclass(frozen=True)
class Output:
    """The folder of one run. `out / name` is the path of a file in it."""

    folder: Path

    def __truediv__(self, name: str) -> Path:
        return self.folder / name

    def discard(self, *names: str) -> None:
        """Delete files of an earlier run that would pass for this one's."""
        for name in names:
            (self / name).unlink(missing_ok=True)

    def write_config(self, text: str) -> None:
        write_text(self / CONFIG, text)

    def write_json(self, name: str, values: Mapping[str, Any]) -> None:
        write_text(self / name, json.dumps(values, indent=2) + "\n")

    def board(self, texts: Mapping[str, str], *, start: int | None = None) -> SummaryWriter:
        """Open the run's events, and show these texts under their tags, as they are typed.

        With `start`, TensorBoard drops what an earlier part of the run logged from that step on.
        """
        writer = EventWriter(self.folder, start)
        for tag, text in texts.items():
            writer.add_text(tag, verbatim(text), start or 0)
        return writer

    def summary(self, lines: Mapping[str, object]) -> str:
        """Labelled lines in two columns, and last the command that shows the curves."""
        lines = {**lines, "curves": tensorboard_command(self.folder)}
        width = max(7, *map(len, lines))
        return "\n".join(f"{label:{width}}  {value}" for label, value in lines.items())


def tensorboard_command(folder: Path) -> str:
    """The command that shows `folder`, quoted to be pasted into a shell."""
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join(["tensorboard", "--logdir", str(folder)])


def no_room(folder: Path, error: OSError, advice: str) -> OSError:
    """The error that a run ends with when its disk is full."""
    return OSError(f"there is no room for the results in {folder} ({error.strerror}). {advice}")


@contextmanager
def _naming_a_full_disk(out: Output, results: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        resumable = CHECKPOINT in results and (out / CHECKPOINT).exists()
        then = "go on with --resume" if resumable else "run it again with --overwrite"
        raise no_room(out.folder, error, f"Make room, and {then}") from error


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system holds the lock, and frees it however the process ends."""
    lock = filelock.FileLock(folder / LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(
            f"another run is writing to {folder}; wait for it, or choose another --out"
        ) from None
    except (NotImplementedError, OSError) as error:  # some network file systems have no locks
        if getattr(error, "errno", None) in NO_ROOM:
            raise
        warnings.warn(
            f"{folder} cannot be locked ({error}). Start no other run in it.", stacklevel=1
        )
    try:
        yield
    finally:
        lock.release()


def _set_aside(folder: Path, results: Sequence[str], inputs: set[Path], replaced: Path) -> None:
    """If results are waiting already, those in the folder are of a run that never finished."""
    unfinished = bool(_matches(replaced, results))
    for path in _matches(folder, results):
        if path.is_dir() or path.resolve() in inputs:
            continue
        if unfinished:
            path.unlink()
        else:
            replaced.mkdir(exist_ok=True)
            path.replace(replaced / path.name)


def _delete(folder: Path, patterns: Iterable[str]) -> None:
    for path in _matches(folder, patterns):
        if not path.is_dir():
            path.unlink()


def _matches(folder: Path, patterns: Iterable[str]) -> list[Path]:
    return list(dict.fromkeys(path for pattern in patterns for path in folder.glob(pattern)))
