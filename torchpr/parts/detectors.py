"""The parts that act after the square, on intensities: b = D|Ax|². No entry of D is negative."""

import itertools
import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchpr.parts.base import Incoming, Part, Value, leading
from torchpr.parts.coefficients import held
from torchpr.parts.maps import Binning, Linear, Opaque, Shape, with_axes
from torchpr.tensors import as_shape, full_precision, magnitude, readable

_FEW_TAPS = 121  # up to which a blur is summed directly, which keeps dark pixels exact


class Bin(Part):
    """Large pixels: each is the sum of a block of the field's.

    Args:
        size: Of a block: a number for every axis of the signal, or one for each of the last axes.

    Example:
        >>> pr.Chain(4, detector=pr.parts.Bin(2))(torch.tensor([1.0, 2, 3, 4]))
        tensor([ 5., 25.])
    """

    detects = True

    def __init__(self, size: int | Sequence[int]) -> None:
        super().__init__()
        as_shape(size, "size")
        self.size = size

    def maps(self, field: Incoming) -> Sequence[Linear]:
        block = tuple(self.size) if isinstance(self.size, Sequence) else (self.size,) * field.ndim
        sizes = list(zip(field.shape[-len(block) :], block, strict=False))
        if len(sizes) < len(block) or any(n % k for n, k in sizes):
            raise ValueError(
                f"Blocks of {block} do not fill frames of shape {field.shape}. End the chain with "
                "a Crop to a multiple of them."
            )
        target = field.shape[: -len(block)] + tuple(n // k for n, k in sizes)
        return [Binning(field.shape, target, block)]

    def extra_repr(self) -> str:
        return str(self.size)


class _Weighted(Part):
    """A detector with weights. Their sign is ignored, so no optimiser can make one negative."""

    detects = True

    def __init__(self, weights: Value, learn: bool, per_item: int) -> None:
        super().__init__()
        self.values, self.per_item = held(weights, learn, "the weights"), int(per_item)

    def weights(self) -> Tensor:
        """The weights as they act now."""
        return magnitude(self.values())

    def batch_shape(self) -> Shape:
        return leading(self.values(), self.per_item, 1)

    def check(self, field: Incoming) -> None:
        values = self.values()
        if values.is_complex():
            raise ValueError("Its weights are complex, but it adds intensities. Pass abs()**2.")
        if readable(values) and values.min() < 0:
            raise ValueError(
                f"It has negative entries, down to {values.min().item():.3g}. A detector only adds "
                "intensities. Clamp them at 0, and take differences of frames later."
            )
        if readable(values) and not values.any():
            raise ValueError("All of its weights are 0, so it records nothing. Make some positive.")


class Mix(_Weighted):
    """Sources that shine at once: frame j is Σₖ matrix[j, k] · intensity k.

    The sources lie along the field's first axis. They may be LEDs, or the lines of a spectrum.

    Args:
        matrix: (frames, sources), not negative. A spectrum, (sources,), sums that axis away.
        learn: Make the matrix a parameter. Read it with `weights()`, which is never negative.
        per_item: The first axis of `matrix` is the batch.

    Example:
        >>> sources = pr.parts.Multiply(torch.rand(25, 8, 8))
        >>> pr.Chain((8, 8), sources, detector=pr.parts.Mix(torch.rand(5, 25))).measurement_shape
        torch.Size([5, 8, 8])
    """

    def __init__(self, matrix: Value, *, learn: bool = False, per_item: int = False) -> None:
        super().__init__(matrix, learn, per_item)

    def maps(self, field: Incoming) -> Sequence[Linear]:
        matrix = self.weights()
        own = tuple(matrix.shape[self.per_item :])
        if len(own) > 2 or own[-1] != field.shape[0] or len(own) + len(field.shape) < 3:
            raise ValueError(
                f"matrix has shape {own}, but the field, {field.shape}, has {field.shape[0]} "
                f"sources on its first axis. Give (frames, {field.shape[0]})."
            )
        matrix, target = with_axes(matrix, len(own), 2), own[:-1] + field.shape[1:]
        there = partial(_mixed, matrix, field.shape, target)
        return [Opaque(field.shape, target, there, partial(_mixed, matrix.mT, target, field.shape))]


class Blur(_Weighted):
    """Convolves each frame with a kernel: a scintillator, vibration, or partial coherence.

    Args:
        kernel: Not negative, with an axis for each of the last axes that it blurs. Its centre is
            at half its shape, rounded down. It keeps the total light if it sums to 1.
        periodic: Light that leaves at one edge comes back at the other, as it does in the field.
            Otherwise it is lost.
        learn: Make the kernel a parameter. Read it with `weights()`, which is never negative.
        per_item: The first axis of `kernel` is the batch.

    Example:
        >>> pr.Chain(4, detector=pr.parts.Blur([0.25, 0.5, 0.25]))(torch.tensor([0.0, 2, 0, 0]))
        tensor([1., 2., 1., 0.])
    """

    def __init__(
        self, kernel: Value, *, periodic: bool = True, learn: bool = False, per_item: int = False
    ) -> None:
        super().__init__(kernel, learn, per_item)
        self.periodic = periodic

    def maps(self, field: Incoming) -> Sequence[Linear]:
        kernel = self.weights()
        own = tuple(kernel.shape[self.per_item :])
        sizes = list(zip(own, field.shape[-len(own) :], strict=False))
        if len(sizes) < len(own) or any(k > n for k, n in sizes):
            raise ValueError(f"A kernel of {own} is larger than frames of {field.shape}. Crop it.")
        kernel = with_axes(kernel, len(own), len(field.shape)) if self.per_item else kernel
        if self.periodic and math.prod(own) > _FEW_TAPS:
            return [_circular(kernel, field.shape, len(own))]
        blur = partial(_correlated, periodic=self.periodic)
        turned, centre = kernel.flip(tuple(range(-len(own), 0))), [k // 2 for k in own]
        opposite = [k - 1 - k // 2 for k in own]

        def there(a: Tensor) -> Tensor:  # a transform can leave a dark pixel just below 0
            blurred = blur(turned, opposite, a)
            return blurred if math.prod(own) <= _FEW_TAPS else _at_least_zero(blurred, a, len(own))

        return [Opaque(field.shape, field.shape, there, partial(blur, kernel, centre))]


@full_precision
def _mixed(matrix: Tensor, source: Shape, target: Shape, a: Tensor) -> Tensor:
    columns = a.reshape(*a.shape[: a.ndim - len(source)], matrix.shape[-1], -1)
    mixed = matrix.to(a.dtype) @ columns
    return mixed.reshape(*mixed.shape[:-2], *target)


def _circular(kernel: Tensor, shape: Shape, ndim: int) -> Linear:
    """A periodic blur by transforms of the frames' own size, with the kernel's made once."""
    axes, size = tuple(range(-ndim, 0)), shape[-ndim:]
    margins = [m for axis in axes[::-1] for m in (0, shape[axis] - kernel.shape[axis])]
    centre = [-(kernel.shape[axis] // 2) for axis in axes]
    spectrum = torch.fft.rfftn(
        torch.nn.functional.pad(kernel, margins).roll(centre, axes), dim=axes
    )

    def filtered(by: Tensor, a: Tensor) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(a, dim=axes) * by, size, axes)

    def there(a: Tensor) -> Tensor:
        return _at_least_zero(filtered(spectrum, a), a, ndim)

    return Opaque(shape, shape, there, partial(filtered, spectrum.conj()))


def _correlated(kernel: Tensor, centre: Sequence[int], a: Tensor, *, periodic: bool) -> Tensor:
    """Σₖ kernel[k] · a[i + k − centre]."""
    axes = tuple(range(-len(centre), 0))
    shape, taps = a.shape[axes[0] :], kernel.shape[axes[0] :]
    for axis in axes:
        before, after = centre[axis], taps[axis] - 1 - centre[axis]
        ends = [a.narrow(axis, shape[axis] - before, before), a.narrow(axis, 0, after)]
        ends = ends if periodic else [torch.zeros_like(end) for end in ends]
        a = torch.cat([ends[0], a, ends[1]], axis)

    def window(t: Tensor, corner: Sequence[int], size: Sequence[int]) -> Tensor:
        for axis in axes:
            t = t.narrow(axis, corner[axis], size[axis])
        return t

    if math.prod(taps) > _FEW_TAPS:
        size = a.shape[axes[0] :]
        spectrum = torch.fft.rfftn(a, dim=axes) * torch.fft.rfftn(kernel, size, axes).conj()
        return window(torch.fft.irfftn(spectrum, size, axes), [0] * len(axes), shape)
    total = a.new_zeros(())
    for tap in itertools.product(*map(range, taps)):
        total = torch.addcmul(total, window(kernel, tap, [1] * len(axes)), window(a, tap, shape))
    return total


def _at_least_zero(blurred: Tensor, a: Tensor, ndim: int) -> Tensor:
    """`blurred` without negative rounding, in the frames where `a` is an intensity."""
    is_light = a.detach().amin(tuple(range(-ndim, 0)), keepdim=True) >= 0
    return blurred - (blurred.clamp_max(0) * is_light).detach()
