"""Redoing steps in the backward pass with the very tensors and settings that they first had.

PyTorch notices an in-place edit only of a tensor that a graph has saved. Steps that are redone
save nothing, and read whatever the operator, the prior and the solver hold by then.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import is_dataclass
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchpr.problem.problem import Problem
from torchpr.solvers.loop.method import Method

_REGISTRIES = ("_parameters", "_buffers", "_modules")
_BOOKKEEPING = {*vars(nn.Module()), "_original"}  # a stand-in's original holds another operator
_PLAIN = (type, ModuleType, str, int, float, type(None))
_LONGEST = 10_000  # entries; a longer list or dict is a data set or a log, and is not searched


class _Watched(NamedTuple):
    name: str
    tensor: Tensor
    version: int
    look_up: Callable[[], Any] | None  # what its name holds now, if that cannot be put back

    def has_changed(self) -> bool:
        replaced = self.look_up is not None and self.look_up() is not self.tensor
        return replaced or self.tensor._version != self.version


class Replay:
    """A record of all that a method's steps can read.

    A module's attribute that has been replaced since is put back while steps are redone. A tensor
    that has been overwritten is lost, so that is an error. Tensors that the steps change
    themselves, such as the vectors of a spectral norm, are exempt.
    """

    def __init__(self, method: Method, problem: Problem) -> None:
        self._watched: list[_Watched] = []
        self._attributes: list[tuple[dict[str, Any], dict[str, Any]]] = []
        self._taken: set[range] = set()
        self._seen: dict[int, Any] = {}
        self._search(method, "")
        self._search(problem, "problem")

    def steps(self, indices: range) -> AbstractContextManager[None]:
        """The context in which to take these steps, for the first time or again."""
        is_new = indices not in self._taken
        self._taken.add(indices)
        return self._first_time() if is_new else self._again()

    @contextmanager
    def _first_time(self) -> Iterator[None]:
        self._require_unchanged()
        yield
        self._watched = [each for each in self._watched if not each.has_changed()]

    @contextmanager
    def _again(self) -> Iterator[None]:
        self._require_unchanged()
        newer = [
            (now, key, now[key], value)
            for now, then in self._attributes
            for key, value in then.items()
            if now.get(key, value) is not value
        ]
        try:
            for attributes, key, _, old in newer:
                attributes[key] = old
            yield
        finally:
            for attributes, key, new, _ in newer:
                attributes[key] = new

    def _require_unchanged(self) -> None:
        for each in self._watched:
            if each.has_changed():
                how = "replaced" if each.tensor._version == each.version else "changed in place"
                raise RuntimeError(
                    "To save memory, the backward pass redoes steps, and "
                    f"{each.name.lstrip('.')} was {how} meanwhile. Call backward before you "
                    "change it or take the optimizer's step, or give each call its own copy."
                )

    def _search(self, value: Any, name: str, look_up: Callable[[], Any] | None = None) -> None:
        if isinstance(value, Tensor):
            if not value.is_inference():
                self._watched.append(_Watched(name, value, value._version, look_up))
        elif not isinstance(value, _PLAIN) and id(value) not in self._seen:
            self._seen[id(value)] = value
            if isinstance(value, nn.Module):
                self._search_module(value, name)
            elif inspect.isfunction(value):
                self._search_function(value, name)
            elif len(contents := _contents(value)) <= _LONGEST:
                for key in contents:
                    self._search(contents[key], f"{name}.{key}")

    def _search_module(self, module: nn.Module, name: str) -> None:
        own = vars(module)
        only_written = module.training and getattr(module, "track_running_stats", False)
        for attributes in (*(own[key] for key in _REGISTRIES), own):
            self._attributes.append((attributes, dict(attributes.items())))
            if only_written and attributes is module._buffers:  # a batch norm's statistics
                continue
            for key, value in attributes.items():
                if key not in _BOOKKEEPING:
                    self._search(value, f"{name}.{key}")

    def _search_function(self, function: Any, name: str) -> None:
        """The variables that a function, such as a prior, takes from around it."""

        def look_up(key: str) -> Any:
            return _variables(function).get(key)

        for key, value in _variables(function).items():
            self._search(value, f"{name}'s {key}", partial(look_up, key))
        self._search((function.__defaults__, function.__kwdefaults__), f"{name}'s defaults")


def _variables(function: Any) -> dict[str, Any]:
    code, scope = function.__code__, function.__globals__
    ours = scope.get("__name__", "").partition(".")[0] in ("torch", "torchpr")  # no global tensors
    variables = {} if ours else {key: scope[key] for key in code.co_names if key in scope}
    for key, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            variables[key] = cell.cell_contents
    return variables


def _contents(value: Any) -> dict[Any, Any]:
    if isinstance(value, dict):
        return value
    if isinstance(value, list | tuple):
        return dict(enumerate(value[: _LONGEST + 1]))
    if isinstance(value, partial):
        return {"func": value.func, "args": value.args, **value.keywords}
    if inspect.ismethod(value):
        return {"self": value.__self__}
    return getattr(value, "__dict__", {}) if callable(value) or is_dataclass(value) else {}
