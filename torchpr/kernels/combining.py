"""Sums of scaled signals, and inner products: what a step does between two sweeps.

Each is one pass over memory in the kernel. Small or real signals are left to PyTorch.
"""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.kernels.dispatch import is_bare, is_eager
from torchpr.kernels.library import call, library
from torchpr.tensors import add_scaled, inner

_LEAST = 2**14  # numbers, below which a call to the kernel costs more than it saves


class Term(NamedTuple):
    """factor · diagonal · signal."""

    factor: Any  # a number, or a tensor with one or with one for each item
    signal: Any  # (items, *shape)
    diagonal: Any = None  # real, and broadcasts against the signal


def combine(*terms: tuple[Any, ...], forget_last: bool = False) -> Tensor:
    """The sum of some `Term`s.

    With `forget_last`, the graph does not keep the last signal, and works it out from the sum
    when needed. Where its factor or its diagonal is 0, these then get no gradient.
    """
    full = [Term(*term) for term in terms]
    full = [Term(c * d, t) if d is not None and not d.ndim else Term(c, t, d) for c, t, d in full]
    flat = [value for term in full for value in term]
    if not _is_regular(full):
        return _plain_sum(full)
    if not torch.is_grad_enabled() or is_bare(*flat):
        return _sum(full)
    return _Combination.apply(forget_last, *flat)


def overlap(x: Tensor, y: Tensor) -> Tensor:
    """⟨x, y⟩ = Σ conj(x)·y for each item, with the signal's axes kept."""
    if x.shape == y.shape and _is_regular([Term(1, x), Term(1, y)]) and _is_native(x, y):
        return _pull([Term(1, x)], y, (True, False, False))[0]
    return (x.conj() * y).sum(tuple(range(1, x.ndim)), keepdim=True)


def dot(x: Tensor, y: Tensor) -> Tensor:
    """Re⟨x, y⟩ for each item."""
    if x.shape == y.shape and _is_regular([Term(1, x), Term(1, y)]) and _is_native(x, y):
        return _pull([Term(1, x)], y, (True, False, False))[0].real
    return inner(x, y, x.ndim - 1)


def energy(x: Tensor, diagonal: Tensor) -> Tensor:
    """Σ diagonal·|x|² for each item."""
    if not diagonal.ndim:
        return diagonal * dot(x, x)
    if not _is_regular([Term(1, x, diagonal)]):
        return inner(x, diagonal * x, x.ndim - 1)
    return _Energy.apply(x, diagonal) if torch.is_grad_enabled() else _energy(x, diagonal)


class _Combination(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, forget_last: bool, *flat: Any) -> Tensor:
        total = _sum(_terms(flat))
        kept, needs = list(flat), ctx.needs_input_grad[1:]
        ctx.recover = forget_last and (needs[-3] or needs[-1])
        for k in range(0, len(flat), 3):
            if (k == len(flat) - 3) if ctx.recover else not (needs[k] or needs[k + 2]):  # unneeded
                kept[k + 1] = None
        ctx.numbers = [None if isinstance(value, Tensor) else value for value in kept]
        tensors = [value if isinstance(value, Tensor) else None for value in kept]
        ctx.save_for_backward(*tensors, total if ctx.recover else None)
        return total

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        *tensors, total = ctx.saved_tensors
        terms = _terms([n if t is None else t for t, n in zip(tensors, ctx.numbers, strict=True)])
        if ctx.recover:
            factor, _, diagonal = terms[-1]
            shrink, undo = _reciprocal(factor), _reciprocal(diagonal)
            others = [(-c * shrink, t, _product(d, undo)) for c, t, d in terms[:-1]]
            terms[-1] = Term(factor, combine((shrink, total, undo), *others), diagonal)
        gradients = _pull(terms, grads[0], ctx.needs_input_grad[1:])
        for k, term in enumerate(terms):
            if (g := gradients[3 * k]) is not None:
                g = g if term.factor.is_complex() else g.real
                gradients[3 * k] = g.sum_to_size(term.factor.shape)
        return None, *gradients


class _Energy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, diagonal: Tensor) -> Tensor:
        ctx.save_for_backward(x, diagonal)
        return _energy(x, diagonal)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        x, diagonal = ctx.saved_tensors
        found = _pull([Term(2 * grads[0], x, diagonal)], x, (False, *ctx.needs_input_grad))
        return found[1], None if found[2] is None else found[2] / 2


def _energy(x: Tensor, diagonal: Tensor) -> Tensor:
    return _pull([Term(1, x, diagonal)], x, (True, False, False))[0].real.contiguous()


def _plain_sum(terms: Sequence[Term]) -> Tensor:
    total = None
    for factor, signal, diagonal in terms:
        signal = _product(diagonal, signal)
        if total is not None:
            total = add_scaled(total, factor, signal)
        else:
            total = factor * signal if isinstance(factor, Tensor) or factor != 1 else signal
    assert total is not None
    return total


def _sum(terms: Sequence[Term]) -> Tensor:
    if not _is_native(*(value for term in terms for value in term)):
        return _plain_sum(terms)
    total = terms[0].signal.new_empty(terms[0].signal.shape)
    _run(terms, total, None)
    return total


def _pull(terms: Sequence[Term], g: Tensor, needs: Sequence[bool]) -> list[Any]:
    """The transpose: what g gives to each term's factor (as ⟨d·t, g⟩), signal and diagonal."""
    found: list[Any] = []
    native = _is_native(g, *(value for term in terms for value in term))
    for k, need in enumerate(needs):
        (c, t, d), part = terms[k // 3], k % 3
        if not need:
            found.append(None)
        elif native:
            shape = ((len(g), *[1] * (g.ndim - 1)), g.shape, g.shape[1:])[part]
            found.append((d if part == 2 else g).new_empty(shape))
        elif part == 0:
            found.append((t.conj() * _product(d, g)).sum(tuple(range(1, g.ndim)), keepdim=True))
        elif part == 1:
            found.append((c.conj() if isinstance(c, Tensor) else c) * _product(d, g))
        else:
            found.append(((c * t).conj() * g).real.sum(0))
    if native:
        _run(terms, _dense(g), found)
    return found


def _run(terms: Sequence[Term], out: Tensor, results: Sequence[Tensor | None] | None) -> None:
    """Pack the `Combination` of combine.h, and call the kernel."""
    size, alive = out.numel() // len(out), []  # copies must outlive the call
    job: list[Any] = [len(out), size, len(terms), out.data_ptr(), results is not None]
    for k, (factor, signal, diagonal) in enumerate(terms):
        t, d = (None if value is None else _dense(value) for value in (signal, diagonal))
        c = _dense(factor) if isinstance(factor, Tensor) else None
        alive += [t, d, c]
        job += [_address(t), _address(d), _address(c)]
        if c is None:
            job += [0, 0, factor]
        else:
            job += [(c.numel() > 1) * c.element_size() // 4, c.is_complex(), 0]
        to_c, to_t, to_d = (None,) * 3 if results is None else results[3 * k : 3 * k + 3]
        job += [_address(to_t), _address(to_d), _address(to_c)]
    call("combine", struct.pack("5q" + "5qd3q" * len(terms), *job))


def _is_regular(terms: Sequence[Term]) -> bool:
    """Whether these are large complex signals of one shape, with factors and diagonals to match."""
    first = terms[0].signal
    if not is_eager() or first.numel() < _LEAST or first.dtype != torch.complex64:
        return False
    shape, device = first.shape, first.device
    per_item = (shape[0], *[1] * (len(shape) - 1))
    for c, t, d in terms:
        if t.shape != shape or t.dtype != first.dtype or t.device != device:
            return False
        if d is not None and (
            d.shape != shape[1:] or d.dtype != torch.float32 or d.device != device
        ):
            return False
        if isinstance(c, Tensor) and (
            c.shape not in (per_item, ())
            or c.dtype not in (torch.float32, t.dtype)
            or c.device != device
        ):
            return False
    return True


def _is_native(*values: Any) -> bool:
    tensors = [value for value in values if isinstance(value, Tensor)]
    return tensors[0].is_cpu and is_bare(*tensors) and library().code is not None


def _terms(flat: Sequence[Any]) -> list[Term]:
    return [Term(*flat[k : k + 3]) for k in range(0, len(flat), 3)]


def _product(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else a * b


def _reciprocal(t: Any) -> Any:
    if isinstance(t, Tensor):
        return torch.where(t != 0, t, torch.inf).reciprocal()
    return 1 / t if t else t


def _dense(t: Tensor) -> Tensor:
    return (t.resolve_conj().resolve_neg() if t.is_conj() or t.is_neg() else t).contiguous()


def _address(t: Tensor | None) -> int:
    return 0 if t is None else t.data_ptr()
