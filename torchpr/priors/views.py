"""The square's eight symmetries. A network's errors differ among them, so their mean is better."""

from itertools import cycle
from typing import NamedTuple

from torch import Tensor, nn

from torchpr.solvers.methods.expectation_consistent import Posterior
from torchpr.tensors import as_count


class View(NamedTuple):
    flips: tuple[int, ...]
    transposed: bool

    def show(self, x: Tensor) -> Tensor:
        return x.flip(self.flips).mT if self.transposed else x.flip(self.flips)

    def undo(self, x: Tensor) -> Tensor:
        return (x.mT if self.transposed else x).flip(self.flips)


_VIEWS = (
    ((), False), ((-2, -1), True), ((-1,), True), ((-2,), False),
    ((-2, -1), False), ((), True), ((-2,), True), ((-1,), False),
)  # fmt: skip


def first_views(count: int) -> list[View]:
    """This many views, the most unlike first."""
    if as_count(count, "views") > len(_VIEWS):
        raise ValueError(f"an image has {len(_VIEWS)} flips and turns, so not views={count}")
    return [View(*view) for view in _VIEWS[:count]]


class Turning(nn.Module):
    """A denoiser that sees another view in each call, so that over many its quirks average out."""

    def __init__(self, denoiser: Posterior) -> None:
        super().__init__()
        self.denoiser, self.views = denoiser, cycle(first_views(len(_VIEWS)))

    def posterior(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        view = next(self.views)
        clean, share = self.denoiser.posterior(view.show(x), view.show(sigma.expand(x.shape)))
        return view.undo(clean), view.undo(share)
