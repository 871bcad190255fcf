"""Writing results so that nothing is half written and nothing is lost."""

import errno
import itertools
import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

EVENT_FILES = "events.out.tfevents.*"
PARTIAL_FILES = ".partial-*"
NO_ROOM = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC))
_PROBE = 2**16  # bytes: more than is left in a file's last block
_PAUSES = (0.05, 0.2, 0.75, 2.0)  # seconds; virus scanners and indexers let go within these
_IN_USE = "is open in another program, or protected"


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Give a temporary path to write to, which replaces `path` once the block has succeeded.

    It has the suffix of `path`, for writers that choose their format by it.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{uuid.uuid4().hex}{path.suffix}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        _replace(partial, path)
    except OSError as error:
        if error.errno is None:
            _require_room(partial)
        raise
    finally:
        partial.unlink(missing_ok=True)


def _require_room(partial: Path) -> None:
    """NumPy and others report a short write without its cause. Writing on brings the cause out."""
    with partial.open("ab") as file:
        file.write(bytes(_PROBE))


def _replace(partial: Path, path: Path) -> None:
    """Windows refuses to rename over an open file: wait a little, then keep the work beside it."""
    for pause in _PAUSES:
        try:
            partial.replace(path)
        except PermissionError:
            time.sleep(pause)
        else:
            return
    kept = partial.rename(path.with_name(f"{path.stem}-{uuid.uuid4().hex[:6]}{path.suffix}"))
    raise PermissionError(f"{path} {_IN_USE}. Its new version is {kept.name}; rename that")


def write_text(path: str | Path, text: str) -> None:
    """Write UTF-8 text atomically, with its line ends as they are."""
    with atomic_path(path) as partial:
        partial.write_bytes(text.encode("utf-8", errors="backslashreplace"))


def prepare_output(out: str | Path | None, *, overwrite: bool = False, name: str = "run") -> Path:
    """Create a command's output folder and return it. Call it once the input has been checked.

    Without `out` it is the first free one of runs/`name`, runs/`name`-2, and so on. A folder that
    holds files is refused unless `overwrite`, which deletes only the events directly inside it.
    """
    folder = make_folder(out, name)
    if not overwrite:
        require_empty(folder)
    clear_events(folder)
    return folder


def make_folder(out: str | Path | None, name: str) -> Path:
    """The folder `out`, which exists and takes files; without `out`, a new one under runs/."""
    if out is None:
        return new_folder(Path("runs"), name)
    out = Path(out).expanduser()
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file; --out takes a folder")
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise ValueError(f"cannot write to {out}: {error.strerror}; choose another --out") from None
    return out


def require_empty(folder: Path) -> None:
    """Hidden files do not count."""
    if any(not entry.name.startswith(".") for entry in folder.iterdir()):
        raise ValueError(f"{folder} is not empty; choose another --out, or pass --overwrite")


def new_folder(parent: Path, name: str, *, first: int = 1) -> Path:
    """Create the first of `name`, `name`-2, ... that does not exist in `parent`."""
    parent.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(first):
        folder = parent / (name if number == 1 else f"{name}-{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def clear_events(folder: Path) -> None:
    """Delete the TensorBoard events directly in `folder`, which would mix with a new run's."""
    for events in folder.glob(EVENT_FILES):
        try:
            events.unlink()
        except PermissionError:
            advice = "close TensorBoard, or choose another --out"
            raise PermissionError(f"{events} {_IN_USE}; {advice}") from None
