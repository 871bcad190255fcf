"""What an experiment leaves behind: a CSV file, TensorBoard runs and a plot."""

import csv
import io
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from torchpr.commands.output import Output
from torchpr.io.atomic import atomic_path, clear_events, write_text
from torchpr.io.images import read_image, write_png

Row = dict[str, Any]
Scalar = tuple[str, float, int]  # a TensorBoard tag, value and step

# What the `method` column can hold, with each one's label, colour and line.
CURVES = {
    "published": ("published algorithm", "#0072b2", "-"),
    "plain_mean": ("published, plain mean", "#56b4e9", ":"),
    "wirtinger": ("Wirtinger flow", "#e69f00", "-"),
    "default": ("torchpr default", "#009e73", "-"),
    "matched": ("torchpr, matching noise model", "#cc79a7", "-"),
    "exact": ("exact line searches", "#0072b2", "-"),
    "taylor": ("second-order model", "#56b4e9", "--"),
    "appendix": ("the appendix's model", "black", ":"),
    "bound": ("Cramér–Rao bound", "black", "--"),
}


class Record:
    """Takes rows as they are measured, so that an interrupted run keeps those it has."""

    def __init__(
        self, out: Output, config: str, scalar: Callable[[Row], Scalar], name: str
    ) -> None:
        self.out, self.scalar = out, scalar
        self.rows: list[Row] = []
        for method in CURVES:
            clear_events(out / method)
        out.discard("results.csv", "plot.png")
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
        )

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

    def add(self, rows: Iterable[Row]) -> None:
        for row in rows:
            self.rows.append(row)
            method = row["method"]
            if method not in self.runs:
                self.runs[method] = SummaryWriter(str(self.out / method))
            self.runs[method].add_scalar(*self.scalar(row))
        text = io.StringIO()
        table = csv.DictWriter(text, list({key: None for row in self.rows for key in row}))
        table.writeheader()
        table.writerows(self.rows)
        write_text(self.out / "results.csv", text.getvalue())

    def picture(self, name: str, image: Tensor) -> None:
        write_png(self.out / f"{name}.png", image)
        self.board.add_image(name, image.nan_to_num().clamp(0, 1))

    def plot(self, figure: Figure) -> None:
        with atomic_path(self.out / "plot.png") as partial:
            figure.savefig(partial, dpi=100)
        self.board.add_image("plot", read_image(self.out / "plot.png"))


def group(rows: Iterable[Row], *keys: str) -> dict[Any, list[Row]]:
    """Rows by their value in one column, or by the tuple of their values in several."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        values = tuple(row[key] for key in keys)
        groups.setdefault(values if len(keys) > 1 else values[0], []).append(row)
    return groups


def draw_curves(axes: Axes, rows: Iterable[Row], x: str, y: str, **style: Any) -> None:
    """Column `y` against column `x`, with one curve for each method."""
    for method, points in group(rows, "method").items():
        label, color, line = CURVES[method]
        xs, ys = zip(*sorted((point[x], point[y]) for point in points), strict=True)
        width = 3 if method == "published" else 1.5  # Wirtinger flow often lies on top of it
        axes.plot(xs, ys, label=label, color=color, ls=line, lw=width, ms=2 + width, **style)
    axes.grid(alpha=0.25)


def log10(value: float) -> float:
    """For TensorBoard, whose own log scale stops at 1e-15."""
    return -math.inf if value == 0 else math.log10(value)
