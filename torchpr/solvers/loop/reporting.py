"""Reporting a solver's progress to a callback, a history and a progress bar."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchpr.problem.problem import Problem
from torchpr.solvers.loop.method import Method
from torchpr.solvers.results import Callback, Step
from torchpr.tensors import as_tensor

_SHOWN = 8  # frames of a stack that a callback is shown


class Snapshot(NamedTuple):
    """All that a solve needs in order to go on, besides the operator."""

    steps: int
    state: Any
    progress: Any


class Resumable(ABC):
    """A callback that stores a solve of one item as it goes, and lets a later one go on from it."""

    @abstractmethod
    def keep(self, snapshot: Snapshot) -> None:
        """Take note of where the solve is, after each step."""

    @abstractmethod
    def restore(self, fresh: Snapshot) -> Snapshot:
        """Where to go on from: `fresh`, which is the start, or a snapshot with the same fields."""


class Reporter:
    """Keeps a view of the whole batch while the solver works on fewer and fewer items.

    With nobody to report to, it computes nothing.
    """

    def __init__(
        self,
        solver: Method,
        problem: Problem,
        b: Tensor,
        valid: Tensor | None,
        callback: Callback | None,
        history: bool = False,
        progress: bool = False,
    ) -> None:
        if callback is not None and hasattr(b, "read"):
            b, valid = b.read(torch.arange(min(b.shape[0], _SHOWN), device="cpu"))
        self.solver, self.whole, self.b, self.valid = solver, problem, b, valid
        self.callback = None if 0 in problem.batch_shape else callback
        one_item = len(problem.scale) == 1
        self.store = self.callback if one_item and isinstance(self.callback, Resumable) else None
        self.residuals: list[Tensor] | None = [] if history else None
        self.view: list[Tensor] = []
        self.last: Step | None = None
        self.bar, self.begun, self.first = None, False, 0
        if progress:
            from tqdm.auto import tqdm

            self.bar = tqdm(desc="solving", unit=" steps")

    def __enter__(self) -> "Reporter":
        return self

    def __exit__(self, *exception: Any) -> None:
        self.finish()

    def resumed(self, problem: Problem, fresh: Snapshot) -> Snapshot:
        """Where a `Resumable` callback says that the solve has got to."""
        snapshot = fresh if self.store is None else self.store.restore(fresh)
        if snapshot.steps:
            self.first = snapshot.steps
            problem.refresh()
        return snapshot

    def keep(self, snapshot: Snapshot) -> None:
        """Offer a `Resumable` callback the means to resume from this step."""
        if self.store is not None:
            self.store.keep(snapshot)

    def see(self, problem: Problem, state: Any, x: Tensor | None = None) -> None:
        """Report the state of the items in `problem`; the others stay as they were.

        `x` is the estimate, for a state that is not the solver's own.
        """
        if self.bar is not None:
            self.bar.set_postfix_str(f"{len(state.x)} running", refresh=False)
            self.bar.update(self.begun)
        self.begun = True
        if self.callback is None and self.residuals is None:
            return
        with torch.no_grad():
            known = self.solver.known_residuals(problem, state) if x is None else None
            x = (self.solver.estimate(problem, state) if x is None else x).detach()
            length = getattr(state, "length", 1.0) * torch.ones_like(problem.scale)
            before = getattr(state, "y", None)
            if not isinstance(before, Tensor) or before.shape != x.shape:
                before = self.view[0] if self.view else x
                before = before if problem.ids is None else before[problem.ids]
            length = length.flatten(1).mean(1)
            gap = problem.distance(state.x if state.x.shape == x.shape else x, before).flatten()
            residual = (problem.residual(x) if known is None else known[0]).flatten()
            view = [x, residual, length, gap]
            if problem.ids is not None:
                pairs = zip(self.view, view, strict=True)
                view = [old.index_copy(0, problem.ids, new) for old, new in pairs]
            self.view = view
            residual, length, gap = map(self.whole.unflatten, view[1:])
            index = self.first if self.last is None else self.last.index + 1
            b = as_tensor(self.b, "b", x.device).detach()
            valid = None if self.valid is None else as_tensor(self.valid, "valid", x.device)
            self.b, self.valid = b, valid
            x = self.whole.export(view[0])
        self.last = Step(index, x, residual, length, gap, b, valid, cast(nn.Module, self.solver))
        if self.residuals is not None:
            self.residuals.append(residual)
        if self.callback is not None:
            self.callback(self.last)

    def finish(self) -> None:
        if self.bar is not None:
            self.bar.close()
        if self.last is not None and (finish := getattr(self.callback, "finish", None)):
            finish(self.last)

    def history(self) -> Tensor | None:
        return None if self.residuals is None else torch.stack(self.residuals)
