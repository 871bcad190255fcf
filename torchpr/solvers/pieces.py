"""Working on a large field a piece at a time, which is what makes a CPU fast at it.

A piece stays in cache between the passes over it, and its memory is reused. A whole field of
many megabytes would come fresh from the system for every pass, at a page fault for each 4 kB.
"""

import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchpr.operators.base import Block, Operator
from torchpr.tensors import readable

_PIECE_BYTES = 2**22
_HEAP_BYTES = 2**25 - 2**16  # just under the largest block that glibc will keep


def worthwhile(op: Operator, b: Tensor) -> bool:
    """Whether to split the field for `b`. A graph would keep all the pieces anyway."""
    large = b.is_cpu and 2 * b.element_size() * b.numel() > 2 * _PIECE_BYTES
    plain = not (op.batch_shape or torch.is_grad_enabled() or torch.compiler.is_compiling())
    return large and plain and readable(b)


def split(op: Operator, b: Tensor) -> Iterator[tuple[slice, Block]]:
    """Groups of items, each with the blocks of frames that make up the operator."""
    items, frames = b.shape[:2]
    item_bytes = 2 * b.element_size() * b[0].numel()
    group = max(1, _PIECE_BYTES // item_bytes)
    blocks = op._blocks(max(1, _PIECE_BYTES * frames // item_bytes))
    for first in range(0, items, group):
        for block in blocks:
            yield slice(first, first + group), block


def by_strips(pointwise: Callable[[Tensor, Tensor], Tensor], u: Tensor, b: Tensor) -> Tensor:
    """pointwise(u, b), written over u a strip at a time if even one frame is too large."""
    if u.element_size() * u.numel() <= _PIECE_BYTES or not u.is_contiguous():
        return pointwise(u, b)
    size = _PIECE_BYTES // (4 * u.element_size())
    for u_strip, b_strip in zip(u.view(-1).split(size), b.flatten().split(size), strict=True):
        u_strip.copy_(pointwise(u_strip, b_strip))
    return u


def keep_heap_warm(b: Tensor) -> None:
    """Allocate and free one large block, untouched, the first time that b is not small.

    glibc hands freed memory back to the system until it has seen a block of that size go by,
    so without this the temporaries of every step would be faulted in anew.
    """
    if b.is_cpu and not torch.compiler.is_compiling() and b.numel() > 2**14:
        _allocate_once()


@functools.cache
def _allocate_once() -> None:
    bytes(_HEAP_BYTES)
