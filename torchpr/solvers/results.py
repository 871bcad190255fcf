"""What a solver hands on: to its next step, to a callback, and to the caller at the end."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor, nn

STATUSES = ("max_steps", "converged", "stalled", "diverged", "underdetermined", "misfit")
MAX_STEPS, CONVERGED, STALLED, DIVERGED, UNDERDETERMINED, MISFIT = range(len(STATUSES))


class State(NamedTuple):
    """What changes from step to step.

    A method that carries more returns its own `NamedTuple` from `begin`. That needs only a field
    `x`; its tensors have the items along their first axis, unless they are marked `Shared`.

    Attributes:
        x: The newest iterate, (items, *signal_shape).
        y: The one before.
        length: Of the step between them. Callbacks are shown it.

    Example:
        >>> pr.State(torch.ones(1, 2), torch.zeros(1, 2)).length
        1.0
    """

    x: Tensor
    y: Tensor
    length: Tensor | float = 1.0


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
        b: The intensities as they were passed; of a stack that is read on demand, its first few.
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
        converged: Whether the item is at rest, and explains b as well as its noise allows.
        status: "converged", "misfit", "stalled", "max_steps", "diverged" or "underdetermined", in
            nested lists of the batch's shape.
        history: The residual at the start and after each step, (steps + 1, *batch), on request.
        noise_floor: The residual that noise alone would leave: known from the noise model, or
            else the most that the white part of the misfit allows. NaN for an item that diverged.
        validation_residual: That of the pixels which `validation` kept out of the fit, or None.
    """

    x: Tensor
    residual: Tensor
    steps: Tensor
    converged: Tensor
    status: Any
    history: Tensor | None = None
    noise_floor: Tensor | None = None
    validation_residual: Tensor | None = None


def status_names(codes: Any) -> Any:
    """Spell out a status code, or nested lists of them."""
    return [status_names(code) for code in codes] if isinstance(codes, list) else STATUSES[codes]
