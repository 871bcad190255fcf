"""Which tensors of a method's state belong to the items, and which they share."""

import functools
import inspect
import re
from typing import Annotated, Any, ForwardRef, TypeVar, get_args

from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

_T = TypeVar("_T")
_MARK = "the same for all items"

Shared = Annotated[_T, _MARK]
"""Marks a field of a state that is the same for all items, as in `basis: pr.Shared[Tensor]`.

`solve` drops finished items from a state's tensors along their first axis. It leaves a shared
field whole, even if that axis happens to be as long as the batch.
"""


def per_item(state: Any, items: int) -> list[bool]:
    """For each leaf of the state: whether it is a tensor that has one row for each item."""
    flags = []
    for node in tree_leaves(state, is_leaf=lambda node: bool(_shared_fields(node))):
        if shared := _shared_fields(node):
            for name, value in zip(node._fields, node, strict=True):
                flags += [each and name not in shared for each in per_item(value, items)]
        else:
            flags.append(isinstance(node, Tensor) and node.shape[:1] == (items,))
    return flags


def take_items(state: Any, keep: Tensor, items: int) -> Any:
    """The state of the items at positions `keep`, out of `items`."""
    leaves, layout = tree_flatten(state)
    pairs = zip(leaves, per_item(state, items), strict=True)
    return tree_unflatten([leaf[keep] if theirs else leaf for leaf, theirs in pairs], layout)


def _shared_fields(node: Any) -> set[str]:
    return _marked(type(node)) if isinstance(node, tuple) else set()


@functools.lru_cache(maxsize=64)
def _marked(kind: type) -> set[str]:
    hints = (inspect.get_annotations(base).items() for base in kind.__mro__)
    return {name for each in hints for name, hint in each if _is_shared(hint)}


def _is_shared(hint: Any) -> bool:
    if isinstance(hint, ForwardRef):  # text, under `from __future__ import annotations`
        return "Shared" in re.findall(r"\w+", hint.__forward_arg__)
    return _MARK in get_args(hint) or any(map(_is_shared, get_args(hint)))
