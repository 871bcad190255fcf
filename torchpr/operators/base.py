"""The contract that every measurement operator keeps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.operators.gram import DiagonalGram, Gram, Map, scaled
from torchpr.operators.passes import KernelForm, with_detector
from torchpr.operators.probing import discover
from torchpr.operators.subsets import cut_attribute, shallow_copy
from torchpr.parts.adjoints import Transposed
from torchpr.parts.maps import Linear, Opaque, adjoint_of_all, apply_all
from torchpr.parts.nonlinear import NO_ADJOINT, Differentiable
from torchpr.tensors import (
    Module,
    as_count,
    as_shape,
    as_tensor,
    at_least_one,
    complex_dtype,
    cut_to,
    joint_shape,
    real_dtype,
    scramble,
)

Self = TypeVar("Self", bound="Operator")

_DIMMEST = 0.1  # of the best efficiency: what dimmer sources alone see would fill with noise
_MAPS = ("field", "adjoint")
_DERIVED = ("gram", "freeze", "is_real")  # what a class knows only of its own maps
_LIVING: "WeakValueDictionary[int, Operator]" = WeakValueDictionary()


class Detector(NamedTuple):
    """The linear map D from |Ax|², summed over any modes, to the frames."""

    apply: Map
    transpose: Map
    efficiency: Tensor  # Dᵀ1: how much of the light in each pixel of the field is recorded


class LinearMap(NamedTuple):
    """An operator as it is at one moment, with all that derives from its tensors worked out."""

    field: Map
    adjoint: Map
    gram: Callable[[], Gram]  # with a detector, of Aᴴ·diag(efficiency)·A
    maps: Sequence[Linear] = ()  # of which `field` is the composition, if it comes apart
    fused: KernelForm | None = None  # the same in the form that the kernel takes, if they fit it
    detector: Detector | None = None
    takes_real: bool = False  # `field` needs no cast of a real signal


class Operator(Module, ABC):
    """A linear map A from a signal to the field at the detector, which records |Ax|².

    A subclass writes `field`, and autograd gives the adjoint. `field` takes a complex tensor with
    any leading batch axes, and leaves it unchanged. Keep tensors as buffers or parameters, so that
    they follow `.to()` and `state_dict()`. A subclass that replaces `field` or `adjoint` loses what
    its parent derived from them: `adjoint`, `gram`, `freeze` and `is_real`.

    Attributes:
        linear: Set it to False if `field` is any other differentiable function of x. Such an
            operator has no `adjoint`. Its `guess` is in the units of x, and is 1 by default.
        structured: False for a random operator, which turns every signal into speckle, and True
            for one that does not, such as a microscope. Solvers choose their start and their
            relaxation by it. Left at None, it is found by probing.
        real_signal: True if the measurements can determine only a real signal, as a one-sided
            spectrum does. Solvers then work as with `real=True`.

    Args:
        signal_shape: Shape of one signal x.
        measurement_shape: Shape of the frames of one signal, after `detect`.
        batch_shape: Leading axes along which the operator itself differs, if any.
        modes: If given, the field has an axis of this many incoherent modes before the
            measurement's, and the detector adds their intensities.

    Example:
        >>> class Padded(pr.Operator):
        ...     def field(self, x):
        ...         return torch.fft.fft(x, n=32, norm="ortho")
        >>> op = Padded(signal_shape=(8,), measurement_shape=(32,))
        >>> op(torch.ones(5, 8)).shape
        torch.Size([5, 32])
        >>> pr.dot_test(op) < 1e-6
        True
    """

    linear = True
    structured: bool | None = None
    real_signal = False
    _mode_axis: tuple[int, ...] = ()
    _field_shape: torch.Size | None = None  # once it is known, if a detector changes it
    _verified = False
    _is_peaked = False  # a few pixels of b hold nearly all of its light, as in a spectrogram
    _sliced = False  # the first axis of its signal is the depth of a `Multislice`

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
        author = next(base for base in cls.__mro__ if "adjoint" in vars(base))
        if _is_written(theirs := getattr(author, "field", None)) and theirs is not cls.field:
            cls.adjoint = Operator.adjoint  # type: ignore[method-assign]
        for name in _DERIVED:
            author = next(base for base in cls.__mro__ if name in vars(base))
            maps = ((getattr(author, each, None), getattr(cls, each)) for each in _MAPS)
            if any(_is_written(theirs) and theirs is not ours for theirs, ours in maps):
                setattr(cls, name, getattr(Operator, name))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _MAPS:  # replaced on one instance
            for derived in _DERIVED + ("adjoint",) * (name == "field"):
                self.__dict__.setdefault(derived, partial(getattr(Operator, derived), self))
        super().__setattr__(name, value)

    @property
    def field_shape(self) -> torch.Size:
        """Shape of the field of one signal, with the axis of modes if there is one."""
        if not self._has_detector():
            return torch.Size((*self._mode_axis, *self.measurement_shape))
        if self._field_shape is not None:
            return self._field_shape
        like = self._like()
        x = like.new_zeros(*self.batch_shape, *self.signal_shape, dtype=complex_dtype(like.dtype))
        with torch.no_grad():
            shape = self.field(x).shape[len(self.batch_shape) :]
        if not torch.compiler.is_compiling():
            self._field_shape = shape
        return shape

    @abstractmethod
    def field(self, x: Tensor) -> Tensor:
        """Ax: (*batch, *signal_shape) to (*batch, *field_shape)."""

    def adjoint(self, u: Tensor) -> Tensor:
        """Aᴴu: (*batch, *field_shape) to (*batch, *signal_shape). By default, from autograd."""
        if not self.linear:
            raise ValueError(NO_ADJOINT)
        return self._transposed()(u)

    def detect(self, intensity: Tensor) -> Tensor:
        """The frames that |Ax|² gives, after any modes are summed. By default, |Ax|² itself.

        Write this for a detector that bins, blurs or mixes. It must be linear, with no negative
        entries, and keep leading batch axes.
        """
        return intensity

    def forward(self, x: Tensor) -> Tensor:
        """The frames of a real or complex signal: `detect(|Ax|²)`, plus any background."""
        x = as_tensor(x, "x", self._device())
        batch = self._check(x, "x", self.signal_shape)
        x = at_least_one(x, x.ndim - len(self.signal_shape))
        b = abs2(self.field(self._cast(x)))
        b = self.detect(b.sum(-len(self.field_shape)) if self._mode_axis else b)
        background = self.detector_background()
        return cut_to(b if background is None else b + background, batch)

    def gram(self) -> Gram:
        """AᴴA, or an upper bound of it. Solvers ask once per call and divide their steps by it.

        Declaring it saves the applications of A that this default spends on finding it out. For
        a nonlinear operator it is roughly JᴴJ, for the Jacobian J, and solvers find its scale.
        """
        if not self.linear:
            return DiagonalGram(self._like().real.new_ones(()))
        return self._probed_gram(*Operator.freeze(self)[:2], None)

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
        if not self.linear:
            whole = Differentiable(tuple(self.signal_shape), tuple(self.field_shape), self.field)
            return LinearMap(self.field, whole.adjoint, self.gram, [whole])
        automatic = self._inherits("adjoint", Operator)
        return LinearMap(self.field, self._transposed() if automatic else self.adjoint, self.gram)

    def is_real(self, like: Tensor) -> bool | Tensor:
        """Whether A is a real matrix. By default that is seen in the field of a real probe."""
        probe = scramble(self.signal_shape, like.dtype, like.device).to(complex_dtype(like.dtype))
        with torch.no_grad():
            u = self.field(probe.expand(*self.batch_shape, *self.signal_shape))
        return (u - u.real).norm() < 1e-5 * u.norm()

    def per_frame(self) -> tuple[str, ...]:
        """The names of the tensors whose first axis is that of the frames, such as the positions.

        Write this, and `subset` and `MinibatchPIE` work on your scan. A `Chain` needs none.
        """
        return ()

    def subset(self: Self, frames: Tensor) -> Self:
        """The operator of some frames, which are indices along the first axis of a measurement.

        It takes the same signal, and gradients reach this operator's parameters through it. It is
        a shallow copy, with those rows of the tensors that `per_frame` names.
        """
        if not (names := self.per_frame()):
            raise ValueError(
                f"This {type(self).__name__} cannot give some of its frames. Write per_frame(), "
                "which names the tensors whose first axis is that of the frames."
            )
        part = self._with_frames(len(frames))
        for name in names:
            cut_attribute(part, name, frames, self.measurement_shape[0])
        return part

    def extra_repr(self) -> str:
        batch = f", batch_shape={tuple(self.batch_shape)}" if self.batch_shape else ""
        return f"{tuple(self.signal_shape)} -> {tuple(self.measurement_shape)}{batch}"

    def _model(self) -> LinearMap:
        """`freeze`, with the detector if there is one."""
        linear = self.freeze()
        if not self._has_detector():
            return linear
        maps, like = self._detector_maps(), self._like()
        transpose = partial(adjoint_of_all, maps)
        efficiency = transpose(like.real.new_ones(*self.batch_shape, *self.measurement_shape))
        axes = tuple(range(len(self.batch_shape), efficiency.ndim))
        weight = efficiency.maximum(_DIMMEST * efficiency.amax(axes, keepdim=True))
        weight = weight.unsqueeze(len(self.batch_shape)) if self._mode_axis else weight
        detector = Detector(partial(apply_all, maps), transpose, efficiency)
        gram, fused = partial(self._weighted_gram, linear, weight), linear.fused
        return linear._replace(
            gram=gram, fused=fused and with_detector(fused, maps), detector=detector
        )

    def _cast(self, x: Tensor) -> Tensor:
        """x in the type that `field` takes."""
        return x.to(complex_dtype(self._precision(x)))

    def _check_values(self, b: Tensor) -> None:
        """Raise if these finite values are of a kind that is often mistaken for intensities."""

    def _guess(self, b: Tensor, *, waits: bool) -> Tensor | None:
        """`guess`, for a solver that says whether it may wait for the device."""
        return self.guess(b)

    def _with_frames(self: Self, count: int) -> Self:
        """A shallow copy that has the shapes of so many frames."""
        if self.batch_shape:
            raise ValueError(
                f"This {type(self).__name__} differs from item to item, so it cannot give some of "
                "its frames. Build one operator for each item."
            )
        part, (total, *frame) = shallow_copy(self), self.measurement_shape
        part.measurement_shape, part._field_shape = torch.Size((count, *frame)), None
        field, axis = list(self.field_shape), -len(self.measurement_shape)
        if len(field) >= -axis and field[axis] == total:
            field[axis] = count
            part._field_shape = torch.Size(field)
        return part

    def _inherits(self, name: str, base: type) -> bool:
        """Whether the method of this name is still that of `base`."""
        method = vars(self).get(name) or getattr(type(self), name)
        return getattr(method, "func", method) is getattr(base, name)

    def _transposed(self) -> Transposed:
        return Transposed(self.field, tuple(self.signal_shape), len(self.field_shape))

    def _has_detector(self) -> bool:
        return self._writes_detect()

    def _writes_detect(self) -> bool:
        """Whether `detect` is the user's own code."""
        return not self._inherits("detect", Operator)

    def _intensity_shape(self) -> torch.Size:
        """That of what `detect` is given."""
        return self.field_shape[len(self._mode_axis) :]

    def _detector_maps(self) -> Sequence[Linear]:
        if not self._has_detector():
            return ()
        source, target = tuple(self._intensity_shape()), tuple(self.measurement_shape)
        return [Opaque(source, target, self.detect, Transposed(self.detect, source, len(target)))]

    def _weighted_gram(self, linear: LinearMap, weight: Tensor) -> Gram:
        """An upper bound of Aᴴ·diag(weight)·A."""
        if not (self.linear and self._inherits("gram", Operator)):
            peak = weight.flatten(len(self.batch_shape)).amax(-1)
            if (gram := scaled(linear.gram(), peak, len(self.signal_shape))) is not None:
                return gram
        return self._probed_gram(linear.field, linear.adjoint, weight)

    def _probed_gram(self, field: Map, adjoint: Map, weight: Tensor | None) -> Gram:
        if weight is not None:  # one weight for each frame keeps whatever structure AᴴA has
            axes = min(len(self.signal_shape), len(self._intensity_shape()))
            root = sqrt(weight.amax(tuple(range(-axes, 0)), keepdim=True))
            field, adjoint = partial(_after, root, field), partial(_before, root, adjoint)
        return discover(field, adjoint, self.signal_shape, self.batch_shape, self._like())

    def _own_tensor(self) -> Tensor | None:
        """One of the operator's floating tensors, which tells its device and precision."""
        for kind in ("_parameters", "_buffers"):
            if (t := _first_floating(self, kind)) is not None:
                return t
        return next((t for t in vars(self).values() if _is_floating(t)), None)

    def _like(self) -> Tensor:
        """A tensor of a precision and device that the operator takes, even if it owns none."""
        own = self._own_tensor()
        if own is not None:
            return own
        for device in self._likely_devices():
            for dtype in (torch.complex64, torch.complex128):
                with suppress(RuntimeError):
                    self.field(torch.zeros(self.signal_shape, dtype=dtype, device=device))
                    return torch.empty(0, dtype=real_dtype(dtype), device=device)
        return torch.empty(0, dtype=torch.float64)

    def _likely_devices(self) -> Iterator[torch.device | None]:
        """Its own or the default one, and then a GPU, whose tensors `field` may have borrowed."""
        yield self._device()
        if (gpu := torch.accelerator.current_accelerator(check_available=True)) is not None:
            yield gpu

    def _device(self) -> torch.device | None:
        """None if it can work anywhere: indices and flags on the CPU serve any device."""
        if (own := self._own_tensor()) is not None:
            return own.device
        others = (t for t in (*self.buffers(), *vars(self).values()) if isinstance(t, Tensor))
        return next((t.device for t in others if not t.is_cpu), None)

    def _precision(self, data: Tensor) -> torch.dtype:
        """The real type to work in: double if the operator is, or if `data` is and it can be."""
        own = self._own_tensor()
        if own is not None and real_dtype(own.dtype) == torch.float64:
            return torch.float64
        if real_dtype(data.dtype) == torch.float32:
            return torch.float32
        try:
            with torch.no_grad():
                u = self.field(data.new_zeros(self.signal_shape, dtype=torch.complex128))
                if self.linear:
                    self.adjoint(u)
                self.detect(u.real.sum(-len(self.field_shape)) if self._mode_axis else u.real)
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
            return joint_shape(batch, self.batch_shape)
        except RuntimeError:
            raise ValueError(
                f"{name} has batch shape {tuple(batch)}, which does not broadcast against the "
                f"operator's {tuple(self.batch_shape)}. Give one item for each operator."
            ) from None


def _first_floating(module: Any, kind: str) -> Tensor | None:
    """Every call asks for this, and `parameters()` would take five times as long."""
    for t in getattr(module, kind).values():
        if _is_floating(t):
            return t
    for child in module._modules.values():
        if child is not None and (t := _first_floating(child, kind)) is not None:
            return t
    return None


def _is_floating(t: Any) -> bool:
    return isinstance(t, Tensor) and (t.is_floating_point() or t.is_complex())


def _after(factor: Tensor, function: Map, x: Tensor) -> Tensor:
    return factor * function(x)


def _before(factor: Tensor, function: Map, u: Tensor) -> Tensor:
    return function(factor * u)


def operator_named(name: Tensor) -> Operator:
    """The operator whose `_name` this is."""
    return _LIVING[int(name)]


def _is_written(method: Any) -> bool:
    default = method is None or method is Operator.adjoint
    return not (default or getattr(method, "__isabstractmethod__", False))
