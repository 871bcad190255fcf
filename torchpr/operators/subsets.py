"""Some of an operator's frames, as an operator: what `Operator.subset` is made of."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torch import Tensor, nn

from torchpr.parts import Matrix, Multislice, Probe, Windows
from torchpr.parts.base import Part
from torchpr.tensors import Module, sent

M = TypeVar("M", bound=nn.Module)

# The tensors of parts that can differ from frame to frame, and how many last axes one frame has.
_OWN_AXES = {"distance": 0, "wavelength": 0, "gains": 0, "offsets": 1, "positions": 1, "matrix": 2}
_PICTURES = ("factor", "pupil", "probe")  # whose own axes are those of the field


class Rows(Module):
    """Some entries of a tensor along one axis. They follow the tensor, and keep its graph."""

    def __init__(self, whole: Callable[[], Tensor], frames: Tensor, axis: int = 0) -> None:
        super().__init__()
        self.whole, self.frames, self.axis = whole, frames, axis

    def forward(self) -> Tensor:
        values = self.whole()
        return values.index_select(self.axis, sent(self.frames, values.device))


def shallow_copy(module: M) -> M:
    """A module with the same tensors and children, any of which can then be replaced."""
    other = copy.copy(module)
    for name in ("_parameters", "_buffers", "_modules"):
        vars(other)[name] = dict(vars(module)[name])
    return other


def cut_attribute(module: nn.Module, name: str, frames: Tensor, count: int) -> None:
    """Keep these frames of an attribute whose first axis holds all `count` of them."""
    value = getattr(module, name, None)
    tensor = value() if callable(value) else value
    if not isinstance(tensor, Tensor) or tensor.shape[:1] != (count,):
        found = f"has shape {tuple(tensor.shape)}" if isinstance(tensor, Tensor) else "is no tensor"
        raise ValueError(
            f"per_frame() names {name!r}, which {found}. Name the attributes whose first axis "
            f"holds the {count} frames."
        )
    delattr(module, name)
    rows = Rows(value, frames) if callable(value) else tensor[sent(frames, tensor.device)]
    setattr(module, name, rows)


def cut_parts(parts: Sequence[Any], frames: Tensor, ndim: int, depth: int) -> list[Any]:
    """Parts that give only these frames.

    The first part takes a field with `ndim` axes of space. In the field that leaves the last, the
    frames lie `depth` axes before those of space.
    """
    spaces = []
    for part in parts:
        spaces.append(ndim)
        ndim = 1 if isinstance(part, Matrix) and part.axis is None else ndim
    cut = list(parts)
    for k in reversed(range(len(parts))):
        if depth < 1:  # the frames part later on
            break
        part = parts[k]
        if isinstance(part, Multislice):
            cut[k], depth = _cut_slices(part, frames, depth), 0
        elif isinstance(part, Part):
            cut[k] = _cut_part(part, frames, spaces[k], depth)
            depth -= isinstance(part, Probe | Windows)
        else:  # an operator, which takes one signal and makes the frames itself
            cut[k], depth = part.subset(frames), 0
    return cut


def _cut_slices(part: Multislice, frames: Tensor, depth: int) -> Multislice:
    other = shallow_copy(part)
    if part.light is not None:
        other.light = cut_parts([part.light], frames, 2, depth)[0]
    if part.tilts is not None and depth == 1:
        other.tilts = Rows(part.tilts, frames)
    return other


def _cut_part(part: Part, frames: Tensor, ndim: int, depth: int) -> Part:
    own = _OWN_AXES | dict.fromkeys(_PICTURES, ndim)
    if isinstance(part, Probe | Windows):  # whose positions make a new axis, next to those of space
        own = {"probe": ndim - 1} if depth > 1 else {"gains": 0, "positions": 1}
        if depth == 1 and part.positions().ndim == 1:
            own["positions"] = 0
    other = part
    for name, axes in own.items():
        value, axis = getattr(part, name, None), -axes - depth
        if callable(value) and len(shape := value().shape) >= -axis and shape[axis] > 1:
            other = shallow_copy(part) if other is part else other
            setattr(other, name, Rows(value, frames, axis))
    return other
