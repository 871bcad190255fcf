"""A problem's signals: their scale and global phase, and the way back to the user's."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpr import kernels
from torchpr.functional import sgn
from torchpr.noise.data import Data
from torchpr.operators.base import Operator
from torchpr.operators.gram import Map
from torchpr.tensors import complex_dtype, inner


@dataclass(kw_only=True)
class Units(Data):
    """The data, and the space in which x lies. Nothing here applies the operator."""

    op: Operator
    real: bool
    gauge: Tensor  # the weights of the phase rule
    parameters: int | None = None  # that the method fits, if it does not fit all of x

    @property
    def ndim(self) -> int:
        """Axes of one signal."""
        return len(self.op.signal_shape)

    @property
    def dtype(self) -> torch.dtype:
        """The type of x."""
        return self.b.dtype if self.real else complex_dtype(self.b.dtype)

    @property
    def unknowns(self) -> int:
        """Real numbers to be found for one item."""
        return self.parameters or self.op.signal_shape.numel() * (1 if self.real else 2)

    @property
    def measurement_shape(self) -> torch.Size:
        return self.op.measurement_shape

    def dot(self, x: Tensor, y: Tensor) -> Tensor:
        """Re⟨x, y⟩ for each item."""
        return kernels.dot(x, y) if x.ndim == self.ndim + 1 else inner(x, y, self.ndim)

    def distance(self, x: Tensor, y: Tensor) -> Tensor:
        """‖x − y‖/‖x‖ for each item, with y turned to the phase of x."""
        turn = self.phase_between(y, x) if self.op.linear else 1.0
        size, difference = self.dot(x, x), kernels.combine((1.0, x), (-turn, y))
        return (self.dot(difference, difference) / torch.where(size > 0, size, 1)).sqrt()

    def phase_between(self, y: Tensor, x: Tensor) -> Tensor:
        """The global phase factor that brings y nearest to x, for each item."""
        return _phase(kernels.overlap(y, x))

    def turn(self, y: Tensor, x: Tensor) -> Tensor:
        """y, turned by the global phase that brings it nearest to x."""
        return y * self.phase_between(y, x) if self.op.linear else y

    def fix_phase(self, x: Tensor) -> Tensor:
        """Turn each item so that its sum, weighted by `gauge`, is real and positive."""
        if not self.op.linear:  # then the frames may well depend on that phase
            return x
        return x * _phase((self.gauge * x).sum(tuple(range(1, x.ndim)), keepdim=True).conj())

    def export(self, x: Tensor) -> Tensor:
        """x in the user's units and batch shape, with its phase fixed."""
        return self.unflatten(self.fix_phase(x) * self.scale)

    def in_user_terms(self, function: Map, x: Tensor) -> Tensor:
        """Apply a function that expects x in the user's units and batch shape."""
        y = self.in_batch(function, kernels.combine((self.scale, x)))
        return kernels.combine((torch.where(self.scale > 0, self.scale, 1).reciprocal(), y))


def _phase(z: Tensor) -> Tensor:
    """z/|z| for a z of any size."""
    if not torch.is_grad_enabled() and not torch.compiler.is_compiling():  # the same, in four calls
        return torch.where(z.abs() > torch.finfo(z.dtype).tiny, z.sgn(), 1)
    size = z.detach().abs()
    return sgn(z / torch.where(size > torch.finfo(size.dtype).tiny, size, torch.inf))
