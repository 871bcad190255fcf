"""Checking and holding the physical values of a part or an instrument."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpr.parts.coefficients import Coefficients, Shared, Stored, held
from torchpr.parts.step_limit import StepLimit
from torchpr.tensors import as_choice, as_tensor, complex_dtype, is_apple, readable, real_dtype

Quantity = float | Sequence[Any] | Tensor
Shape = tuple[int, ...] | None  # in which −1 is any size; None is any shape

_LONGEST_WAVELENGTH = 0.1  # metres; beyond it, the number was surely meant in µm or nm
_LENGTHS = {"wavelength", "pixel", "distance", "source_distance", "defocus", "height", "blur"}
_LENGTHS |= {"slide_thickness", "spacing"}
_PLACES = {"positions", "offsets", "leds", "depths"}  # lengths whose zero is arbitrary
_LARGE_SHARE = 0.02  # of a length: no sound optimiser changes it by more in one step


class Quantities:
    """Checks an instrument's values and stores them in one precision, on one device.

    Args:
        values: The values by name: numbers, arrays, or tensors, whose graph is kept.
        learn: The names of those that become parameters.
        dtype: The precision. By default the highest among the tensors, or torch's default.
    """

    def __init__(
        self, values: dict[str, Any], learn: str | Collection[str], dtype: torch.dtype | None
    ) -> None:
        if isinstance(learn, bool):
            raise TypeError(f"learn takes the names of the unknowns, from: {', '.join(values)}")
        names = [learn] if isinstance(learn, str) else learn
        self.learn = {as_choice(name, "each name in learn", list(values)) for name in names}
        self.values = values
        tensors = [value for value in values.values() if isinstance(value, Tensor)]
        lists = [value for value in values.values() if isinstance(value, list | tuple)]
        listed = [item for value in lists for item in value if isinstance(item, Tensor)]
        floats = [real_dtype(t.dtype) for t in tensors if t.is_floating_point() or t.is_complex()]
        highest = max(floats, key=lambda kind: kind.itemsize, default=torch.get_default_dtype())
        self.dtype = real_dtype(dtype or highest)
        self.device = next((t.device for t in tensors + listed if not t.is_cpu), None)
        self._of_part = False
        self._made: dict[str, Stored] = {}

    @classmethod
    def of_part(cls, values: dict[str, Any], learn: bool | str | Collection[str]) -> "Quantities":
        """Those of a part: functions pass as they are, and `learn=True` names the first value."""
        if isinstance(learn, bool):
            learn = list(values)[: int(learn)]
        given = cls(values, learn, None)
        given._of_part = True
        return given

    def real(self, name: str, *shapes: Shape, positive: bool = False) -> Any:
        """A real quantity with one of `shapes`; by default, a number."""
        if self._of_part and callable(self.values[name]):
            return held(self.values[name], name in self.learn, name)
        tensor = self._tensor(name, shapes or ((),))
        if tensor.is_complex():
            raise ValueError(f"{name} must be real")
        if positive and readable(tensor) and not (tensor > 0).all():
            raise ValueError(f"{name} must be positive, not {tensor.min().item():g}")
        return self._hold(name, tensor, self.dtype)

    def complex(self, name: str, *shapes: Shape) -> Any:
        """A complex array with one of `shapes`."""
        if self._of_part and callable(self.values[name]):
            return held(self.values[name], name in self.learn, name)
        return self._hold(name, self._tensor(name, shapes), complex_dtype(self.dtype))

    def optional(self, name: str, *shapes: Shape, positive: bool = False) -> Any:
        """`real`, or None if the value is left out."""
        return None if self.values[name] is None else self.real(name, *shapes, positive=positive)

    def wavelength(self, *shapes: Shape) -> Any:
        """The wavelength, which is also where lengths in the wrong unit are noticed."""
        wavelength = self.real("wavelength", *shapes, positive=True)
        if callable(self.values["wavelength"]):
            return wavelength
        if readable(longest := wavelength().max()) and longest > _LONGEST_WAVELENGTH:
            raise ValueError(
                f"wavelength is {longest.item():g} m. All lengths are in metres: 532 nm is 532e-9."
            )
        return wavelength

    def limit_steps(self, **scales: Tensor) -> None:
        """Keep an optimiser from throwing away the lengths that are learned.

        `scales` gives, by name, a change in that length which the frames clearly show.
        """
        for name in self.learn & set(self._made) & (_LENGTHS | _PLACES):
            values = self._made[name].values
            relative = _LARGE_SHARE * values.detach().abs().max()
            scale = scales[name].detach() if name in scales else relative
            scale = scale if name in _PLACES else torch.maximum(scale, relative)
            self._made[name].step_limit = StepLimit(name, scale, values)

    def _hold(self, name: str, tensor: Tensor, dtype: torch.dtype) -> Any:
        if self._of_part and isinstance(tensor, nn.Parameter):
            self.learn.add(name)
            self._made[name] = Shared(tensor)
            return self._made[name]
        made = Coefficients(tensor.to(dtype).to(self.device), name in self.learn, name=name)
        if self._of_part and not isinstance(self.values[name], Tensor) and not dtype.is_complex:
            made.exact = tensor.detach()
        self._made[name] = made
        return made

    def _tensor(self, name: str, shapes: Sequence[Shape]) -> Tensor:
        tensor = _exact(self.values[name], name)
        for shape in shapes:
            if shape is None:
                return tensor
            sizes = zip(shape, tensor.shape, strict=False)
            if len(shape) == tensor.ndim and all(n == m or n < 0 < m for n, m in sizes):
                return tensor
        wanted = (f"of shape {s}".replace("-1", "n") if s else "a number" for s in shapes)
        raise ValueError(
            f"{name} must be {' or '.join(wanted)}, not of shape {tuple(tensor.shape)}"
        )


def shared_batch(**batches: Sequence[int]) -> tuple[int, ...]:
    """The batch shape of an instrument, given that of each of its values: () if items share it."""
    given = {name: tuple(shape) for name, shape in batches.items() if shape}
    if len(set(given.values())) > 1:
        sizes = ", ".join(f"{name} has {shape[0]}" for name, shape in given.items())
        raise ValueError(f"Values that differ from item to item need the same items, but {sizes}.")
    return next(iter(given.values()), ())


def in_pixels(lengths: Tensor, pixel: Callable[[], Tensor] | None) -> Tensor:
    """Lengths that are in metres if there is a `pixel`, and otherwise in pixels already."""
    return lengths if pixel is None else lengths / pixel()


def one_pixel(pixel: Callable[[], Tensor] | None) -> Tensor:
    """The smallest pitch, in the units of those lengths."""
    return torch.ones((), device="cpu") if pixel is None else pixel().min()


def _exact(value: Any, name: str) -> Tensor:
    """`as_tensor`, except that Python's floats are not rounded and listed tensors keep a graph."""
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        like = max((t for t in value if isinstance(t, Tensor)), key=lambda t: not t.is_cpu)
        items = [_exact(item, name) for item in value]
        if is_apple(like.device):  # which has no double precision
            items = [item.float() for item in items]
        return torch.stack([item.to(like.device) for item in items])
    tensor = as_tensor(value, name)
    if isinstance(value, float | list | tuple) and tensor.is_floating_point():
        return torch.as_tensor(value, dtype=torch.float64, device=_with_doubles(tensor.device))
    return tensor


def _with_doubles(device: torch.device) -> torch.device:
    return torch.device("cpu") if is_apple(device) else device
