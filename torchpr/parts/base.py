"""What every part shares: how it holds its tensors, and how it becomes linear maps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchpr.parts.maps import Linear, MatrixProduct, Shape, apply_all, simplified, with_axes
from torchpr.tensors import Module, complex_dtype

Value = Tensor | Callable[[], Tensor]


class Incoming(NamedTuple):
    """The field that arrives at a part, for one item."""

    shape: Shape
    ndim: int  # its last axes, which are space; those before them are frames
    zeros: Callable[[Shape], Tensor]  # of the chain's precision, on its device


class Part(Module, ABC):
    """A map that owns its tensors. Called by itself, it takes one signal, not a batch."""

    linear = True
    per_item: int = 0  # leading axes of its tensor that are the batch
    detects = False  # it acts on intensities, not on the field
    real_signal = False  # it drops what only a complex signal needs, so solvers look for a real one

    @abstractmethod
    def maps(self, field: Incoming) -> Sequence[Linear]:
        """The part as it is now. Raises a ValueError that names the fix if it does not fit."""

    def batch_shape(self) -> Shape:
        """The axes along which the part differs from item to item."""
        return ()

    def check(self, field: Incoming) -> None:
        """Look at the values once, when a chain is made. Raise a ValueError that names the fix."""

    def forward(self, x: Tensor) -> Tensor:
        x = x if self.detects else x.to(complex_dtype(x.dtype))
        return apply_all(linear_maps([self], Incoming(tuple(x.shape), x.ndim, x.new_zeros)), x)


def linear_maps(
    parts: Sequence[Any],
    field: Incoming,
    maps_of: Callable[[Any, Incoming], Sequence[Linear]] | None = None,
) -> list[Linear]:
    """The maps of parts in a row, simplified."""
    found: list[Linear] = []
    for part in parts:
        maps = part.maps(field) if maps_of is None else maps_of(part, field)
        found.extend(maps)
        field = after(field, maps)
    return simplified(found)


def after(field: Incoming, maps: Sequence[Linear]) -> Incoming:
    """What leaves these maps."""
    if not maps:
        return field
    shape = maps[-1].target
    vectors = isinstance(maps[-1], MatrixProduct) and maps[-1].vectors
    ndim = field.ndim - sum(each.crosses_depth for each in maps)
    return Incoming(shape, 1 if vectors else min(ndim, len(shape)), field.zeros)


def broadcast(name: str, t: Tensor, per_item: int, shape: Shape) -> tuple[Tensor, Shape]:
    """A part's tensor, lined up with the field of this `shape`, and the shape of their product."""
    own = tuple(t.shape[per_item:])
    if own[-len(shape) :] == shape:
        return t, own
    rank = max(len(own), len(shape))
    sizes = list(zip(*((1,) * (rank - len(s)) + s for s in (own, shape)), strict=True))
    if any(m != n and m != 1 and n != 1 for m, n in sizes):
        raise ValueError(
            f"{name} has shape {own}, which does not broadcast against the field that reaches it, "
            f"{shape}. Give it that shape, with any new frames on an axis in front, or put a Pad "
            "or a Crop before it. If its first axis is the batch, pass per_item=True."
        )
    target = tuple(m if n == 1 else n for m, n in sizes)
    return with_axes(t, len(own), rank) if per_item else t, target


def leading(t: Tensor, per_item: int, least: int = 0) -> Shape:
    """The batch axes of a tensor that has at least `least` other axes."""
    if t.ndim < per_item + least:
        raise ValueError(
            f"A tensor of shape {tuple(t.shape)} has too few axes: it needs {least}"
            + (", after the batch axis that per_item=True asks for." if per_item else ".")
        )
    return tuple(t.shape[:per_item])
