"""What the loop needs of a method. `Solver` provides all of it, and describes each member."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

from torch import Tensor, nn

from torchpr.problem.problem import Problem


class Escape(NamedTuple):
    """One way to move stalled items somewhere else.

    Any tuple of these fields will do.
    """

    path: Callable[[Problem, Tensor], Iterable[Any]]  # from x, a state after each step
    steps: int  # that the path takes
    limit: Tensor | float = float("inf")  # it is worth trying on items that stalled below this
    optional: bool = False  # if it suits no item, go on to the next; otherwise the search ends


class Method(Protocol):
    steps: int
    gradient: Any
    check: bool
    memoryless: bool
    couples_items: bool

    def begin(self, problem: Problem, x: Tensor) -> Any: ...

    def step(self, problem: Problem, state: Any, index: int) -> Any: ...

    def estimate(self, problem: Problem, state: Any) -> Tensor: ...

    def known_residuals(self, problem: Problem, state: Any) -> tuple[Tensor, Tensor] | None: ...

    def adapt(self, problem: Problem, state: Any, moved: Tensor, rate: Tensor) -> Any: ...

    def may_stop(self, problem: Problem, state: Any, tol: float) -> Tensor | bool: ...

    def escapes(self, problem: Problem) -> Iterable[Escape] | None: ...

    def second_start(self, problem: Problem, x: Tensor) -> Tensor | None: ...

    def parameters(self, recurse: bool = True) -> Iterator[nn.Parameter]: ...


def first_state(method: Method, problem: Problem, x: Tensor) -> Any:
    """The method's state at the start x."""
    return _checked(method.begin(problem, x), method, "begin")


def advance(method: Method, problem: Problem, state: Any, index: int) -> Any:
    """Take step number `index`. Past its last layer, a method that has no more repeats that one."""
    if index >= method.steps > 0:
        try:
            return _checked(method.step(problem, state, index), method, "step")
        except IndexError:
            index = method.steps - 1
    state = _checked(method.step(problem, state, index), method, "step")
    problem.warn_if_noise_is_ignored(method)
    return state


def _checked(state: Any, method: Method, hook: str) -> Any:
    if not hasattr(state, "x"):
        raise TypeError(
            f"{type(method).__name__}.{hook} returned {type(state).__name__}. Return "
            "pr.State(new_x, old_x), or a NamedTuple of your own with a field x."
        )
    return state
