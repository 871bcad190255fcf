"""The contract that every measurement operator keeps."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.operators.gram import Gram, Map, discover
from torchpr.tensors import (
    Module,
    as_shape,
    as_tensor,
    complex_dtype,
    readable,
    real_dtype,
    scramble,
)


class Block(NamedTuple):
    """The part of an operator that makes `frames` of the first measurement axis."""

    frames: slice
    field: Map  # returns a new tensor, which the caller may write over
    accumulate: Callable[[Tensor, Tensor], Any]  # (z, u): add Aᴴu to z


class Operator(Module, ABC):
    """A linear map A from a signal to the field at the detector, which records |Ax|².

    A subclass writes `field` and `adjoint`. Both take complex tensors with any leading batch
    axes and leave their argument unchanged. Keep tensors as buffers or parameters, so that they
    follow `.to()` and `state_dict()`.

    Args:
        signal_shape: Shape of one signal x.
        measurement_shape: Shape of the intensities of one signal.
        batch_shape: Leading axes along which the operator itself differs, if any.

    Example:
        >>> class Padded(pr.Operator):
        ...     def field(self, x):
        ...         return torch.fft.fft(x, n=32, norm="ortho")
        ...     def adjoint(self, u):
        ...         return torch.fft.ifft(u, norm="ortho")[..., :8]
        >>> op = Padded(signal_shape=(8,), measurement_shape=(32,))
        >>> op(torch.ones(5, 8)).shape
        torch.Size([5, 32])
        >>> pr.dot_test(op) < 1e-6
        True
    """

    def __init__(
        self,
        signal_shape: int | Sequence[int],
        measurement_shape: int | Sequence[int],
        *,
        batch_shape: Sequence[int] = (),
    ) -> None:
        super().__init__()
        self.signal_shape = as_shape(signal_shape, "signal_shape")
        self.measurement_shape = as_shape(measurement_shape, "measurement_shape")
        self.batch_shape = torch.Size(batch_shape)

    @abstractmethod
    def field(self, x: Tensor) -> Tensor:
        """Ax: (*batch, *signal_shape) to (*batch, *measurement_shape)."""

    @abstractmethod
    def adjoint(self, u: Tensor) -> Tensor:
        """Aᴴu: (*batch, *measurement_shape) to (*batch, *signal_shape)."""

    def forward(self, x: Tensor) -> Tensor:
        """The intensities |Ax|² of a real or complex signal."""
        x = as_tensor(x, "x", self._device())
        self._check(x, "x", self.signal_shape)
        return abs2(self.field(x.to(complex_dtype(self._precision(x)))))

    def gram(self) -> Gram:
        """AᴴA, or an upper bound of it. Solvers ask once per call and divide their steps by it.

        Declaring it saves the applications of A that this default spends on finding it out.
        """
        return discover(self.field, self.adjoint, self.signal_shape, self.batch_shape, self._like())

    def guess(self, b: Tensor) -> Tensor | None:
        """A start for intensities `b`, at any scale, or None to use the spectral start.

        The spectral start suits random operators. Write this for one that is not random;
        solvers then also choose their relaxation to suit.
        """
        return None

    def extra_repr(self) -> str:
        batch = f", batch_shape={tuple(self.batch_shape)}" if self.batch_shape else ""
        return f"{tuple(self.signal_shape)} -> {tuple(self.measurement_shape)}{batch}"

    def _blocks(self, size: int) -> list[Block]:
        """A in blocks of `size` frames, if it comes apart, so that large work stays in cache."""
        return []

    def _is_real(self, like: Tensor) -> bool:
        """Whether A is a real matrix, found from the field of a real probe."""
        probe = scramble(self.signal_shape, like.dtype, like.device).to(complex_dtype(like.dtype))
        with torch.no_grad():
            u = self.field(probe.expand(*self.batch_shape, *self.signal_shape))
        return readable(u) and bool((u - u.real).norm() < 1e-5 * u.norm())

    def _maps_like(self, parent: type["Operator"]) -> bool:
        """Whether `field` and `adjoint` are still the parent's, so that its shortcuts hold."""
        inherited = type(self).field is parent.field and type(self).adjoint is parent.adjoint
        return inherited and "field" not in self.__dict__ and "adjoint" not in self.__dict__

    def _own_tensor(self) -> Tensor | None:
        """One of the operator's floating tensors, which tells its device and precision."""
        attributes = (value for value in vars(self).values() if isinstance(value, Tensor))
        for t in itertools.chain(self.parameters(), self.buffers(), attributes):
            if t.is_floating_point() or t.is_complex():
                return t
        return None

    def _like(self) -> Tensor:
        """A tensor of a precision and device that the operator takes, even if it owns none."""
        own = self._own_tensor()
        if own is not None:
            return own
        try:
            self.field(torch.zeros(self.signal_shape, dtype=torch.complex64))
        except RuntimeError:
            return torch.empty(0, dtype=torch.float64)
        return torch.empty(0, dtype=torch.float32)

    def _device(self) -> torch.device | None:
        own = self._own_tensor()
        return None if own is None else own.device

    def _precision(self, data: Tensor) -> torch.dtype:
        """The real type to work in: double if the operator is, or if `data` is and it can be."""
        own = self._own_tensor()
        if own is not None and real_dtype(own.dtype) == torch.float64:
            return torch.float64
        if real_dtype(data.dtype) == torch.float32:
            return torch.float32
        try:
            with torch.no_grad():
                self.adjoint(self.field(data.new_zeros(self.signal_shape, dtype=torch.complex128)))
        except RuntimeError:  # a matrix product, for one, refuses mixed precisions
            return torch.float32
        return torch.float64

    def _check(self, t: Tensor, name: str, shape: torch.Size) -> torch.Size:
        """Check that `t` ends in `shape` and is on our device; return the joint batch shape."""
        if t.shape[-len(shape) :] != shape:
            hint = "Batch axes come first."
            if sorted(t.shape[-len(shape) :]) == sorted(shape) or t.shape[: len(shape)] == shape:
                hint = "The axes seem to be in another order: batch axes come first (see movedim)."
            raise ValueError(
                f"{name} has shape {tuple(t.shape)}, but for this {type(self).__name__} "
                f"it must end in {tuple(shape)}. {hint}"
            )
        device = self._device()
        if device is not None and t.device != device:
            raise ValueError(
                f"{name} is on {t.device} and the operator is on {device}. "
                f"Move one of them with .to(device)."
            )
        batch = t.shape[: -len(shape)]
        if not self.batch_shape:
            return batch
        try:
            return torch.broadcast_shapes(batch, self.batch_shape)
        except RuntimeError:
            raise ValueError(
                f"{name} has batch shape {tuple(batch)}, which does not broadcast against the "
                f"operator's {tuple(self.batch_shape)}. Give one item for each operator."
            ) from None


def dot_test(op: Operator, *, generator: torch.Generator | None = None) -> float:
    """How far `op.adjoint` is from the adjoint of `op.field`: about 1e-7 in single precision.

    Returns |⟨Ax, u⟩ − ⟨x, Aᴴu⟩| over the typical size of those products, for random x and u. A
    wrong adjoint gives a number near 1. The global random stream is not used.

    Example:
        >>> pr.dot_test(pr.GaussianMatrix(64, 16).double()) < 1e-13
        True
    """
    dtype = complex_dtype(op._like().dtype)
    generator = generator or torch.Generator().manual_seed(0)

    def draw(shape: torch.Size) -> Tensor:
        size = (2, 3, *op.batch_shape, *shape)
        values = torch.randn(size, dtype=dtype, generator=generator, device=generator.device)
        return values.to(op._device())

    x, u = draw(op.signal_shape), draw(op.measurement_shape)
    with torch.no_grad():
        ax, au = op.field(x), op.adjoint(u)
    for name, got, wanted in (("field", ax, u), ("adjoint", au, x)):
        if got.shape != wanted.shape:
            raise ValueError(
                f"{name} returned shape {tuple(got.shape)} for a (2, 3) batch, not "
                f"{tuple(wanted.shape)}. It must keep leading axes and work on the last ones."
            )
    left = (ax.conj() * u).flatten(2).sum(2, dtype=torch.complex128)
    right = (x.conj() * au).flatten(2).sum(2, dtype=torch.complex128)
    size = left.norm() + right.norm()
    return float(2 * (left - right).norm() / size) if size else 0.0
