"""Telling ordinary tensors and eager code from what PyTorch traces or transforms."""

from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torchpr.kernels.pairs import is_fusing

_ORDINARY = (Tensor, torch.nn.Parameter)


def is_bare(*values: Any, graph: bool = False) -> bool:
    """Whether the tensors among these are plain memory, whose use nothing records or transforms.

    With `graph`, autograd may record it.
    """
    if not is_eager():
        return False
    recording = not graph and torch.is_grad_enabled()
    for t in values:
        if isinstance(t, Tensor) and (
            type(t) not in _ORDINARY
            or (recording and t.requires_grad)
            or not torch._C._has_storage(t)
        ):
            return False
    return True


def is_batched(*grads: Tensor) -> bool:
    """Whether autograd is taking several backward passes at once, as for `is_grads_batched`."""
    return any(map(_functorch.is_legacy_batchedtensor, grads))


def is_eager() -> bool:
    """Whether nothing but plain autograd is tracing or transforming the code that runs now."""
    if torch.compiler.is_compiling() or is_in_torch_dispatch_mode() or torch.jit.is_tracing():
        return False
    return forward_ad._current_level < 0 and not torch._C._are_functorch_transforms_active()


def operator_works() -> bool:
    """A custom operator has no forward mode, and of torch.func's transforms only vmap."""
    if torch.compiler.is_exporting() or torch.jit.is_tracing() or forward_ad._current_level >= 0:
        return False  # an exported program must also load without torchpr
    if torch.compiler.is_compiling():
        return is_fusing()
    transforms = _functorch.get_interpreter_stack() or ()
    return all(each.key() == _functorch.TransformType.Vmap for each in transforms)
