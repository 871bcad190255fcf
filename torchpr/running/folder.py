"""What every command does with `--out`: its folder, its files, its events and its last lines."""

import argparse
import json
import os
import shlex
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from torchpr.io.atomic import prepare_output, write_text
from torchpr.monitor.pictures import verbatim

CONFIG = "config.yaml"


@dataclass(frozen=True)
class Output:
    """The folder of one run. `out / name` is the path of a file in it."""

    folder: Path

    @classmethod
    def create(cls, args: argparse.Namespace, name: str) -> "Output":
        """Make `--out`, or else a new runs/`name`. Call it once the input has been checked."""
        return cls(prepare_output(args.out, overwrite=args.overwrite, name=name))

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
        writer = SummaryWriter(str(self.folder), purge_step=start)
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
