"""Working on a large field a piece at a time, which is what makes a CPU fast at it.

A piece stays in cache between the passes over it, and its memory is reused. A whole field of
many megabytes would come fresh from the system for every pass, at a page fault for each 4 kB.
"""

import ctypes
import functools
import math
import sys
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchpr.operators.base import Block, Operator
from torchpr.tensors import readable

_PIECE_BYTES = 2**22
_HEAP_BYTES = 2**25 - 2**16  # just under the largest block that glibc will keep


def plan(op: Operator, b: Tensor) -> list[Block]:
    """The operator in blocks of frames that fit in cache; none if pieces would not pay."""
    item_bytes = 2 * b.element_size() * b[0].numel()
    if not b.is_cpu or torch.compiler.is_compiling() or 8 * len(b) * item_bytes < _PIECE_BYTES:
        return []
    _keep_heap_warm()
    if op.batch_shape or not all(map(readable, [b, *op.parameters(), *op.buffers()])):
        return []
    with torch.no_grad():
        return op._blocks(_even_share(b.shape[1], item_bytes // b.shape[1]))


def groups(b: Tensor) -> Iterator[slice]:
    """Items whose fields fit in cache together."""
    size = _even_share(len(b), 2 * b.element_size() * b[0].numel())
    return (slice(first, first + size) for first in range(0, len(b), size))


def strips(u: Tensor, *others: Tensor) -> Iterable[tuple[Tensor, ...]]:
    """Matching views of a field and of tensors like it: one, unless a frame outgrows the cache."""
    if u.element_size() * u.numel() <= _PIECE_BYTES:
        return [(u, *others)]
    size = _PIECE_BYTES // (4 * u.element_size())
    return zip(*(t.flatten(1).split(size, dim=1) for t in (u, *others)), strict=True)


def trim_heap(b: Tensor) -> None:
    """Hand freed pages back to the system, where glibc would hoard them.

    The small nodes of a graph settle in the gaps that fields leave, so the next fields do not fit
    there, and a checkpointed run would grow as if it kept them.
    """
    if sys.platform != "linux" or torch.compiler.is_compiling() or not b.is_cpu:
        return
    if b.numel() > 2**14 and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _even_share(count: int, each_bytes: int) -> int:
    """How many of `count` things go in a piece, for pieces of nearly equal size."""
    fitting = max(1, _PIECE_BYTES // each_bytes)
    return math.ceil(count / math.ceil(count / fitting))


@functools.cache
def _keep_heap_warm() -> None:
    """Allocate and free one large block, untouched.

    glibc hands freed memory back to the system until it has seen a block of that size go by,
    so without this the temporaries of every step would be faulted in anew.
    """
    bytes(_HEAP_BYTES)
