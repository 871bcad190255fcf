"""Recognizing, in the parts of an operator, the form that the fused kernel applies."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from torchpr.kernels import Optics
from torchpr.parts.maps import Adjoint, Fourier, Multiply, Pad, Part, Repeat, Windows


class Fused(NamedTuple):
    """An operator as some parts that act on one image, and then the kernel's optics."""

    before: Sequence[Part]
    optics: Optics  # with the operator's batch axes, flattened, as the items of its masks
    image: tuple[int, ...]  # the shape of what they see
    frames: tuple[int, ...]  # their number, height and width


def fuse(parts: Sequence[Part], measurement: torch.Size, batch: torch.Size) -> Fused | None:
    """The fused form of parts that end as follows, with brackets round what is optional:

    [Windows | Repeat()]  [Repeat(-4)]  Multiply  [Pad]  transform  [Pad that crops]

    The transform is a Fourier, its adjoint, or the two with a Multiply between them.
    """
    rest = list(parts)

    def take(*kinds: Any) -> Any:
        """Remove and return the last part, if it is of one of these kinds or equal to one."""
        fits = rest and any(type(rest[-1]) is kind or _same(rest[-1], kind) for kind in kinds)
        return rest.pop() if fits else None

    crop, last = take(Pad), take(Fourier(), Fourier(centered=True), Adjoint(Fourier()))
    inverse, filter = isinstance(last, Adjoint), None
    if inverse and len(rest) > 2 and type(rest[-1]) is Multiply and _same(rest[-2], Fourier()):
        inverse, filter, _ = False, take(Multiply).factor, rest.pop()
    pad, mask, modes, spread = take(Pad), take(Multiply), take(Repeat(-4)), take(Windows, Repeat())
    if last is None or mask is None or len(measurement) != (3 if spread else 2):
        return None
    if mask.factor.device.type == "mps":  # which cannot gather complex windows
        return None
    axes = 2 + bool(spread) + bool(modes)
    if mask.factor.ndim > axes + len(batch) or mask.factor.ndim < 2 or (batch and rest):
        return None

    masks = mask.factor.expand(
        *batch, *(1,) * (axes - mask.factor.ndim), *mask.factor.shape[-axes:]
    )
    leading = masks.shape[len(batch) : -2]
    count, depth = leading[-1] if spread else 1, leading[0] if modes else 1
    masks = masks.reshape(-1, depth, count, *masks.shape[-2:]).transpose(1, 2)
    masks = masks if masks.is_complex() else torch.complex(masks, torch.zeros_like(masks))
    height, width = masks.shape[-2:]
    if pad:
        if len(pad.after) != 2 or any(pad.before) or min(pad.after) < 0:
            return None
        height, width = height + pad.after[0], width + pad.after[1]
    offset = [-(height // 2), -(width // 2)] if getattr(last, "centered", False) else [0, 0]
    seen = [height, width]
    if crop:
        if len(crop.after) != 2 or max(*crop.before, *crop.after) > 0:
            return None
        offset = [offset[k] - crop.before[k] for k in (0, 1)]
        seen = [seen[k] + crop.before[k] + crop.after[k] for k in (0, 1)]
    if tuple(seen) != measurement[-2:]:  # the mask only broadcasts against the image
        return None
    if filter is not None:
        if filter.ndim > 3 or filter.shape[-2:] != (height, width):
            return None
        filter = filter.reshape(-1, height, width)
    alone = masks.shape[:3] == (1, 1, 1) and not (pad or crop or isinstance(spread, Windows))
    if alone and inverse and rest and _same(rest[-1], Fourier()):
        # One plane of a propagation: with no other frame to share it, take in the first FFT too.
        inverse, filter, masks, _ = False, masks[0, 0], torch.ones_like(masks), rest.pop()
    rows, columns = (spread.rows, spread.columns) if isinstance(spread, Windows) else (None, None)
    optics = Optics(masks, (height, width), rows, columns, filter, inverse, (offset[0], offset[1]))
    image = spread.shape if isinstance(spread, Windows) else masks.shape[-2:]
    return Fused(rest, optics, tuple(image), (measurement[:-2].numel(), *seen))


def _same(part: Part, example: Any) -> bool:
    return type(part) is type(example) and part == example
