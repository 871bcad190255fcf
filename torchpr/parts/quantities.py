"""Checking and holding the physical values of a part or an instrument."""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpr.parts.coefficients import Coefficients
from torchpr.tensors import as_choice, as_tensor, complex_dtype, readable, real_dtype

Quantity = float | Sequence[Any] | Tensor

_LONGEST_WAVELENGTH = 0.1  # metres; beyond it, the number was surely meant in µm or nm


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
        floats = [real_dtype(t.dtype) for t in tensors if t.is_floating_point() or t.is_complex()]
        highest = max(floats, key=lambda kind: kind.itemsize, default=torch.get_default_dtype())
        self.dtype = real_dtype(dtype or highest)
        self.device = next((t.device for t in tensors if t.device.type != "cpu"), None)

    def real(self, name: str, *shapes: tuple[int, ...], positive: bool = False) -> Coefficients:
        """A real quantity with one of `shapes`, in which −1 is any size; by default, a number."""
        tensor = self._tensor(name, shapes or ((),))
        if tensor.is_complex():
            raise ValueError(f"{name} must be real")
        if positive and readable(tensor) and not (tensor > 0).all():
            raise ValueError(f"{name} must be positive, not {tensor.min().item():g}")
        return Coefficients(tensor.to(self.dtype).to(self.device), name in self.learn, name=name)

    def complex(self, name: str, *shapes: tuple[int, ...]) -> Coefficients:
        """A complex array with one of `shapes`."""
        tensor = self._tensor(name, shapes).to(complex_dtype(self.dtype))
        return Coefficients(tensor.to(self.device), name in self.learn, name=name)

    def wavelength(self) -> Coefficients:
        """The wavelength, which is also where lengths in the wrong unit are noticed."""
        wavelength = self.real("wavelength", positive=True)
        if readable(wavelength()) and wavelength() > _LONGEST_WAVELENGTH:
            raise ValueError(
                f"wavelength is {wavelength().item():g} m. All lengths are in metres: "
                "532 nm is 532e-9."
            )
        return wavelength

    def _tensor(self, name: str, shapes: Sequence[tuple[int, ...]]) -> Tensor:
        tensor = _exact(self.values[name], name)
        for shape in shapes:
            sizes = zip(shape, tensor.shape, strict=False)
            if len(shape) == tensor.ndim and all(n == m or n < 0 < m for n, m in sizes):
                return tensor
        wanted = (f"of shape {s}".replace("-1", "n") if s else "a number" for s in shapes)
        raise ValueError(
            f"{name} must be {' or '.join(wanted)}, not of shape {tuple(tensor.shape)}"
        )


def _exact(value: Any, name: str) -> Tensor:
    """`as_tensor`, except that Python's floats are not rounded and listed tensors keep a graph."""
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        like = next(item for item in value if isinstance(item, Tensor))
        items = [_exact(item, name) for item in value]
        if like.device.type == "mps":  # which has no double precision
            items = [item.float() for item in items]
        return torch.stack([item.to(like.device) for item in items])
    tensor = as_tensor(value, name)
    if isinstance(value, float | list | tuple) and tensor.is_floating_point():
        return torch.as_tensor(value, dtype=torch.float64, device=_with_doubles(tensor.device))
    return tensor


def _with_doubles(device: torch.device) -> torch.device:
    return torch.device("cpu") if device.type == "mps" else device
