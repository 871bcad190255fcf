"""Small tensor helpers that stay finite, in value and gradient, at zero."""

import math
from collections.abc import Callable, Sequence
from functools import wraps
from numbers import Integral
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

_P = ParamSpec("_P")
_R = TypeVar("_R")

_APPLE = "mps"
_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Return a tensor as it is, and copy an array or a list to `device`, in a type that it has."""
    if isinstance(value, Tensor):
        return value
    try:
        if hasattr(value, "__array_interface__") and hasattr(value, "astype"):
            # The copy undoes foreign byte order, negative strides and a read-only flag.
            value = value.astype(value.dtype.newbyteorder("="), order="C")
        if device is not None and is_apple(device):
            return sent(torch.as_tensor(value, device="cpu"), device)
        return torch.as_tensor(value, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, not {type(value).__name__} ({error})"
        ) from None


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Check that `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def as_shape(value: int | Sequence[int], name: str) -> torch.Size:
    """Turn a size or a sequence of sizes into a shape that has at least one axis."""
    sizes = list(value) if isinstance(value, Sequence) else [value]
    if not sizes:
        raise ValueError(f"{name} needs at least one axis")
    return torch.Size([as_count(size, f"each size in {name}") for size in sizes])


def as_choice(value: Any, name: str, choices: Sequence[Any]) -> Any:
    """Check that `value` is one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    """The complex type of at least single precision that goes with `dtype`."""
    return torch.complex128 if dtype in (torch.float64, torch.complex128) else torch.complex64


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """The real type of at least single precision that goes with `dtype`."""
    return torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32


def inner(x: Tensor, y: Tensor, ndim: int) -> Tensor:
    """Re⟨x, y⟩ over the last `ndim` axes, which stay with size 1."""
    if not x.is_complex() or torch.compiler.is_compiling():  # Inductor may reorder real views
        return (x.conj() * y).sum(tuple(range(-ndim, 0)), keepdim=True).real
    pairs = torch.view_as_real(x.resolve_conj()) * torch.view_as_real(y.resolve_conj())
    return pairs.sum(tuple(range(-ndim - 1, 0)), keepdim=True).squeeze(-1)


def matvec(matrix: Tensor, x: Tensor) -> Tensor:
    """matrix @ x for each x along the last axis. It is complex, so autocast leaves it alone."""
    if not (x.dtype == matrix.dtype and x.is_complex()):
        dtype = complex_dtype(torch.promote_types(x.dtype, matrix.dtype))
        matrix, x = matrix.to(dtype), x.to(dtype)
    if matrix.ndim == 2:
        return nn.functional.linear(x, matrix)
    return (x.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def full_precision(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Decorate a function whose real matrix products autocast must not round to half precision."""

    @wraps(function)
    def unrounded(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        for device in ("cpu", "cuda", "mps", "xpu", torch._C._get_privateuse1_backend_name()):
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return unrounded(*args, **kwargs)
        return function(*args, **kwargs)

    return unrounded


def mix(x: Tensor, y: Tensor, share: Tensor | float) -> Tensor:
    """x + share·(y − x) in one pass, for a real share."""
    return x.lerp(y, share.to(x.dtype)) if isinstance(share, Tensor) else x.lerp(y, share)


def add_scaled(x: Tensor, factor: Tensor | float, y: Tensor) -> Tensor:
    """x + factor·y in one pass, for a real factor."""
    if isinstance(factor, Tensor):
        return x.addcmul(factor.to(x.dtype), y)
    return x.add(y, alpha=factor)


def divide(top: Tensor | float, bottom: Tensor) -> Tensor:
    """top / bottom for a non-negative bottom, and 0 where the bottom is about to underflow."""
    usable = bottom > torch.finfo(bottom.dtype).tiny ** 0.5
    return top / torch.where(usable, bottom, torch.inf)


def magnitude(t: Tensor) -> Tensor:
    """|t| of a real tensor, with slope 1 at 0, so that a weight that is learned can leave 0."""
    return torch.where(t < 0, -t, t)


def blur(x: Tensor) -> Tensor:
    """The mean of each 3×3 neighbourhood in the last two axes, whose edges are repeated."""
    for axis in (-2, -1):
        size = x.shape[axis]
        wide = torch.cat([x.narrow(axis, 0, 1), x, x.narrow(axis, size - 1, 1)], axis)
        x = wide.narrow(axis, 0, size) + x + wide.narrow(axis, 2, size)
    return x / 9


def differences(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Forward differences along each axis, 0 at its far edge."""
    return torch.stack([x.diff(dim=axis, append=x.narrow(axis, -1, 1)) for axis in axes])


def divergence(field: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Minus the adjoint of `differences`, for a field that is 0 at the far edges."""
    parts = [part - part.roll(1, axis) for part, axis in zip(field, axes, strict=True)]
    return sum(parts[1:], parts[0])


def scramble(shape: Sequence[int], dtype: torch.dtype, device: torch.device | None) -> Tensor:
    """Fixed numbers in [0, 1) that look random: a hash of the index, so no generator is used."""
    bits = torch.arange(1, math.prod(shape) + 1, device=device)
    for factor in (0x2C1B3C6D, 0x297A2D39):
        bits.mul_(factor).bitwise_and_(0x7FFFFFFF)
        bits ^= bits >> 15
    return bits.bitwise_and_(0xFFFFFF).to(dtype).div_(2**24).reshape(tuple(shape))


def all_finite(t: Tensor) -> bool:
    """Whether t is free of NaN and infinity. Its sum tells in one pass, unless that overflows."""
    return bool(t.detach().sum().isfinite() or t.isfinite().all())


def joint_shape(*shapes: Sequence[int]) -> torch.Size:
    """`torch.broadcast_shapes`, whose first call would spend a second on importing SymPy."""
    joint = [1] * max(len(shape) for shape in shapes)
    for shape in shapes:
        for axis, size in enumerate(shape, len(joint) - len(shape)):
            if size != 1 and joint[axis] != 1 and size != joint[axis]:
                raise RuntimeError(f"The shapes {[tuple(s) for s in shapes]} do not broadcast.")
            joint[axis] = joint[axis] if size == 1 else size
    return torch.Size(joint)


def broadcasts_to(have: torch.Size, want: torch.Size) -> bool:
    """Whether a tensor of shape `have` can be expanded to `want`."""
    sizes = zip(have[::-1], want[::-1], strict=False)
    return len(have) <= len(want) and all(m in (1, n) for m, n in sizes)


def readable(t: Tensor) -> bool:
    """Whether Python can look at the values of `t`.

    It cannot under export, vmap or CUDA-graph capture, nor in a meta or a fake tensor.
    """
    if torch.compiler.is_compiling():
        return not (t.is_meta or torch.compiler.is_exporting())
    while torch._C._functorch.is_functorch_wrapped_tensor(t):
        if torch._C._functorch.is_batchedtensor(t):
            return False
        t = torch._C._functorch.get_unwrapped(t)
    if t.is_meta or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None:
        return False
    if t.is_cpu:
        return True
    capturing = getattr(torch.get_device_module(t.device), "is_current_stream_capturing", None)
    return capturing is None or not capturing()


def choose(flag: bool | Tensor, yes: Any, no: Any) -> Any:
    """`yes if flag else no`, without reading a flag that is a tensor."""
    return torch.where(flag, yes, no) if isinstance(flag, Tensor) else yes if flag else no


def is_apple(device: torch.device) -> bool:
    """Whether it is Apple's GPU, which has no double precision and few complex operations."""
    return device.type == _APPLE


def sent(t: Tensor, device: torch.device) -> Tensor:
    """t on a device, in a type that it has. The host need not wait for a copy to a GPU."""
    if is_apple(device):
        return t.to(_SINGLE.get(t.dtype, t.dtype)).to(device)
    return t.to(device, non_blocking=device.type != "cpu")


def gather(t: Tensor, index: Tensor) -> Tensor:
    """`Tensor.gather` along the last axis, which MPS has only for real numbers."""
    if t.is_complex() and is_apple(t.device):
        return torch.complex(gather(t.real, index), gather(t.imag, index))
    return t.gather(-1, index)


def scatter_sum(t: Tensor, index: Tensor, size: int) -> Tensor:
    """The adjoint of `gather` from an axis of this size."""
    if t.is_complex() and is_apple(t.device):
        return torch.complex(scatter_sum(t.real, index, size), scatter_sum(t.imag, index, size))
    return t.new_zeros(*t.shape[:-1], size).scatter_add(-1, index, t)


def for_linalg(t: Tensor) -> Tensor:
    """t on a device that has QR and eigensolvers: its own, or the CPU in place of MPS."""
    return t.cpu() if is_apple(t.device) else t


def at_least_one(t: Tensor, axes: int) -> Tensor:
    """t with an item of zeros along each of its first `axes` axes that is empty.

    The FFT refuses an empty batch. Working on one dark item and then dropping it gives a result
    of the right shape, type and graph.
    """
    for axis in range(axes):
        if t.shape[axis] == 0:
            t = torch.cat([t, t.new_zeros(*t.shape[:axis], 1, *t.shape[axis + 1 :])], axis)
    return t


def cut_to(t: Tensor, batch: torch.Size) -> Tensor:
    """Undo `at_least_one` for a result with these batch axes."""
    return t[tuple(slice(size) for size in batch)] if 0 in batch else t


class Module(nn.Module):
    """A module whose casts change only the precision, and whose state dict has a version.

    Left to itself, `.double()` skips a complex tensor, `.to(torch.float64)` drops its imaginary
    part and `.to(torch.complex128)` makes real tensors complex. Half precision is raised to
    single, because the FFT needs that.
    """

    _version = 1  # of the state dict, which PyTorch stores in its metadata

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, *args: Any, **kwargs: Any
    ) -> None:
        if local_metadata.get("version", 1) > self._version:
            raise ValueError("This state dict was saved by a newer torchpr. Upgrade to load it.")
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def convert(t: Tensor) -> Tensor:
            if not (t.is_floating_point() or t.is_complex()):
                return fn(t)
            target = fn(t.real.new_empty(0))
            if target.dtype != t.real.dtype:
                kind = complex_dtype if t.is_complex() else real_dtype
                return t.to(target.device, kind(target.dtype))
            if t.is_complex():
                return torch.view_as_complex(fn(torch.view_as_real(t.resolve_conj())))
            return fn(t)

        return super()._apply(convert, recurse)


def binned(block: Sequence[int], a: Tensor) -> Tensor:
    """The sums over blocks of the last axes."""
    for axis in range(-len(block), 0):
        if block[axis] > 1:
            first, *others = a.unflatten(axis, (-1, block[axis])).unbind(axis)
            a = sum(others, first)  # faster than a sum along a short axis
    return a


def repeated(block: Sequence[int], w: Tensor) -> Tensor:
    """The transpose of `binned`: each value fills a block."""
    for axis in range(-1, -len(block) - 1, -1):
        if block[axis] > 1:
            w = torch.stack([w] * block[axis], axis).flatten(axis - 1, axis)
    return w
