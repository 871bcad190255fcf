"""Where a callback's events go: to the user's writer, or to a folder."""

from os import PathLike
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from torchpr.io.atomic import EVENT_FILES, new_folder


class Destination:
    """A writer that is the user's and stays open, or one of our own in a folder.

    A folder's events are never mixed with ours: those then go to `stem`-2, `stem`-3, … inside it.
    """

    def __init__(self, to: str | PathLike[str] | SummaryWriter, stem: str = "run") -> None:
        self.folder: Path | None = None
        self._stem = stem
        self._writer: Any = None
        if isinstance(to, str | PathLike):
            self.folder = Path(to).expanduser()
        elif hasattr(to, "add_scalar"):
            self._writer = to
        else:
            raise TypeError(
                f"TensorBoard takes a folder or a SummaryWriter, not {type(to).__name__}"
            )

    def writer(self) -> SummaryWriter:
        """The open writer. After `close`, a folder gets a new one."""
        if self._writer is None and (folder := self.folder) is not None:
            if any(folder.glob(EVENT_FILES)):
                folder = new_folder(folder, self._stem, first=2)
            self._writer = SummaryWriter(str(folder))
        return self._writer

    def close(self) -> None:
        """Write everything out, and close the writer if it is our own."""
        if self.folder is None:
            self._writer.flush()
        elif self._writer is not None:
            self._writer.close()
            self._writer = None
