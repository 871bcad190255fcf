"""The contract that every measurement operator keeps."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.operators.gram import Gram, Map
from torchpr.operators.kernel_form import Fused
from torchpr.operators.probing import discover
from torchpr.tensors import (
    Module,
    as_count,
    as_shape,
    as_tensor,
    at_least_one,
    complex_dtype,
    cut_to,
    real_dtype,
    scramble,
)

_MAPS = ("field", "adjoint")
_DERIVED = ("gram", "freeze", "is_real")  # what a class knows only of its own maps
_LIVING: "WeakValueDictionary[int, Operator]" = WeakValueDictionary()


class LinearMap(NamedTuple):
    """An operator as it is at one moment, with all that derives from its tensors worked out."""

    field: Map
    adjoint: Map
    gram: Callable[[], Gram]
    parts: Sequence[Any] = ()  # of which `field` is the composition, if it comes apart
    fused: Fused | None = None  # the same parts in the form that the kernel takes, if they fit it


class Operator(Module, ABC):
    """A linear map A from a signal to the field at the detector, which records |Ax|².

    A subclass writes `field` and `adjoint`. Both take complex tensors with any leading batch
    axes and leave their argument unchanged. Keep tensors as buffers or parameters, so that they
    follow `.to()` and `state_dict()`. A subclass that replaces either map also loses its parent's
    `gram`, `freeze` and `is_real`, which no longer hold.

    Attributes:
        structured: False for a random operator, which turns every signal into speckle, and True
            for one that does not, such as a microscope. Solvers choose their relaxation by it.
            Left at None it is False, or found by probing if the operator has a `guess`.

    Args:
        signal_shape: Shape of one signal x.
        measurement_shape: Shape of the intensities of one signal.
        batch_shape: Leading axes along which the operator itself differs, if any.
        modes: If given, the field has an axis of this many incoherent modes before the
            measurement's, and the detector adds their intensities.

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

    structured: bool | None = None
    _mode_axis: tuple[int, ...] = ()

    def __init__(
        self,
        signal_shape: int | Sequence[int],
        measurement_shape: int | Sequence[int],
        *,
        batch_shape: Sequence[int] = (),
        modes: int | None = None,
    ) -> None:
        super().__init__()
        self.signal_shape = as_shape(signal_shape, "signal_shape")
        self.measurement_shape = as_shape(measurement_shape, "measurement_shape")
        self.batch_shape = torch.Size(batch_shape)
        self._mode_axis = () if modes is None else (as_count(modes, "modes"),)
        self._enrol()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._enrol()

    def _enrol(self) -> None:
        """Give the operator a name that a compiled graph can carry, which has to be a tensor."""
        if not torch.compiler.is_compiling():
            _LIVING[id(self)] = self
            self._name = torch.tensor(id(self), device="cpu")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in _DERIVED:
            author = next(base for base in cls.__mro__ if name in vars(base))
            maps = ((getattr(author, each, None), getattr(cls, each)) for each in _MAPS)
            if any(_is_written(theirs) and theirs is not ours for theirs, ours in maps):
                setattr(cls, name, getattr(Operator, name))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _MAPS:  # replaced on one instance
            for derived in _DERIVED:
                self.__dict__.setdefault(derived, partial(getattr(Operator, derived), self))
        super().__setattr__(name, value)

    @property
    def field_shape(self) -> torch.Size:
        """Shape of the field of one signal: the measurement's, after the axis of modes if any."""
        return torch.Size((*self._mode_axis, *self.measurement_shape))

    @abstractmethod
    def field(self, x: Tensor) -> Tensor:
        """Ax: (*batch, *signal_shape) to (*batch, *field_shape)."""

    @abstractmethod
    def adjoint(self, u: Tensor) -> Tensor:
        """Aᴴu: (*batch, *field_shape) to (*batch, *signal_shape)."""

    def forward(self, x: Tensor) -> Tensor:
        """The intensities |Ax|² of a real or complex signal."""
        x = as_tensor(x, "x", self._device())
        batch = self._check(x, "x", self.signal_shape)
        x = at_least_one(x, x.ndim - len(self.signal_shape))
        b = abs2(self.field(x.to(complex_dtype(self._precision(x)))))
        b = b.sum(-len(self.field_shape)) if self._mode_axis else b
        background = self.detector_background()
        return cut_to(b if background is None else b + background, batch)

    def gram(self) -> Gram:
        """AᴴA, or an upper bound of it. Solvers ask once per call and divide their steps by it.

        Declaring it saves the applications of A that this default spends on finding it out.
        """
        return discover(self.field, self.adjoint, self.signal_shape, self.batch_shape, self._like())

    def guess(self, b: Tensor) -> Tensor | None:
        """A start for intensities `b`, at any scale, or None to use the spectral start.

        The spectral start suits random operators. Write this for one that is `structured`.
        """
        return None

    def detector_background(self) -> Tensor | None:
        """An intensity that is added to |Ax|², and broadcasts against one measurement; or None."""
        return None

    def freeze(self) -> LinearMap:
        """The maps that one call of a solver applies.

        Write this if `field` and `adjoint` derive costly tensors from the operator's own: work
        them out here, once. Nothing outlives the call, so nothing goes stale.
        """
        return LinearMap(self.field, self.adjoint, self.gram)

    def is_real(self, like: Tensor) -> bool | Tensor:
        """Whether A is a real matrix. By default that is seen in the field of a real probe."""
        probe = scramble(self.signal_shape, like.dtype, like.device).to(complex_dtype(like.dtype))
        with torch.no_grad():
            u = self.field(probe.expand(*self.batch_shape, *self.signal_shape))
        return (u - u.real).norm() < 1e-5 * u.norm()

    def extra_repr(self) -> str:
        batch = f", batch_shape={tuple(self.batch_shape)}" if self.batch_shape else ""
        return f"{tuple(self.signal_shape)} -> {tuple(self.measurement_shape)}{batch}"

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


def operator_named(name: Tensor) -> Operator:
    """The operator whose `_name` this is."""
    return _LIVING[int(name)]


def _is_written(method: Any) -> bool:
    return method is not None and not getattr(method, "__isabstractmethod__", False)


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

    x, u = draw(op.signal_shape), draw(op.field_shape)
    with torch.no_grad():
        ax, au = op.field(x), op.adjoint(u)
    for name, got, wanted in (("field", ax, u), ("adjoint", au, x)):
        if got.shape != wanted.shape:
            raise ValueError(
                f"{name} returned shape {tuple(got.shape)} for a (2, 3) batch, not "
                f"{tuple(wanted.shape)}. It must keep leading axes and work on the last ones."
            )
    left = (ax.conj() * u).cpu().flatten(2).sum(2, dtype=torch.complex128)
    right = (x.conj() * au).cpu().flatten(2).sum(2, dtype=torch.complex128)
    size = left.norm() + right.norm()
    return float(2 * (left - right).norm() / size) if size else 0.0
