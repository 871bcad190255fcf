"""Sums of scaled signals, and inner products: what a step does between two sweeps.

Each is one pass over memory in the kernel. Small or real signals are left to PyTorch.

A term (c, t, d) stands for c·d·t. The signal t is (items, *shape). The factor c is a number, or a
tensor with one, or with one for each item. The diagonal d is real and the same for all items.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpr.kernels import native
from torchpr.kernels.eager import is_bare, is_eager
from torchpr.kernels.library import fresh, library
from torchpr.tensors import add_scaled, inner

_LEAST = 2**14  # numbers, below which a call to the kernel costs more than it saves
_TO_FACTOR = (True, False, False)

Term = tuple[Any, Any, Any]


def combine(*terms: tuple[Any, ...], forget_last: bool = False) -> Tensor:
    """The sum of terms (c, t) or (c, t, d).

    With `forget_last`, the graph does not keep the last signal, and works it out from the sum
    when needed. Where its factor or its diagonal is 0, these then get no gradient.
    """
    full = [_term(*term) for term in terms]
    if not _is_regular(full):
        return _long_real_sum(full) if _is_long_and_real(full) else _plain_sum(full)
    if torch.is_grad_enabled():
        return _Combination.apply(forget_last, *(value for term in full for value in term))
    return _sum(full)


def overlap(x: Tensor, y: Tensor) -> Tensor:
    """⟨x, y⟩ = Σ conj(x)·y for each item, with the signal's axes kept."""
    if _is_regular([(1, x, None), (1, y, None)]) and _is_native(x, y):
        return native.pull([(1 + 0j, x, None)], y, _TO_FACTOR)[0]
    return (x.conj() * y).sum(tuple(range(1, x.ndim)), keepdim=True)


def dot(x: Tensor, y: Tensor) -> Tensor:
    """Re⟨x, y⟩ for each item."""
    if _is_regular([(1, x, None), (1, y, None)]) and _is_native(x, y):
        return native.pull([(1, x, None)], y, _TO_FACTOR)[0]
    return inner(x, y, x.ndim - 1)


def energy(x: Tensor, diagonal: Tensor) -> Tensor:
    """Σ diagonal·|x|² for each item."""
    if not diagonal.ndim:
        return diagonal * dot(x, x)
    if not _is_regular([(1, x, diagonal)]):
        return inner(x, diagonal * x, x.ndim - 1)
    if torch.is_grad_enabled():
        return _Energy.apply(x, diagonal)
    return _pull([(1, x, diagonal)], x, _TO_FACTOR)[0]


def coverage(signals: Tensor) -> Tensor | None:
    """Σ|t|² over the first axis, if the kernel can give it."""
    if not (_is_regular([(1, signals, None)]) and _is_native(signals)):
        return None
    return native.pull([(1, signals, None)], signals, (False, False, True))[2]


class _Combination(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, forget_last: bool, *flat: Any) -> Tensor:
        total = _sum(_terms(flat))
        kept, needs = list(flat), ctx.needs_input_grad[1:]
        ctx.recover = forget_last and (needs[-3] or needs[-1])
        for k in range(0, len(flat), 3):
            if (k == len(flat) - 3) if ctx.recover else not (needs[k] or needs[k + 2]):
                kept[k + 1] = None
        ctx.numbers = [None if isinstance(value, Tensor) else value for value in kept]
        tensors = [value if isinstance(value, Tensor) else None for value in kept]
        ctx.save_for_backward(*tensors, total if ctx.recover else None)
        return total

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        *tensors, total = ctx.saved_tensors
        terms = _terms([n if t is None else t for t, n in zip(tensors, ctx.numbers, strict=True)])
        needs = ctx.needs_input_grad[1:]
        if not ctx.recover:
            return None, *_pull(terms, grads[0], needs)
        c, _, d = terms[-1]
        last = combine((1, total), *((-c, t, d) for c, t, d in terms[:-1]))  # c·d·t
        # As a term by itself, that gives c times the gradient of c, and likewise for d.
        whole = (1 + 0j if _is_complex(c) else 1, last, None)
        wanted = (*needs[:-3], False, needs[-2], False, needs[-3], False, needs[-1])
        *found, to_c, _, to_d = _pull([*terms[:-1], (c, None, d), whole], grads[0], wanted)
        found[-3] = None if to_c is None else _over(to_c, c.conj())
        found[-1] = None if to_d is None else _over(to_d, d)
        return None, *found


class _Energy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, diagonal: Tensor) -> Tensor:
        ctx.save_for_backward(x, diagonal)
        return _pull([(1, x, diagonal)], x, _TO_FACTOR)[0]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        x, diagonal = ctx.saved_tensors
        found = _pull([(2 * grads[0], x, diagonal)], x, (False, *ctx.needs_input_grad))
        return found[1], None if found[2] is None else found[2] / 2


def _plain_sum(terms: Sequence[Term]) -> Tensor:
    total = None
    for c, t, d in terms:
        t = t if d is None else d * t
        if total is not None:
            total = add_scaled(total, c, t)
        else:
            total = c * t if isinstance(c, Tensor) or c != 1 else t
    assert total is not None
    return total


def _long_real_sum(terms: Sequence[Term]) -> Tensor:
    """With no temporaries, whose fresh pages would cost more than the sum."""
    total = fresh(terms[0][1], terms[0][1].shape).zero_()
    for c, t, d in terms:
        total = total.add_(t, alpha=c) if d is None else total.addcmul_(t, d, value=c)
    return total


def _is_long_and_real(terms: Sequence[Term]) -> bool:
    """Whether these are large real signals of one kind, with plain numbers for factors."""
    first = terms[0][1]
    if first.is_complex() or not _is_native(*sum(terms, ())) or first.numel() < _LEAST:
        return False
    return all(
        isinstance(c, int | float)
        and (t.shape, t.dtype) == (first.shape, first.dtype)
        and (d is None or (d.shape, d.dtype) == (first.shape[1:], first.dtype))
        for c, t, d in terms
    )


def _sum(terms: Sequence[Term]) -> Tensor:
    return native.combine(terms) if _is_native(*sum(terms, ())) else _plain_sum(terms)


def _pull(terms: Sequence[Term], g: Tensor, needs: Sequence[bool]) -> list[Any]:
    """The transpose: those of the gradients of each term's c, t and d that are needed, given g."""
    if _is_native(g, *sum(terms, ())):
        return native.pull(terms, g, needs)
    found: list[Any] = [None] * len(needs)
    for k, (c, t, d) in enumerate(terms):
        weighted = g if d is None else d * g
        if needs[3 * k]:
            to_c = (t.conj() * weighted).sum(tuple(range(1, g.ndim)), keepdim=True)
            found[3 * k] = to_c if _is_complex(c) else to_c.real
        if needs[3 * k + 1]:
            found[3 * k + 1] = (c.conj() if isinstance(c, Tensor) else c) * weighted
        if needs[3 * k + 2]:
            found[3 * k + 2] = ((c * t).conj() * g).real.sum(0)
    return found


def _is_regular(terms: Sequence[Term]) -> bool:
    """Whether these are large complex signals of one shape, with factors and diagonals to match."""
    first = terms[0][1]
    if not is_eager() or first.numel() < _LEAST:
        return False
    shape, device = first.shape, first.device
    per_item = (shape[0],) + (1,) * (len(shape) - 1)
    for c, t, d in terms:
        if (t.shape, t.dtype, t.device) != (shape, torch.complex64, device):
            return False
        if d is not None and (d.shape, d.dtype, d.device) != (shape[1:], torch.float32, device):
            return False
        if isinstance(c, Tensor) and not (
            c.shape in (per_item, ()) and c.dtype in (torch.float32, t.dtype) and c.device == device
        ):
            return False
    return True


def _is_native(*values: Any) -> bool:
    first = values[0] if isinstance(values[0], Tensor) else values[1]
    return first.is_cpu and is_bare(*values) and library().code is not None


def _term(c: Any, t: Tensor, d: Tensor | None = None) -> Term:
    return (c, t, d) if d is None or d.ndim else (c * d, t, None)


def _terms(flat: Sequence[Any]) -> list[Term]:
    return list(zip(flat[::3], flat[1::3], flat[2::3], strict=True))


def _is_complex(c: Any) -> bool:
    return c.is_complex() if isinstance(c, Tensor) else isinstance(c, complex)


def _over(top: Tensor, bottom: Tensor) -> Tensor:
    return top / torch.where(bottom != 0, bottom, torch.inf)
