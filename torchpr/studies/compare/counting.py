"""Work, counted in applications of the operator."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import torchpr as pr
from torchpr.operators.base import LinearMap
from torchpr.operators.gram import Gram, Map
from torchpr.operators.verification import verify

Tick = Callable[[float], None]


class Counted(pr.Operator):
    """An operator that counts its use. One A and one Aᴴ, on one item, are one application."""

    def __init__(self, op: pr.Operator, tick: Tick = lambda amount: None) -> None:
        modes = op.field_shape[0] if op._mode_axis else None
        shapes = op.signal_shape, op.measurement_shape
        super().__init__(*shapes, batch_shape=op.batch_shape, modes=modes)
        self.op, self.tick, self.structured = op, tick, op.structured
        self.real_signal, self._is_peaked = op.real_signal, op._is_peaked
        verify(op, op._like())  # once, and on the operator itself, so that it is not counted
        self._verified = True
        self._total = [0.0]  # in a list, since setting an attribute of a module is slow

    @property
    def applications(self) -> float:
        return round(self._total[0], 6)

    def field(self, x: Tensor) -> Tensor:
        return self._field(self.op.field, x)

    def adjoint(self, u: Tensor) -> Tensor:
        return self._adjoint(self.op.adjoint, u)

    def detect(self, intensity: Tensor) -> Tensor:
        return self.op.detect(intensity)

    @property
    def field_shape(self) -> torch.Size:
        return self.op.field_shape

    def freeze(self) -> LinearMap:
        return self._counted(self.op.freeze())

    def gram(self) -> Gram:
        return self.op.gram()

    def guess(self, b: Tensor) -> Tensor | None:
        return self.op.guess(b)

    def detector_background(self) -> Tensor | None:
        return self.op.detector_background()

    def is_real(self, like: Tensor) -> bool | Tensor:
        return self.op.is_real(like)

    def _model(self) -> LinearMap:
        return self._counted(self.op._model())

    def _has_detector(self) -> bool:
        return self.op._has_detector()

    def _counted(self, linear: LinearMap) -> LinearMap:
        """The operator's own maps, without the parts that a solver could apply uncounted."""
        field, adjoint = partial(self._field, linear.field), partial(self._adjoint, linear.adjoint)
        return LinearMap(field, adjoint, linear.gram, detector=linear.detector)

    def _precision(self, data: Tensor) -> torch.dtype:
        return self.op._precision(data)

    def _field(self, field: Map, x: Tensor) -> Tensor:
        return field(self._count(x))

    def _adjoint(self, adjoint: Map, u: Tensor) -> Tensor:
        return self._count(adjoint(u))

    def _count(self, x: Tensor) -> Tensor:
        items = x.numel() // self.signal_shape.numel()
        if self.batch_shape:  # then zeros keep the places of the items that have finished
            items = int(x.reshape(items, -1).any(1).sum())
        self._total[0] += items / 2
        self.tick(items / 2)
        return x
