"""What the optical models share: physical quantities, frequencies and free space."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.operators.coefficients import Coefficients
from torchpr.tensors import as_choice, as_shape, as_tensor, complex_dtype, readable, real_dtype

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


def frame_shape(shape: Sequence[int]) -> torch.Size:
    """Check that `shape` is (rows, columns)."""
    size = as_shape(shape, "shape")
    if len(size) != 2:
        raise ValueError(f"shape must be (rows, columns), not {shape}")
    return size


def per_axis(values: Sequence[float], like: Tensor) -> Tensor:
    """A few numbers as a tensor made on the device: a copy from the host would wait for it."""
    return torch.stack([like.new_full((), value) for value in values])


def frequencies(shape: Sequence[int], like: Tensor) -> tuple[Tensor, Tensor]:
    """Cycles per pixel in the FFT's order, as a column and a row that broadcast to `shape`."""
    fy, fx = (torch.fft.fftfreq(n, dtype=like.real.dtype, device=like.device) for n in shape)
    return fy[:, None], fx


def direction_sines(shape: Sequence[int], wavelength: Tensor, pixel: Tensor) -> Tensor:
    """sin²θ = λ²(fy² + fx²): the squared sine of each plane wave's angle to the axis."""
    fy, fx = frequencies(shape, wavelength)
    along_rows, along_columns = (wavelength / pixel).expand(2)
    return abs2(along_rows * fy) + abs2(along_columns * fx)


def transfer_function(sines: Tensor, waves: Tensor, *, fresnel: bool) -> Tensor:
    """What each plane wave gains over `waves` wavelengths: exp(2πi·waves·(cos θ − 1)).

    The −1 leaves out the phase of the axial wave, which no camera sees and which would use up all
    of single precision. Evanescent waves are dropped. `fresnel` takes cos θ = 1 − sin²θ/2.
    """
    if fresnel:
        return phasor(-waves * sines / 2)
    return phasor(-waves * sines / (1 + sqrt(1 - sines))) * (sines < 1)


def translation(shape: Sequence[int], offsets: Tensor) -> Tensor:
    """The factors of a spectrum that move its image by each of `offsets`, (frames, 2) in pixels."""
    fy, fx = frequencies(shape, offsets)
    return phasor(-offsets[:, 0, None, None] * fy) * phasor(-offsets[:, 1, None, None] * fx)


def phasor(turns: Tensor) -> Tensor:
    """exp(2πi · turns)."""
    angle = 2 * math.pi * turns
    return torch.complex(angle.cos(), angle.sin())
