"""What a solver hands back: to a callback after each step, and to the caller at the end."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

STATUSES = ("max_steps", "converged", "stalled", "diverged", "underdetermined")
MAX_STEPS, CONVERGED, STALLED, DIVERGED, UNDERDETERMINED = range(len(STATUSES))


class ConvergenceWarning(UserWarning):
    """An implicit gradient was taken at a point that is not a solution, or was not solved for."""


@dataclass(frozen=True)
class Step:
    """A solver's state after one step, for a callback. Tensors have no graph.

    Attributes:
        index: Steps taken so far; 0 is the start.
        x: The estimate, (*batch, *signal_shape).
        residual: ‖|Ax| − √b‖/‖√b‖ for each item.
        length: The step length that each item used.
        gap: ‖x − y‖/‖x‖ for each item, with y the other factor or the previous estimate.
        b: The intensities as they were passed.
        valid: The valid pixels as they were passed, or None.
        solver: The solver itself.
    """

    index: int
    x: Tensor
    residual: Tensor
    length: Tensor
    gap: Tensor
    b: Tensor
    valid: Tensor | None
    solver: nn.Module


Callback = Callable[[Step], Any]


@dataclass(frozen=True)
class Result:
    """What `solve` found, for each item of the batch.

    Attributes:
        x: The estimate, (*batch, *signal_shape).
        residual: ‖|Ax| − √b‖/‖√b‖ over the valid pixels. Under the robust noise model it is
            estimated from the median misfit, so that outliers do not count.
        steps: Steps taken after the start, those spent leaving a stall included.
        converged: Whether the item fits its data, or has settled at a floor set by noise.
        status: "converged", "max_steps", "stalled", "diverged" or "underdetermined", in nested
            lists of the batch's shape.
        history: The residual at the start and after each step, (steps + 1, *batch), on request.
    """

    x: Tensor
    residual: Tensor
    steps: Tensor
    converged: Tensor
    status: Any
    history: Tensor | None = None


def status_names(codes: Any) -> Any:
    """Spell out a status code, or nested lists of them."""
    return [status_names(code) for code in codes] if isinstance(codes, list) else STATUSES[codes]
