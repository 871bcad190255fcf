"""Complex objects: the transmission of a thin sample, made from pictures."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpr.phantoms.pictures import picture
from torchpr.tensors import as_choice

OBJECTS = ("absorbing", "phase", "wrapped", "related", "unrelated")


def complex_object(
    shape: Sequence[int], generator: torch.Generator, *, kind: str | None = None
) -> Tensor:
    """A random object with magnitudes of at most 1, in complex64 on the CPU.

    Args:
        shape: Its height and width.
        generator: The only source of chance.
        kind: "absorbing" (no phase), "phase" (no absorption), "wrapped" (a phase of more than
            one turn), "related" (one picture in magnitude and phase) or "unrelated" (two
            pictures). By default any.
    """
    return compose(picture(shape, generator), picture(shape, generator), generator, kind=kind)


def compose(
    first: Tensor, second: Tensor, generator: torch.Generator, *, kind: str | None = None
) -> Tensor:
    """An object of a kind of `complex_object`, from two pictures in [0, 1]."""
    which, depth, delay, sign, tilt = torch.rand(5, generator=generator).tolist()
    kind = as_choice(OBJECTS[int(which * len(OBJECTS))] if kind is None else kind, "kind", OBJECTS)
    magnitude = 1 - (0.3 + 0.7 * depth) * (1 - first)
    radians = math.copysign(0.5 * (2 * math.pi) ** delay, sign - 0.5)  # from 0.5 to π
    if kind == "absorbing":
        return torch.polar(magnitude, torch.zeros_like(first))
    if kind == "phase":
        return torch.polar(torch.ones_like(first), radians * first)
    if kind == "wrapped":  # a thick sample: its smooth bulk turns the phase, and its detail adds
        bulk = _smooth(second)
        bulk = (bulk - bulk.min()) / (bulk.max() - bulk.min()).clamp_min(0.05)
        return torch.polar(magnitude**0.5, 2 * math.pi * (1 + tilt) * bulk + radians * first)
    return torch.polar(magnitude, radians * (first if kind == "related" else second))


def _smooth(image: Tensor) -> Tensor:
    """Three box filters of 11 pixels, which are nearly a Gaussian."""
    for _ in range(6):
        padded = torch.nn.functional.pad(image[None], (5, 5), mode="replicate")[0]
        image = padded.unfold(1, 11, 1).mean(-1).T
    return image
