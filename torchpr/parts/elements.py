"""The general parts: a factor, the Fourier transform, a matrix, and a function of your own."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpr.parts.adjoints import Map, Transposed
from torchpr.parts.base import Incoming, Part, Value, broadcast, leading
from torchpr.parts.coefficients import Learn, held
from torchpr.parts.maps import (
    Linear,
    MatrixProduct,
    Opaque,
    Product,
    Reshape,
    Shape,
    Transform,
    with_axes,
)
from torchpr.parts.nonlinear import Differentiable
from torchpr.tensors import as_count, complex_dtype


class Multiply(Part):
    """x ↦ factor · x: a mask, a diffuser, an aperture, or a gain for each frame.

    Args:
        factor: Real or complex. It broadcasts against the field, so (frames, rows, columns) turns
            one image into that many frames.
        learn: True, "phase" or "amplitude" makes the factor, or that part of it, a parameter.
        per_item: The first axis of `factor` is the batch.

    Example:
        >>> pr.Chain((8, 8), pr.parts.Multiply(torch.rand(4, 8, 8))).measurement_shape
        torch.Size([4, 8, 8])
    """

    def __init__(self, factor: Value, *, learn: Learn = False, per_item: int = False) -> None:
        super().__init__()
        self.factor, self.per_item = held(factor, learn, "factor"), int(per_item)

    def batch_shape(self) -> Shape:
        return leading(self.factor(), self.per_item)

    def maps(self, field: Incoming) -> Sequence[Linear]:
        factor, target = broadcast("factor", self.factor(), self.per_item, field.shape)
        return [Product(field.shape, target, factor)]


class Fourier(Part):
    """The unitary Fourier transform: a lens, or the way to the far field.

    Args:
        ndim: How many of the last axes to transform. By default, as many as the signal has.
        inverse: Take the inverse transform.
        centered: The spectrum has its zero frequency in the centre, as a detector records it.

    Example:
        >>> pr.Chain(4, pr.parts.Fourier(centered=True))(torch.ones(4))
        tensor([0., 0., 4., 0.])
    """

    def __init__(
        self, ndim: int | None = None, *, inverse: bool = False, centered: bool = False
    ) -> None:
        super().__init__()
        self.ndim = None if ndim is None else as_count(ndim, "ndim")
        self.inverse, self.centered = inverse, centered

    def maps(self, field: Incoming) -> Sequence[Linear]:
        ndim = self.ndim or field.ndim
        if ndim > len(field.shape):
            raise ValueError(f"ndim is {ndim}, but the field has shape {field.shape}. Lower it.")
        return [Transform(field.shape, field.shape, ndim, self.inverse, self.centered)]

    def extra_repr(self) -> str:
        names = ("ndim", "inverse", "centered")
        return ", ".join(f"{name}={value}" for name in names if (value := getattr(self, name)))


class Matrix(Part):
    """x ↦ matrix @ x: a transmission matrix, or a transform along one axis.

    Args:
        matrix: (outputs, inputs). Any axes in front of those broadcast, as frames.
        axis: The axis to act along, counted from the end. By default the signal is flattened.
        learn: True, "phase" or "amplitude" makes the matrix, or that part of it, a parameter.
        per_item: The first axis of `matrix` is the batch.

    Example:
        >>> pr.Chain((4, 4), pr.parts.Matrix(torch.randn(100, 16))).measurement_shape
        torch.Size([100])
    """

    def __init__(
        self, matrix: Value, *, axis: int | None = None, learn: Learn = False, per_item: int = False
    ) -> None:
        super().__init__()
        self.matrix, self.axis, self.per_item = held(matrix, learn, "matrix"), axis, int(per_item)

    def batch_shape(self) -> Shape:
        return leading(self.matrix(), self.per_item, 2)

    def maps(self, field: Incoming) -> Sequence[Linear]:
        matrix, axis = self.matrix(), -1 if self.axis is None else self.axis
        frames, signal = field.shape[: -field.ndim], field.shape[-field.ndim :]
        if not -len(signal) <= axis < 0:
            raise ValueError(f"axis counts from the end: from {-len(signal)} to -1, not {axis}.")
        maps: list[Linear] = []
        if self.axis is None and len(signal) > 1:
            signal = (math.prod(signal),)
            maps.append(Reshape(field.shape, frames + signal))
        if matrix.shape[-1] != signal[axis]:
            raise ValueError(
                f"matrix has {matrix.shape[-1]} columns, but {signal[axis]} values reach it from a "
                f"field of shape {field.shape}. It is (outputs, inputs); with axis= it acts along "
                "one axis."
            )
        stack, more = broadcast("The stack of matrices", matrix[..., 0, 0], self.per_item, frames)
        if stack.ndim:
            matrix = with_axes(matrix.reshape(*stack.shape, *matrix.shape[-2:]), 2, len(signal))
        matrix, target = matrix.to(complex_dtype(matrix.dtype)), list(signal)
        target[axis] = matrix.shape[-2]
        shapes = frames + signal, more + tuple(target)
        conjugate = matrix.conj().resolve_conj()
        return [*maps, MatrixProduct(*shapes, matrix, conjugate, axis, len(signal) == 1)]


class Function(Part):
    """A linear function of your own, or a module. Autograd gives its adjoint, unless you do.

    A `Chain` wraps any plain function or module in this. It must work on the last axes of a
    tensor, and keep the leading ones. With `linear=False` it may be any differentiable function,
    and the chain is then nonlinear too.

    Example:
        >>> shear = pr.parts.Function(lambda x: x + x.roll(3, -1))
        >>> pr.dot_test(pr.Chain(16, shear)) < 1e-6
        True
    """

    def __init__(self, function: Map, adjoint: Map | None = None, *, linear: bool = True) -> None:
        super().__init__()
        if adjoint is not None and not linear:
            raise ValueError("A nonlinear function has no adjoint. Leave it out.")
        if isinstance(function, type) or not callable(function):
            raise TypeError(f"A part is a module or a function of the field, not {function!r}.")
        self.function, self.adjoint, self.linear = function, adjoint, linear
        self._shapes: tuple[Shape, Shape] | None = None

    def maps(self, field: Incoming) -> Sequence[Linear]:
        if self._shapes is None or self._shapes[0] != field.shape:
            with torch.no_grad():
                sample: Tensor = self.function(field.zeros((1, *field.shape)))
            self._shapes = field.shape, tuple(sample.shape[1:])
        source, target = self._shapes
        if not self.linear:
            return [Differentiable(source, target, self.function)]
        back = self.adjoint or Transposed(self.function, source, len(target))
        return [Opaque(source, target, self.function, back)]
