"""The callback that follows each layer of an unrolled network through its training."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, cast
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from torchpr.metrics import relative_error
from torchpr.monitor.events import Destination
from torchpr.monitor.signals import Album, checked_truth, signal_axes
from torchpr.solvers.base import Solver
from torchpr.solvers.results import Callback, Step
from torchpr.tensors import as_count, as_tensor

_MOST_LAYERS = 32  # each takes a file and a thread, and more lines could not be told apart


@dataclass
class _Dashboard:
    """What all the curves in one writer share. TensorBoard follows one file and layout a run."""

    runs: dict[int, SummaryWriter] = field(default_factory=dict)
    layout: dict[str, dict[str, Any]] = field(default_factory=dict)


_DASHBOARDS: "WeakKeyDictionary[SummaryWriter, _Dashboard]" = WeakKeyDictionary()


class LayerCurves:
    """Logs each layer's residual, error and learned constants as curves over training.

    Each quantity is one chart, in which each layer has a line of its own colour. The layers are
    runs inside the writer's folder: `layer-00` is the start. Of more than 32, 32 are shown.

    Args:
        to: A folder, or a `SummaryWriter`, which is flushed and left open.
        name: Part of every tag, to tell training from validation in one writer.
        pictures: Also show the last layer's estimate, and the truth.

    Example:
        >>> curves = LayerCurves(getfixture("tmp_path"))
        >>> layer = pr.AlternatingGradient(None, 3, learn=True)
        >>> for iteration in range(2):
        ...     op, x = pr.CodedDiffraction.random((16, 16)), torch.rand(4, 16, 16)
        ...     x_hat = layer(op(x), op=op, callback=curves.at(iteration, truth=x))
        >>> curves.close()
    """

    def __init__(
        self,
        to: str | PathLike[str] | SummaryWriter,
        *,
        name: str = "layers",
        pictures: bool = True,
    ) -> None:
        self._to, self._name, self._pictures = Destination(to), name, pictures
        self._dashboard = _Dashboard()

    def at(self, iteration: int, *, truth: Tensor | None = None) -> Callback:
        """The callback for one call of a solver, which adds one point to each curve.

        Args:
            iteration: Of the training; the curves' horizontal axis.
            truth: The true signals of this call, if known. They add the error.
        """
        truth = None if truth is None else as_tensor(truth, "truth").detach()
        return _Call(self, as_count(iteration, "iteration", least=0), truth)

    def close(self) -> None:
        """Close the files that were opened here. Everything has been written already."""
        while self._dashboard.runs:
            self._dashboard.runs.popitem()[1].close()
        self._to.close()

    def _log(self, call: "_Call", last: Step) -> None:
        writer, solver = self._to.writer(), cast(Solver, last.solver)
        self._dashboard = _DASHBOARDS.setdefault(writer, _Dashboard())
        curves = {label: torch.stack(values).tolist() for label, values in call.curves.items()}
        for label, constants in solver.learned_constants().items():
            curves[f"learned_{label}"] = constants.tolist()
        for layer in _shown(solver.steps):
            run = self._run(writer, layer)
            for label, values in curves.items():
                place = (
                    layer if label in ("residual", "error") else layer - 1
                )  # the start has these
                if 0 <= place < len(values):
                    run.add_scalar(f"{self._name}/{label}", values[place], call.iteration)
            run.flush()
        self._lay_out(writer, list(curves))
        if self._pictures:
            album = Album(writer, self._name, call.iteration)
            album.add_estimate(last, call.truth)
            album.add_truth(last, call.truth)
        writer.flush()

    def _run(self, writer: SummaryWriter, layer: int) -> SummaryWriter:
        """A run of its own, since TensorBoard gives all the lines of one run the same colour."""
        runs = self._dashboard.runs
        if layer not in runs:
            runs[layer] = SummaryWriter(str(Path(writer.get_logdir(), f"layer-{layer:02}")))
        return runs[layer]

    def _lay_out(self, writer: SummaryWriter, labels: list[str]) -> None:
        layout = self._dashboard.layout
        charts = layout.setdefault(self._name, {})
        if not set(labels) <= set(charts):
            for label in labels:
                charts[label] = ["Multiline", [_pattern(f"{self._name}/{label}")]]
            writer.add_custom_scalars(layout)


class _Call:
    """Gathers one call's means over the batch, without waiting for the device until the end."""

    def __init__(self, owner: LayerCurves, iteration: int, truth: Tensor | None) -> None:
        self.owner, self.iteration, self.truth = owner, iteration, truth
        self.curves: dict[str, list[Tensor]] = defaultdict(list)

    @torch.no_grad()
    def __call__(self, step: Step) -> None:
        if step.index == 0:
            self.curves.clear()
            self.truth = checked_truth(self.truth, step)
        if step.index > cast(Solver, step.solver).steps:  # `solve` goes on past the last layer
            return
        self.curves["residual"].append(step.residual.mean())
        if self.truth is not None:
            error = relative_error(step.x, self.truth, dim=signal_axes(step))
            self.curves["error"].append(error.mean())
        if step.index:
            self.curves["step_length"].append(step.length.mean())

    @torch.no_grad()
    def finish(self, step: Step) -> None:
        if self.curves:  # empty if the truth was refused
            self.owner._log(self, step)


def _shown(steps: int) -> list[int]:
    """The start, and all the layers or an even choice of them that ends with the last."""
    return sorted({steps * k // _MOST_LAYERS for k in range(_MOST_LAYERS + 1)})


def _pattern(tag: str) -> str:
    """Matches this tag alone, both in Python and in the browser."""
    return "^" + re.sub(r"[\\^$.*+?()[\]{}|]", r"\\\g<0>", tag) + "$"
