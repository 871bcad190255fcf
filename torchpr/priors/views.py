"""The square's eight symmetries. A network's errors differ among them, so their mean is better."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchpr.tensors import as_count


class View(NamedTuple):
    flips: tuple[int, ...]
    transposed: bool

    def show(self, x: Tensor) -> Tensor:
        return x.flip(self.flips).mT if self.transposed else x.flip(self.flips)

    def undo(self, x: Tensor) -> Tensor:
        return (x.mT if self.transposed else x).flip(self.flips)

    def apply(
        self, posterior: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]], x: Tensor, sigma: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A denoiser's two results for x, which it is shown in this view."""
        clean, share = posterior(self.show(x), self.show(sigma.expand(x.shape)))
        return self.undo(clean), self.undo(share)


_VIEWS = (
    ((), False), ((-2, -1), True), ((-1,), True), ((-2,), False),
    ((-2, -1), False), ((), True), ((-2,), True), ((-1,), False),
)  # fmt: skip


def first_views(count: int) -> list[View]:
    """This many views, the most unlike first."""
    if as_count(count, "views") > len(_VIEWS):
        raise ValueError(f"an image has {len(_VIEWS)} flips and turns, so not views={count}")
    return [View(*view) for view in _VIEWS[:count]]


def view_for(index: int) -> View:
    """The views in turn, without end."""
    return View(*_VIEWS[index % len(_VIEWS)])
