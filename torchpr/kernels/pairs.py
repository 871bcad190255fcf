"""Complex products that `torch.compile` can fuse.

Inductor generates no code for complex tensors, so while it traces these work on pairs of reals.
Otherwise each is the one line that its docstring gives. They are for the body of the sweep alone:
in a graph with a backward pass, Inductor has given wrong gradients through such views.
"""

from collections.abc import Sequence

import torch
from torch import Tensor


def is_fusing() -> bool:
    """Whether `torch.compile` is tracing, without `torch.export` or a transform of `torch.func`.

    Only then does the sweep become an operator, whose body is compiled apart and has no graph.
    """
    if not torch.compiler.is_compiling() or torch.compiler.is_exporting():
        return False
    return not torch._C._are_functorch_transforms_active()


def times(a: Tensor, z: Tensor) -> Tensor:
    """a·z, for a real or complex a."""
    if not is_fusing():
        return a * z
    if not a.is_complex():
        return _complex(*(a * part for part in _pairs(z).unbind(-1)))
    (ar, ai), (zr, zi) = _pairs(a).unbind(-1), _pairs(z).unbind(-1)
    return _complex(ar * zr - ai * zi, ar * zi + ai * zr)


def conj_times(a: Tensor, z: Tensor, shape: Sequence[int]) -> Tensor:
    """conj(a)·z, summed to `shape`."""
    if not is_fusing():  # under a dispatch mode, an operator's body ignores the lazy conj()
        return (a.conj_physical() * z).sum_to_size(shape)
    return _complex(*(part.sum_to_size(shape) for part in parts_of_conj_times(a, z)))


def parts_of_conj_times(a: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """The real and the imaginary part of conj(a)·z."""
    (ar, ai), (zr, zi) = _pairs(a).unbind(-1), _pairs(z).unbind(-1)
    return ar * zr + ai * zi, ar * zi - ai * zr


def real_dot(a: Tensor, z: Tensor) -> Tensor:
    """Re(conj(a)·z), for each entry."""
    if torch.compiler.is_compiling() and not is_fusing():
        return (a.conj() * z).real
    re, im = (_pairs(a) * _pairs(z)).unbind(-1)
    return re + im


def mix(a: Tensor, u: Tensor, b: Tensor, v: Tensor) -> Tensor:
    """a·u + b·v, for real a and b."""
    if not is_fusing():
        return a * u + b * v
    (ur, ui), (vr, vi) = _pairs(u).unbind(-1), _pairs(v).unbind(-1)
    return _complex(a * ur + b * vr, a * ui + b * vi)


def _pairs(z: Tensor) -> Tensor:
    return torch.view_as_real(z.resolve_conj())


def _complex(re: Tensor, im: Tensor) -> Tensor:
    return torch.view_as_complex(torch.stack([re, im], -1))
