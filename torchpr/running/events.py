"""TensorBoard events that are written at once, by the thread that logs them.

PyTorch's writer hands them to a thread of its own. On a full disk that thread dies with a
traceback, and the run learns of it later or never.
"""

import itertools
import os
import time
from contextlib import suppress
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import FileWriter, SummaryWriter

_FILE_NUMBERS = itertools.count()


class EventWriter(SummaryWriter):
    """With `start`, TensorBoard drops what an earlier part of the run logged from that step on."""

    def __init__(self, folder: Path, start: int | None = None) -> None:
        self._file = _EventFile(folder)
        super().__init__(str(folder))
        self._file.add_event(Event(file_version="brain.Event:2"))
        if start is not None:
            self._file.add_event(Event(session_log=SessionLog(status=SessionLog.START)), start)

    def _get_file_writer(self) -> FileWriter:
        return self._file

    def close(self) -> None:
        self._file.close()


class _EventFile(FileWriter):
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        # TensorBoard reads a folder's files in the order of their names.
        name = f"events.out.tfevents.{time.time():.6f}.{os.getpid()}.{next(_FILE_NUMBERS)}"
        self.folder, self.records = folder, RecordWriter((folder / name).open("xb"))

    def get_logdir(self) -> str:
        return str(self.folder)

    def add_event(
        self, event: Event, step: int | None = None, walltime: float | None = None
    ) -> None:
        """Raises an OSError once. After that, events are dropped, so that the run can wind up."""
        if self.records.closed:
            return
        event.wall_time = time.time() if walltime is None else walltime
        if step is not None:
            event.step = int(step)
        try:
            self.records.write(event.SerializeToString())
            self.records.flush()
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        with suppress(OSError):  # only what has already failed can still be in the buffer
            self.records.close()
