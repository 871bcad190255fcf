"""A linear physics from deepinv as an operator. deepinv itself is never imported."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpr.operators.base import Operator
from torchpr.operators.verification import dot_test
from torchpr.parts.optics import phasor
from torchpr.tensors import as_shape, complex_dtype, real_dtype, scramble

Map = Callable[[Tensor], Tensor]


class DeepinvPhysics(Operator):
    """Ax = `physics.A(x)` and Aᴴu = `physics.A_adjoint(u)`, for a deepinv `LinearPhysics`.

    Of a `PhaseRetrieval` physics, the linear part `B` is taken. A physics that handles only real
    images is applied to the real and imaginary parts in turn. Its noise model is not used.

    Args:
        physics: The deepinv physics. It becomes a submodule, so it follows `.to()`.
        signal_shape: The shape of one image as deepinv takes it: (channels, rows, columns).
    """

    def __init__(self, physics: Any, signal_shape: Sequence[int]) -> None:
        physics = getattr(physics, "B", physics)
        if not (hasattr(physics, "A") and hasattr(physics, "A_adjoint")):
            raise TypeError(
                f"physics must be a deepinv LinearPhysics, not {type(physics).__name__}"
            )
        shape = as_shape(signal_shape, "signal_shape")
        super().__init__(shape, shape)
        self.physics = physics
        own = self._own_tensor()
        precision = torch.get_default_dtype() if own is None else real_dtype(own.dtype)
        probe = phasor(scramble((1, *shape), precision, self._device()))
        with torch.no_grad():
            self._takes_complex = _is_complex_linear(physics.A, probe)
            try:
                sample = physics.A(probe if self._takes_complex else probe.real.contiguous())
                self._gives_complex = sample.is_complex()
                self.measurement_shape = as_shape(sample.shape[1:], "the shape of a measurement")
            except (RuntimeError, ValueError, IndexError, TypeError) as error:
                raise ValueError(
                    f"{type(physics).__name__} does not turn a signal of shape {tuple(shape)} into "
                    f"one tensor. signal_shape is (channels, rows, columns). It said: {error}"
                ) from error
        if (mismatch := dot_test(self)) > 1e-2:
            raise ValueError(
                f"A_adjoint of this {type(physics).__name__} is not the adjoint of its A (the dot "
                f"test gives {mismatch:.2g}). Choose its exact adjoint, if it has such an option."
            )

    def _apply(self, fn: Map, recurse: bool = True) -> Any:
        """Many physics also keep a `dtype` and a `device` of their own, and cast to them."""
        for part in self.physics.modules() if isinstance(self.physics, nn.Module) else ():
            dtype, device = vars(part).get("dtype"), vars(part).get("device")
            if isinstance(dtype, torch.dtype) and (dtype.is_floating_point or dtype.is_complex):
                target = fn(torch.empty(0, dtype=dtype.to_real())).dtype
                vars(part)["dtype"] = (complex_dtype if dtype.is_complex else real_dtype)(target)
            if isinstance(device, str | torch.device):
                vars(part)["device"] = fn(torch.empty(0, device=device)).device
        return super()._apply(fn, recurse)

    def field(self, x: Tensor) -> Tensor:
        forward = _batched(self.physics.A, len(self.signal_shape))
        return forward(x) if self._takes_complex else forward(x.real) + 1j * forward(x.imag)

    def adjoint(self, u: Tensor) -> Tensor:
        back = _batched(self.physics.A_adjoint, len(self.measurement_shape))
        if self._takes_complex:
            return back(u)
        if self._gives_complex:  # on real images, the physics' adjoint is Re Aᴴ
            return torch.complex(back(u).real, back(-1j * u).real)
        return torch.complex(back(u.real), back(u.imag))


def _batched(function: Map, ndim: int) -> Map:
    """Give any batch axes to a function that takes exactly one."""

    def call(t: Tensor) -> Tensor:
        result = function(t.reshape(-1, *t.shape[-ndim:]).contiguous())
        return result.reshape(*t.shape[:-ndim], *result.shape[1:])

    return call


def _is_complex_linear(function: Map, probe: Tensor) -> bool:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about discarded imaginary parts, which we test for
            straight, turned = function(probe), function(1j * probe)
        return bool((turned - 1j * straight).norm() <= 1e-3 * straight.norm())
    except (RuntimeError, ValueError, IndexError, TypeError):
        return False
