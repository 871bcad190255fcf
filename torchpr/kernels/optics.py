"""The family of linear maps that the kernel applies."""

from collections.abc import Sequence
from typing import NamedTuple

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
    if len(image) != 3 or len(frames) != 4 or optics.masks.ndim != 5:
        raise ValueError("x, b and the masks must have 3, 4 and 5 axes.")
    if (optics.rows is None) != (optics.columns is None):
        raise ValueError("Windows need both rows and columns.")
    if optics.inverse and optics.filter is not None:
        raise ValueError("inverse applies only without a filter.")
    items, count, height, width = frames
    rows, columns = image[1:] if optics.rows is None else optics.masks.shape[3:]
    if max(rows, height) > optics.shape[0] or max(columns, width) > optics.shape[1]:
        raise ValueError(f"The masks and the frames must fit in the transform's {optics.shape}.")
    modes, device = optics.masks.shape[2], optics.masks.device
    expected = {  # each one's shape, and how many of its leading axes may instead be 1
        "x": ((items, *image[1:]), 0),
        "tangent": (tuple(image), 0),
        "masks": ((items, count, modes, rows, columns), 2),
        "rows": ((count, rows), 0),
        "columns": ((count, columns), 0),
        "filter": ((count, *optics.shape), 1),
        "field": ((items, count, modes, height, width), 0),
        "b": (tuple(frames), 0),
        "valid": (tuple(frames), 2),
        "background": (tuple(frames), 2),
    }
    for name, t in (tensors | optics._asdict()).items():
        if not isinstance(t, Tensor):
            continue
        if t.device != device:
            raise ValueError(f"{name} is on {t.device} and the masks on {device}. Move it there.")
        have, (shape, free) = tuple(t.shape), expected[name]
        if have[free:] != shape[free:] or any(have[k] not in (1, shape[k]) for k in range(free)):
            raise ValueError(f"{name} has shape {have}, but needs {shape}.")
