"""How an operator holds a complex tensor that may be learned."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchpr.functional import sgn
from torchpr.parts.step_limit import StepLimit
from torchpr.tensors import (
    Module,
    all_finite,
    as_choice,
    as_tensor,
    complex_dtype,
    magnitude,
    readable,
    real_dtype,
)

Learn = bool | Literal["phase", "amplitude"]


class Stored(Module):
    """A tensor of an instrument. Call it to get the tensor."""

    values: Tensor
    step_limit: StepLimit | None = None  # for a length that is learned

    def forward(self) -> Tensor:
        if self.step_limit is not None:
            self.step_limit.enforce(self.values)
        return self.values

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        if self.step_limit is not None:
            self.step_limit.enforce(self.values)
        super()._save_to_state_dict(*args, **kwargs)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        if self.step_limit is not None:
            self.step_limit.forget()
        super()._load_from_state_dict(*args, **kwargs)


class Coefficients(Stored):
    """A mask, a matrix or a probe. Call it to get the tensor.

    Complex values are stored as real pairs, which GradScaler and DistributedDataParallel accept.
    A tensor that has a graph keeps it, unless `learn` makes a parameter of its values.

    Args:
        tensor: The values, real or complex.
        learn: True learns them freely. "phase" learns an angle added to each, so magnitudes
            stay as they are. "amplitude" learns the magnitudes, so phases stay as they are.
        name: What to call the tensor in error messages.
    """

    exact: Tensor | None = None  # the Python numbers that `values` was rounded from

    def __init__(self, tensor: Tensor, learn: Learn = False, *, name: str = "the tensor") -> None:
        super().__init__()
        self.learn = as_choice(learn, "learn", (False, True, "phase", "amplitude"))
        tensor = as_tensor(tensor, name)
        self.paired = tensor.is_complex()
        tensor = tensor.to((complex_dtype if self.paired else real_dtype)(tensor.dtype))
        if learn or not tensor.requires_grad:
            tensor = tensor.detach().clone(memory_format=torch.contiguous_format)
            if not torch.compiler.is_compiling() and readable(tensor) and not all_finite(tensor):
                raise ValueError(f"NaN or infinity in {name}. Replace it, with 0 for no light.")

        if learn == "phase":
            self.phase = nn.Parameter(torch.zeros_like(tensor.real))
        elif learn == "amplitude":
            self.amplitude = nn.Parameter(tensor.abs())
            tensor = sgn(tensor)
        values = torch.view_as_real(tensor.resolve_conj()) if self.paired else tensor
        if learn is True:
            self.values = nn.Parameter(values)
        else:
            self.register_buffer("values", values)

    def forward(self) -> Tensor:
        values = _as_complex(self.values) if self.paired else super().forward()
        if self.learn == "phase":
            return values * torch.complex(self.phase.cos(), self.phase.sin())
        if self.learn == "amplitude":
            return values * magnitude(self.amplitude)
        return values

    def extra_repr(self) -> str:
        shape = self.values.shape[:-1] if self.paired else self.values.shape
        return f"{tuple(shape)}, learn={self.learn!r}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """In double precision, numbers that have not changed get their lost digits back."""
        was_single = self.values.dtype == torch.float32
        super()._apply(fn, recurse)
        if self.exact is not None and was_single and self.values.dtype == torch.float64:
            with torch.no_grad():
                exact = self.exact.to(self.values)
                self.values.copy_(torch.where(self.values == exact.float(), exact, self.values))
        return self


class Shared(Stored):
    """The user's own parameter, which other modules may hold too."""

    def __init__(self, parameter: nn.Parameter) -> None:
        super().__init__()
        self.values = parameter


def held(value: Any, learn: Learn, name: str) -> Callable[[], Tensor]:
    """What a part calls to get its tensor. A module or a function already is that."""
    if callable(value):
        if learn:
            raise ValueError(f"{name} is computed, so learn= cannot apply. Leave learn out.")
        return value
    if isinstance(value, nn.Parameter) and learn in (False, True):
        return Shared(value)
    return Coefficients(value, learn, name=name)


def _as_complex(pairs: Tensor) -> Tensor:
    """A view, unless channels-last or a shared flat buffer has put the pairs out of line."""
    shifted = not torch.compiler.is_compiling() and pairs.storage_offset() % 2
    if shifted or not pairs.is_contiguous():
        pairs = pairs.clone(memory_format=torch.contiguous_format)
    return torch.view_as_complex(pairs)
