"""What a solver hands on: to its next step, to a callback, and to the caller at the end."""

from collections.abc import Callable, Sequence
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


_CAUSES = {
    "dark": "There is hardly any light in {frames}. If the beam was lost, leave that out.",
    "repeated": "The same picture is stored in {frames}. Leave out the copy.",
    "swapped": "The order of {frames} seems to be swapped.",
    "misplaced": "Of {frames}, the first looks like the second: it is repeated or out of order.",
    "bad_frames": "The fit is far worse in {frames} than in the rest. Check the data and the "
    "geometry there, or leave that out.",
    "amplitudes": "The frames seem to hold amplitudes, not intensities. Square them.",
    "squared": "The frames seem to be squared intensities. Take their square root.",
    "gains": "The brightness differs from frame to frame. Fit a gain for each frame.",
    "background": "The frames hold a background. Subtract a dark frame, or fit a background.",
    "saturation": "The brightest pixels are saturated. Give the saturation, or mask them.",
    "bad_pixels": "A few pixels are far off, as hot or dead ones are. Mask them, or use a robust "
    "noise model.",
    "fixed_pattern": "One pattern is left in every frame. Correct for the flat field, or refine "
    "the illumination.",
    "blur": "The frames are more blurred than the model, as from partial coherence, vibration or "
    "the detector. Add modes or a blur.",
    "shifts": "The frames are shifted against the model. Check their centre and their drift.",
    "model": "No fault of the frames or the camera explains the misfit. Check the geometry, and "
    "any prior.",
}
_MOST_LISTED = 12  # frames in a sentence


@dataclass(frozen=True)
class Cause:
    """A fault that the misfit points to. `str(cause)` names it, with the remedy.

    Attributes:
        name: Of the frames: "dark", "repeated", "swapped", "misplaced" or "bad_frames". Of their
            values: "amplitudes" or "squared". Of the camera or the beam: "gains", "background",
            "saturation", "bad_pixels", "fixed_pattern", "blur" or "shifts". Or "model", for a
            misfit that none of these explains.
        share: Of the squared misfit that it accounts for, from 0 to 1. Shares can overlap.
        frames: Those at fault, counted from 0 along the leading axes of b.

    Example:
        >>> print(pr.Cause("swapped", 0.8, (2, 5)))
        The order of frames 2 and 5 seems to be swapped.
    """

    name: str
    share: float
    frames: tuple[int, ...] = ()

    def describe(self, numbers: Sequence[int] | None = None) -> str:
        """The sentence, with frame k called `numbers[k]`, such as its place in a file."""
        names = [str(k if numbers is None else numbers[k]) for k in self.frames]
        if len(names) > _MOST_LISTED:
            names[_MOST_LISTED - 1 :] = [f"{len(names) - _MOST_LISTED + 1} more"]
        listed = f"frames {', '.join(names[:-1])} and " if names[1:] else "frame "
        return _CAUSES[self.name].format(frames=listed + "".join(names[-1:]))

    def __str__(self) -> str:
        return self.describe()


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
        explained: The share of the sample's contrast in the frames that the fit explains: 1 for an
            exact fit, and 0 for one no better than a blank sample. It grades fits to measured
            data, nearly all of which are a "misfit". Noise lowers it too.
        causes: For each item, a tuple of the `Cause`s that its misfit points to, the likeliest
            first; in nested lists of the batch's shape.
    """

    x: Tensor
    residual: Tensor
    steps: Tensor
    converged: Tensor
    status: Any
    history: Tensor | None = None
    noise_floor: Tensor | None = None
    validation_residual: Tensor | None = None
    explained: Tensor | None = None
    causes: Any = ()


def status_names(codes: Any) -> Any:
    """Spell out a status code, or nested lists of them."""
    return [status_names(code) for code in codes] if isinstance(codes, list) else STATUSES[codes]
