"""The family of linear maps that the kernel applies."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Shape = tuple[int, ...]


class Optics(NamedTuple):
    """A linear map of the form "window, mask, transform, filter", from x of (items, rows, columns).

    Every tensor ends in rows and columns. A 1-D signal is one row, and the planes of a volume lie
    one under another.

    Attributes:
        masks: (items or 1, frames or 1, modes, height, width). The modes' intensities add.
        shape: Of the transform, with one to three axes. Smaller masks are padded with zeros.
        rows: (frames, height), the rows of x in each window. Without it, the window is all of x.
        columns: (frames, width), and its columns.
        filter: (frames or 1, rows, columns). With it, the field is F⁻¹(filter · F(mask · window)).
        inverse: Without a filter, the transform is F⁻¹ and not F.
        offset: Without a filter, pixel i of a frame sees entry i + offset of the field, which
            wraps round.
        planes: How many of them a mask has, and how many a frame has.
        stacked: Without `rows`, x holds a window for each of (modes or 1, frames or 1), one under
            another.
        binning: In a sweep, a pixel of b is the sum of a block of so many rows and columns of the
            field's intensity.
        hop: If not 0, A is instead a one-sided STFT with this hop, and only `sweep` applies it. x
            is real, (items, 1, samples). The masks are one real window, (1, 1, 1, 1, *shape), and
            b is (items, 1, bins, frames).
    """

    masks: Tensor
    shape: Shape
    rows: Tensor | None = None
    columns: Tensor | None = None
    filter: Tensor | None = None
    inverse: bool = False
    offset: Shape = ()
    planes: tuple[int, int] = (1, 1)
    stacked: tuple[int, int] = (1, 1)
    binning: tuple[int, int] = (1, 1)
    hop: int = 0

    def window(self) -> Shape:
        """A mask's size along each axis of the transform."""
        return _in_space(self.masks.shape, self.planes[0], len(self.shape))

    def frame(self, frames: Sequence[int]) -> Shape:
        """The same for the field of frames that end in these rows and columns."""
        size = frames[-2] * self.binning[0], frames[-1] * self.binning[1]
        return _in_space(size, self.planes[1], len(self.shape))


def picture(shape: Sequence[int]) -> tuple[int, int]:
    """The rows and columns that stand for these axes of space."""
    return math.prod(shape[:-1]), shape[-1]


def _in_space(shape: Sequence[int], planes: int, ndim: int) -> Shape:
    return (planes, shape[-2] // planes, shape[-1])[-ndim:]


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
    layout = optics.shape, optics.inverse or any(optics.offset), optics.planes, optics.stacked
    _check_shapes(given, tuple(image), tuple(frames), *layout, optics.binning)


@functools.lru_cache(maxsize=256)
def _check_shapes(
    given: tuple[tuple[str, torch.Size, torch.device], ...],
    image: Shape,
    frames: Shape,
    transform: Shape,
    turned: bool,
    planes: tuple[int, int],
    stacked: tuple[int, int],
    binning: tuple[int, int],
) -> None:
    shapes = {name: tuple(shape) for name, shape, _ in given}
    if len(image) != 3 or len(frames) != 4 or len(shapes["masks"]) != 5:
        raise ValueError("x, b and the masks must have 3, 4 and 5 axes.")
    if ("rows" in shapes) != ("columns" in shapes):
        raise ValueError("Windows need both rows and columns.")
    if "rows" in shapes and (len(transform) != 2 or stacked != (1, 1)):
        raise ValueError("Windows are cut out of one 2-D image.")
    if turned and "filter" in shapes:
        raise ValueError("inverse and offset apply only without a filter.")
    if len({device for *_, device in given}) > 1:
        places = ", ".join(f"{name} on {device}" for name, _, device in given)
        raise ValueError(f"The tensors must be on one device, but there are {places}.")
    (items, count, height, width), modes = frames, shapes["masks"][2]
    rows, columns = shapes["masks"][3:]
    seen = height * binning[0], width * binning[1]
    for sizes, depth in zip(((rows, columns), seen), planes, strict=True):
        space = _in_space(sizes, depth, len(transform))
        if picture(space) != sizes or any(m > n for m, n in zip(space, transform, strict=True)):
            raise ValueError(f"The masks and the frames must fit in the transform's {transform}.")
    if stacked[0] not in (1, modes) or stacked[1] not in (1, count):
        raise ValueError(f"x holds {stacked} windows, but the modes and frames are {modes, count}.")
    if "rows" not in shapes and image[1:] != (math.prod(stacked) * rows, columns):
        raise ValueError(f"masks has shape {shapes['masks']}, but needs to cover x, {image}.")
    expected = {  # each one's shape, and how many of its leading axes may instead be 1
        "x": ((items, *image[1:]), 0),
        "tangent": (image, 0),
        "masks": ((items, count, modes, rows, columns), 2),
        "rows": ((count, rows), 0),
        "columns": ((count, columns), 0),
        "filter": ((count, *picture(transform)), 1),
        "field": ((items, count, modes, height, width), 0),
        "b": (frames, 0),
        "valid": (frames, 2),
        "background": (frames, 2),
    }
    for name, have in shapes.items():
        shape, free = expected[name]
        if have[free:] != shape[free:] or any(have[k] not in (1, shape[k]) for k in range(free)):
            raise ValueError(f"{name} has shape {have}, but needs {shape}.")
