"""The adjoint of a user's function from autograd, and the checks that make that sound."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchpr.kernels.eager import is_eager
from torchpr.tensors import scramble

Map = Callable[[Tensor], Tensor]

DECLARE = (
    "If the physics is nonlinear, say so: linear = False in the class of an operator, or "
    "parts.Function(f, linear=False) in a chain."
)

_TOLERANCE = 1e-3  # far above rounding in single precision, and far below any real nonlinearity
_DENSITIES = (0.5, 0.1, 0.01)  # of the lit pixels of a probe; in a sparse one, few entries overlap
_ROUNDING = 1e-5  # of the largest output: as far below 0 as a blur by FFT can come


class Transposed:
    """u ↦ Lᴴu for a linear function L, as its vector-Jacobian product.

    L runs once, on zeros, and its graph then serves each call with the same batch. So the object
    must not outlive a change to the tensors of L.
    """

    def __init__(self, function: Map, source: tuple[int, ...], target_ndim: int) -> None:
        self.function, self.source, self.target_ndim = function, source, target_ndim
        self._recorded: tuple[Tensor, Tensor] | None = None

    def __call__(self, u: Tensor) -> Tensor:
        if torch.compiler.is_exporting():  # which would store the backward pass as a constant
            raise ValueError(
                "torch.export cannot record an adjoint that comes from autograd. Write adjoint, "
                "or build the operator and its detector from torchpr.parts."
            )
        shape = (*u.shape[: u.ndim - self.target_ndim], *self.source)
        if not has_autograd():
            output, pull = torch.func.vjp(self.function, u.new_zeros(shape))[:2]
            return pull(_like(u, output))[0]
        x, output = self._recorded or self._record(u, shape)
        if (x.shape, x.dtype) != (shape, u.dtype):
            x, output = self._record(u, shape)
        graph = torch.is_grad_enabled()
        return torch.autograd.grad(output, x, _like(u, output), True, graph)[0]

    def _record(self, u: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        with own_graph():
            x = u.new_zeros(shape).requires_grad_()
            self._recorded = x, require_graph(self.function(x.clone()))
        return self._recorded


@contextmanager
def own_graph() -> Iterator[None]:
    """Record a graph that is no part of a checkpoint that happens to be running."""
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, _same):
        yield


def require_graph(output: Tensor) -> Tensor:
    if not output.requires_grad:
        raise ValueError(
            "Autograd cannot follow this function, so it cannot give its adjoint. Use PyTorch "
            "operations, without NumPy, detach or no_grad; or, if it is linear, write the adjoint."
        )
    return output


def probe(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """A fixed signal that looks random, of the type and on the device of `like`."""
    values = scramble((2, *shape), like.real.dtype, like.device) + 0.5
    return torch.polar(values[0], 2 * math.pi * values[1]) if like.is_complex() else values[0]


@torch.no_grad()
def check_linear(function: Map, x: Tensor, name: str, *, linear: bool = True) -> Tensor:
    """Raise unless `function` treats the items of a batch apart, and is `linear` if it should be.

    Return its value.
    """
    factor = -1.2 + 1.6j if x.is_complex() else 3.0
    other = x.flatten().flip(0).view_as(x)
    try:
        alone = function(x[None])
        each = function(torch.stack([x, other, x + factor * other]))
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"{name} fails on a batch of shape {(3, *x.shape)}, of {x.dtype} on {x.device}. It "
            f"must work on the last axes, and keep any leading ones. PyTorch said: {error}"
        ) from error
    if not isinstance(each, Tensor) or each.is_complex() != x.is_complex():
        kind = "the complex field, not its intensity" if x.is_complex() else "real intensities"
        raise ValueError(f"{name} must return {kind}.")
    if len(alone) != 1:
        raise ValueError(
            f"{name} turns one item into {len(alone)}. Put any new axis after the batch's. If its "
            "tensors differ from item to item, say so: batch_shape= in Operator.__init__, or "
            "per_item=True in a part."
        )
    if each.shape != (3, *alone.shape[1:]) or differ(each[0], alone[0]):
        raise ValueError(
            f"{name} mixes the items of a batch. Count axes from the end, as in x.sum(-3), so "
            "that any leading axes stay as they are."
        )
    if not each.isfinite().all():
        raise ValueError(f"{name} gives NaN or infinity for a finite input. Check its tensors.")
    if linear and differ(each[2], each[0] + factor * each[1]):
        advice = f"Move abs and squares out of it: the operator squares the field itself. {DECLARE}"
        if not x.is_complex():
            advice = "Give an offset as detector_background, and saturation to a noise model."
        causes = "conj, .real, abs, exp" if x.is_complex() else "clamp, sqrt"
        raise ValueError(
            f"{name} is not linear: look for {causes} or an added constant in it. {advice}"
        )
    return each[0]


@torch.no_grad()
def check_non_negative(detect: Map, intensity: Tensor, name: str) -> None:
    """Raise if light in some pixels makes `detect` negative, as a negative entry does."""
    order = scramble(intensity.shape, intensity.dtype, intensity.device)
    lit = [order < share for share in _DENSITIES] + [order == order.max()]
    seen = detect(torch.stack(lit).to(intensity.dtype))
    if seen.min() < -_ROUNDING * seen.abs().max():
        raise ValueError(
            f"{name} has negative entries: it turns some light into less than none. A detector "
            "only adds intensities. Clamp its weights at 0, and take differences of frames later."
        )


def has_autograd() -> bool:
    """Not in a transform, inference mode or a custom operator, where only `torch.func` works."""
    key = torch._C.DispatchKey.AutogradFunctionality
    return is_eager() and not torch._C._dispatch_tls_is_dispatch_key_excluded(key)


def differ(a: Tensor, b: Tensor) -> bool:
    return bool((a - b).abs().max() > _TOLERANCE * torch.maximum(a.abs().max(), b.abs().max()))


def _like(u: Tensor, output: Tensor) -> Tensor:
    return u.to(output.dtype).expand_as(output)


def _same(t: Any) -> Any:
    return t
