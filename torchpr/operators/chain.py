"""Operators that are made of parts."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial

from torch import Tensor

from torchpr.operators.base import LinearMap, Operator
from torchpr.operators.gram import Gram
from torchpr.operators.kernel_form import fuse
from torchpr.parts.maps import Part, adjoint_of_all, apply_all


class Chain(Operator):
    """An operator that applies its parts in order, and their adjoints in reverse."""

    structured = True

    @abstractmethod
    def build(self) -> Sequence[Part]:
        """The parts, computed from the operator's tensors as they are now."""

    @abstractmethod
    def gram_of(self, parts: Sequence[Part]) -> Gram:
        """AᴴA, given the parts that `build` made."""

    def field(self, x: Tensor) -> Tensor:
        return apply_all(self.build(), x)

    def adjoint(self, u: Tensor) -> Tensor:
        return adjoint_of_all(self.build(), u)

    def gram(self) -> Gram:
        return self.gram_of(self.build())

    def freeze(self) -> LinearMap:
        parts = self.build()
        ours = type(self).gram is Chain.gram and "gram" not in self.__dict__
        gram = partial(self.gram_of, parts) if ours else self.gram
        fused = fuse(parts, self.measurement_shape, self.batch_shape)
        return LinearMap(
            partial(apply_all, parts), partial(adjoint_of_all, parts), gram, parts, fused
        )

    def is_real(self, like: Tensor) -> bool:
        return False
