"""Recognizing, in the last maps of a chain, the form that the fused kernel applies.

    [Cutout]  [Product]  [Padding]  transform  [Padding that crops]

Brackets mark what is optional. The transform is a 2-D Fourier transform, its inverse, or the two
with a Product between them. Whatever comes before this form runs on PyTorch.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.kernels import Optics
from torchpr.parts.maps import Cutout, Linear, Padding, Product, Reshape, Shape, Transform


class KernelForm(NamedTuple):
    """An operator as some maps that give one image, and then the kernel's optics."""

    before: Sequence[Linear]
    optics: Optics  # with the operator's batch axes, flattened, as the items of its masks
    image: tuple[int, ...]  # the shape of what they see
    frames: tuple[int, ...]  # their number, height and width


def kernel_form(maps: Sequence[Linear], batch: Shape, modes: int, like: Tensor) -> KernelForm | str:
    """The kernel's form of these maps, or why they have none. `modes` is 1 for an axis of them."""
    rest = list(maps)

    def take(kind: type) -> Any:
        return rest.pop() if rest and isinstance(rest[-1], kind) else None

    if like.device.type == "mps":
        return "MPS cannot gather complex windows"
    crop, last = take(Padding), take(Transform)
    if last is None:
        return "the chain does not end in a Fourier transform or a filter, or in a Crop of one"
    if last.ndim != 2:
        return f"its last transform is {last.ndim}-D, and the kernel's are 2-D"
    if last.inverse and last.centered:
        return "its last transform takes a centred spectrum; use Windows(spectrum=True) instead"
    shape, field = last.source[-2:], (crop or last).target
    offset = [-(n // 2) if last.centered else 0 for n in shape]
    if crop:
        if len(crop.before) > 2 or any(m > n for m, n in zip(field, crop.source, strict=True)):
            return "it ends in a Pad, or in a Crop of the frames' axis"
        offset = [n - before for n, before in zip(offset, (0, *crop.before)[-2:], strict=True)]

    filter = None if crop else _filter(rest, last, modes)
    if filter is not None:
        del rest[-2:]
    pad = take(Padding) if filter is None and rest and _pads_at_the_end(rest[-1]) else None
    window = pad.source[-2:] if pad else shape
    mask = take(Product) if rest and rest[-1].source[-2:] == window else None
    source = (mask or pad or last).source if filter is None or mask else maps[len(rest)].source

    leading = field[:-2]
    count = math.prod(leading[modes:])
    sources = (*[1] * (len(field) - len(source)), *source[:-2])
    if modes and sources[0] > 1:
        return "its modes part before the last mask"
    rows = columns = None
    image = window
    if _is_plain_cutout(rest, leading[modes:]):
        image, (rows, columns) = rest[-1].source, take(Cutout).indices
    elif math.prod(sources) > 1:  # frames that arrive apart are windows of one tall image
        image = (math.prod(sources) * window[0], window[1])
        rest.append(Reshape(source, image))
        rows = torch.arange(image[0], device=like.device).view(*sources[modes:], -1)
        rows = rows.expand(*leading[modes:], -1).reshape(count, -1)
        columns = torch.arange(image[1], device=like.device).expand(count, -1)
    elif len(source) > 2:
        rest.append(Reshape(source, image))

    factor = like.real.new_ones(()) if mask is None else mask.factor
    masks = _masks(factor, batch, leading, window, modes)
    inverse = last.inverse and filter is None
    optics = Optics(
        masks, (shape[0], shape[1]), rows, columns, filter, inverse, (offset[0], offset[1])
    )
    return KernelForm(rest, optics, tuple(image), (count, *field[-2:]))


def _filter(rest: Sequence[Linear], last: Transform, modes: int) -> Tensor | None:
    """The gain of a last F⁻¹·gain·F, as (frames or 1, rows, columns).

    A gain that makes new frames is better taken as the mask: they then share the first transform.
    """
    if len(rest) < 2 or not (last.inverse and last.undoes(rest[-2])):
        return None
    gain = rest[-1]
    if not isinstance(gain, Product) or math.prod(gain.source) != math.prod(gain.target):
        return None
    frames, factor = gain.target[modes:], _complex(gain.factor)
    if factor.ndim > len(frames):  # it differs between modes, or between items
        return None
    factor = factor.expand(
        frames if factor.shape[:-2].numel() > 1 else (*factor.shape[:-2], *frames[-2:])
    )
    return factor.reshape(-1, *frames[-2:])


def _pads_at_the_end(each: Linear) -> bool:
    if not isinstance(each, Padding) or len(each.before) > 2 or any(each.before):
        return False
    return all(m >= n for m, n in zip(each.target, each.source, strict=True))


def _is_plain_cutout(rest: Sequence[Linear], frames: Shape) -> bool:
    """Whether the last map cuts exactly these frames out of one image, the same for all items."""
    if not rest or not isinstance(cutout := rest[-1], Cutout):
        return False
    shared = all(index.ndim == 2 for index in cutout.indices)
    return (
        shared and len(cutout.source) == len(cutout.indices) == 2 and cutout.target[:-2] == frames
    )


def _masks(factor: Tensor, batch: Shape, leading: Shape, window: Shape, modes: int) -> Tensor:
    """A factor that broadcasts against the field, as (items or 1, frames or 1, modes, h, w)."""
    own = factor.shape[:-2][-len(leading) + modes :] if leading[modes:] else ()
    frames = leading[modes:] if math.prod(own) > 1 else (1,) * len(leading[modes:])
    masks = _complex(factor).expand((*batch, *leading[:modes], *frames, *window))
    return masks.reshape(-1, math.prod(leading[:modes]), math.prod(frames), *window).transpose(1, 2)


def _complex(t: Tensor) -> Tensor:
    return t if t.is_complex() else torch.complex(t, torch.zeros_like(t))
