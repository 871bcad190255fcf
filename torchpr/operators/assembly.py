"""Putting a chain together: what counts as a part, and whether the parts meet."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpr.limits import require_memory
from torchpr.operators.base import Operator
from torchpr.operators.verification import verify
from torchpr.parts import Function, Multislice
from torchpr.parts.adjoints import check_linear, check_non_negative, differ, probe
from torchpr.parts.base import Incoming, Part, after
from torchpr.parts.maps import Binning, Linear, Opaque, Padding, Product, Shape, apply_all
from torchpr.tensors import readable

_COPIES = 3  # of a field, to apply a part to it


class Shapes(NamedTuple):
    field: Shape
    measurement: Shape
    batch: Shape


def as_parts(pieces: Sequence[Any]) -> list[Any]:
    """Parts and operators as they are, lists spread out, and functions wrapped."""
    parts: list[Any] = []
    for piece in pieces:
        if isinstance(piece, Part | Operator):
            parts.append(piece)
        elif isinstance(piece, list | tuple | nn.ModuleList | nn.Sequential):
            parts.extend(as_parts(list(piece)))
        elif isinstance(piece, Tensor):
            raise TypeError("A tensor is not a part. Wrap it in parts.Multiply or parts.Matrix.")
        elif isinstance(piece, type):
            raise TypeError(
                f"{piece.__name__} is a class. Make a part of it: {piece.__name__}(...)."
            )
        else:
            parts.append(Function(piece))
    return parts


def maps_of(part: Part | Operator, field: Incoming) -> Sequence[Linear]:
    """The maps of a part, or those of an operator that serves as one."""
    if isinstance(part, Part):
        return part.maps(field)
    if tuple(part.signal_shape) != field.shape:
        raise ValueError(
            f"It takes signals of shape {tuple(part.signal_shape)}, but the field that reaches it "
            f"is {field.shape}. Begin the chain with its signal_shape, or put a Pad or Crop first."
        )
    linear = part.freeze()
    return linear.maps or [Opaque(field.shape, tuple(part.field_shape), *linear[:2])]


def has_slices(parts: Sequence[Any]) -> bool:
    """Whether the signal's first axis is a depth, which the field at the detector lacks."""
    return any(
        isinstance(part, Multislice) or (isinstance(part, Operator) and part._sliced)
        for part in parts
    )


@torch.no_grad()
def check_parts(
    parts: Sequence[Any], detector: Sequence[Any], field: Incoming, modes: bool
) -> Shapes:
    """Follow one signal through the parts. An error names the part at fault."""
    batch: Shape = ()
    parts = as_parts(parts)
    signal_ndim = field.ndim - has_slices(parts)
    _require_room(field, field.zeros(()))
    for k, part in enumerate(parts):
        with _naming(f"Part {k} of the chain, {_name(part)}"):
            _check_place(part, last=k == len(parts) - 1)
            batch = _joint(batch, part)
            field = _through(part, field, batch)
    if modes and len(field.shape) <= field.ndim:
        raise ValueError(f"modes=True needs an axis of modes, but the field is {field.shape}.")

    shape = field.shape[int(modes) :]
    if parts and isinstance(parts[-1], Operator):
        shape = tuple(parts[-1].measurement_shape)
    zeros = field.zeros
    light = Incoming(shape, min(signal_ndim, len(shape)), lambda size: zeros(size).real)
    for part in detector:
        with _naming(f"The detector, {_name(part)}"):
            if isinstance(part, Operator):
                raise ValueError("An operator acts on the field. List it among the parts.")
            batch = _joint(batch, part)
            before, light = light, _through(part, light, batch)
            _check_detector(part, before, batch)
    return Shapes(field.shape, light.shape, batch)


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, RuntimeError, IndexError) as error:
        raise ValueError(f"{name}: {error}") from error


def _name(part: Any) -> str:
    inner = part.function if isinstance(part, Function) else part
    return getattr(inner, "__name__", type(inner).__name__)


def _check_place(part: Any, *, last: bool) -> None:
    if isinstance(part, Part) and part.detects:
        raise ValueError("It acts on intensities, after the square. Pass it as detector=.")
    if last or not isinstance(part, Operator):
        return
    if part._mode_axis or part._has_detector() or part.detector_background() is not None:
        raise ValueError("It has modes, a background or a detector, so it must come last.")


def _joint(batch: Shape, part: Any) -> Shape:
    own = tuple(part.batch_shape if isinstance(part, Operator) else part.batch_shape())
    if own and batch and own != batch:
        raise ValueError(
            f"It is made for a batch of {own}, and an earlier part for {batch}. Give every part "
            "that differs from item to item the same items."
        )
    return batch or own


def _through(part: Any, field: Incoming, batch: Shape) -> Incoming:
    like = field.zeros(())
    if isinstance(part, Operator):
        verify(part, like.real)
    elif type(part).forward is not Part.forward:
        raise ValueError(
            "It overrides forward, which a chain never calls. List the part as it comes, and what "
            "you add as a function before or after it."
        )
    else:
        part.check(field)
    if isinstance(part, Function) and readable(like):
        _check_function(part, probe((*batch, *field.shape), like))
    field = after(field, maps_of(part, field))
    _require_room(field, like)
    return field


def _require_room(field: Incoming, like: Tensor) -> None:
    size = _COPIES * like.element_size() * math.prod(field.shape)
    require_memory(size, f"A field of shape {field.shape}", "Make it smaller.", like.device)


def _check_function(part: Function, x: Tensor) -> None:
    u = check_linear(part.function, x, "It", linear=part.linear)
    if part.adjoint is not None:
        back = part.adjoint(u[None])[0]
        if back.shape != x.shape or differ((x.conj() * back).sum(), (u.conj() * u).sum()):
            raise ValueError(
                "Its adjoint is wrong. Leave it out, and autograd gives the right one."
            )


def _check_detector(part: Part, light: Incoming, batch: Shape) -> None:
    if part.detects:
        return
    maps = part.maps(light)
    if not all(isinstance(each, Product | Padding | Binning | Opaque) for each in maps):
        raise ValueError("It acts on the field, before the square. List it among the parts.")
    for factor in (each.factor for each in maps if isinstance(each, Product)):
        if factor.is_complex() or (readable(factor) and factor.min() < 0):
            raise ValueError("It has complex or negative entries. A detector only adds light.")
    if isinstance(part, Function) and readable(light.zeros(())):
        check_non_negative(partial(apply_all, maps), light.zeros((*batch, *light.shape)), "It")
