"""The family of linear maps that the kernel applies."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Optics(NamedTuple):
    """A linear map of the form "window, mask, transform, filter", from x of (items, rows, columns).

    Attributes:
        masks: (items or 1, frames or 1, modes, height, width). The modes' intensities add.
        shape: Of the transform. Smaller masks are padded with zeros.
        rows: (frames, height), the rows of x in each window. Without it, the window is all of x.
        columns: (frames, width), and its columns.
        filter: (frames or 1, *shape). With it, the field is F⁻¹(filter · F(mask · window)).
        inverse: Without a filter, the transform is F⁻¹ and not F.
        offset: Pixel i of a frame sees entry i + offset of the field, which wraps round.
    """

    masks: Tensor
    shape: tuple[int, int]
    rows: Tensor | None = None
    columns: Tensor | None = None
    filter: Tensor | None = None
    inverse: bool = False
    offset: tuple[int, int] = (0, 0)


def check(
    optics: Optics, image: Sequence[int], frames: Sequence[int], **tensors: Tensor | None
) -> None:
    """The kernel reads raw memory, so every size and device must be as it expects.

    `image` is the shape of x and `frames` that of b.
    """
    tensors.update(
        masks=optics.masks, rows=optics.rows, columns=optics.columns, filter=optics.filter
    )
    given = tuple([(name, t.shape, t.device) for name, t in tensors.items() if t is not None])
    _check_shapes(given, tuple(image), tuple(frames), tuple(optics.shape), optics.inverse)


@functools.lru_cache(maxsize=256)
def _check_shapes(
    given: tuple[tuple[str, torch.Size, torch.device], ...],
    image: tuple[int, ...],
    frames: tuple[int, ...],
    transform: tuple[int, ...],
    inverse: bool,
) -> None:
    shapes = {name: tuple(shape) for name, shape, _ in given}
    if len(image) != 3 or len(frames) != 4 or len(shapes["masks"]) != 5:
        raise ValueError("x, b and the masks must have 3, 4 and 5 axes.")
    if ("rows" in shapes) != ("columns" in shapes):
        raise ValueError("Windows need both rows and columns.")
    if inverse and "filter" in shapes:
        raise ValueError("inverse applies only without a filter.")
    if len({device for *_, device in given}) > 1:
        places = ", ".join(f"{name} on {device}" for name, _, device in given)
        raise ValueError(f"The tensors must be on one device, but there are {places}.")
    (items, count, height, width), modes = frames, shapes["masks"][2]
    rows, columns = shapes["masks"][3:] if "rows" in shapes else image[1:]
    if max(rows, height) > transform[0] or max(columns, width) > transform[1]:
        raise ValueError(f"The masks and the frames must fit in the transform's {transform}.")
    expected = {  # each one's shape, and how many of its leading axes may instead be 1
        "x": ((items, *image[1:]), 0),
        "tangent": (image, 0),
        "masks": ((items, count, modes, rows, columns), 2),
        "rows": ((count, rows), 0),
        "columns": ((count, columns), 0),
        "filter": ((count, *transform), 1),
        "field": ((items, count, modes, height, width), 0),
        "b": (frames, 0),
        "valid": (frames, 2),
        "background": (frames, 2),
    }
    for name, have in shapes.items():
        shape, free = expected[name]
        if have[free:] != shape[free:] or any(have[k] not in (1, shape[k]) for k in range(free)):
            raise ValueError(f"{name} has shape {have}, but needs {shape}.")
