"""What an experiment leaves behind: CSV files, TensorBoard runs and plots."""

import csv
import io
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from torchpr.io.atomic import atomic_path, write_text
from torchpr.io.images import read_image, write_png
from torchpr.running.events import EventWriter
from torchpr.running.folder import CONFIG, Output

Row = dict[str, Any]
FILES = ("results.csv", "plot.png", CONFIG)  # of every record
Scalar = tuple[str, float, int]  # a TensorBoard tag, value and step


class Style(NamedTuple):
    """How a method is drawn."""

    label: str
    color: str
    line: str = "-"
    width: float = 1.5


class Findings(NamedTuple):
    """The rows of results.csv, and a table of them to read."""

    rows: list[Row]
    summary: str


class Record:
    """Takes rows as they are measured, so that an interrupted run keeps those it has."""

    def __init__(
        self,
        out: Output,
        config: str,
        scalars: Callable[[Row], Iterable[Scalar]],
        name: str,
        run_folder: Callable[[str], str] = str,
        progress: bool = True,
    ) -> None:
        self.out, self.scalars, self.run_folder = out, scalars, run_folder
        self.tables: dict[str, list[Row]] = {}
        out.write_config(config)
        self.board = out.board({"config": config})
        self.runs: dict[str, SummaryWriter] = {}  # one for each method, so that curves overlay
        self.bar = tqdm(
            desc=name,
            total=100,
            bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}",
            smoothing=0,
            mininterval=0.1 if sys.stderr.isatty() else 30,
            miniters=0,
            disable=not progress,
        )

    @property
    def rows(self) -> list[Row]:
        return self.tables["results"]

    def __enter__(self) -> "Record":
        return self

    def __exit__(self, *exception: Any) -> None:
        self.bar.close()
        for writer in (self.board, *self.runs.values()):
            writer.close()

    def each(self, jobs: Iterable[Any]) -> Iterator[Any]:
        """Go through jobs, each of which gets an equal share of the progress bar."""
        jobs = list(jobs)
        self._share = 100 / len(jobs)
        for done, job in enumerate(jobs, start=1):
            self._end = min(done * self._share, 100)
            yield job
            self.bar.update(self._end - self.bar.n)

    def ticker(self, label: str, expected: float) -> Callable[[float], None]:
        """A function to tell of work done in the current job, which has about `expected` of it."""
        self.bar.set_postfix_str(label, refresh=False)

        def tick(amount: float) -> None:
            self.bar.update(min(amount * self._share / expected, 0.999 * (self._end - self.bar.n)))

        return tick

    def add(self, rows: Iterable[Row], table: str = "results") -> None:
        """Add rows to `table`.csv, and their scalars to the run of each one's method."""
        kept = self.tables.setdefault(table, [])
        for row in rows:
            kept.append(row)
            method = row["method"]
            if method not in self.runs:
                self.runs[method] = EventWriter(self.out / self.run_folder(method))
            for scalar in self.scalars(row):
                self.runs[method].add_scalar(*scalar)
        text = io.StringIO()
        writer = csv.DictWriter(text, list({key: None for row in kept for key in row}))
        writer.writeheader()
        writer.writerows(kept)
        write_text(self.out / f"{table}.csv", text.getvalue())

    def picture(self, name: str, image: Tensor) -> None:
        write_png(self.out / f"{name}.png", image)
        self.board.add_image(name, image.nan_to_num().clamp(0, 1))

    def plot(self, figure: Figure, name: str = "plot") -> None:
        with atomic_path(self.out / f"{name}.png") as partial:
            figure.savefig(partial, dpi=100)
        self.board.add_image(name, read_image(self.out / f"{name}.png"))


def group(rows: Iterable[Row], *keys: str) -> dict[Any, list[Row]]:
    """Rows by their value in one column, or by the tuple of their values in several."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        values = tuple(row[key] for key in keys)
        groups.setdefault(values if len(keys) > 1 else values[0], []).append(row)
    return groups


def draw_curves(
    axes: Axes, styles: Mapping[str, Style], rows: Iterable[Row], x: str, y: str, **options: Any
) -> None:
    """Column `y` against column `x`, with one curve for each method."""
    for method, points in group(rows, "method").items():
        label, color, line, width = styles[method]
        xs, ys = zip(*sorted((point[x], point[y]) for point in points), strict=True)
        axes.plot(xs, ys, label=label, color=color, ls=line, lw=width, ms=2 + width, **options)
    axes.grid(alpha=0.25)


def aligned(table: list[list[str]]) -> str:
    """Lines of cells, as text in columns."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in table)


def log10(value: float) -> float:
    """For TensorBoard, whose own log scale stops at 1e-15."""
    return -math.inf if value == 0 else math.log10(value)
