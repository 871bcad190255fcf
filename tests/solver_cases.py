"""Every solver with an instrument that it takes, for the contract that they all keep."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from cases import SOLVERS, coded, error, randn, signals
from optics_cases import far_field, point_spread

import torchpr as pr


def masks(dtype, learn=False):
    return coded((6, 5), 12, dtype, learn=learn)


def scanner(dtype, learn=False):
    return far_field(dtype, learn="gains" if learn else ())


def telescope(dtype, learn=False):
    return point_spread(dtype, samples=16, learn="gains" if learn else ())


def pupils(op, items, dtype):
    coefficients = 0.03 * randn(items, 10, dtype=torch.float64)
    return op.pupil(coefficients.to(op.aperture())).detach().to(dtype)


def outer_bound(dtype, learn=False):
    return pr.OversampledFourier(torch.ones(10, 10), (24, 24), dtype=dtype.to_real())


def grains(op, items, dtype):
    """Rough triangles, well within the bound."""
    shape = torch.nn.functional.pad(torch.ones(6, 6).tril(), [2] * 4)
    return shape * (1 + 0.2 * signals(op, items, dtype=dtype))


def _objects(op, items, dtype):
    return signals(op, items, dtype=dtype)


class Case(NamedTuple):
    solver: Callable
    operator: Callable = masks
    signals: Callable = _objects
    error: Callable = error
    # Where one of these is false, the suite checks that the solver refuses.
    batches: bool = True
    gradients: bool = True
    priors: bool = True

    def pose(self, dtype=torch.complex128, learn=False):
        """An operator, as many signals as the solver takes at once, and their intensities."""
        op = self.operator(dtype, learn)
        x = self.signals(op, 3, dtype)
        x = x if self.batches else x[0]
        return op, x, op(x).detach()


def _where_lit(light):
    return lambda op, found, x: error(op, found * light(op), x * light(op))


CASES = {name: Case(solver) for name, solver in SOLVERS.items()} | {
    "minibatch_pie": Case(
        pr.MinibatchPIE,
        scanner,
        error=_where_lit(lambda op: op.gram().diagonal.real),
        batches=False,
        gradients=False,
    ),
    "zernike_fit": Case(
        lambda op, *steps, **options: pr.ZernikeFit(op, *steps, order=3, **options),
        telescope,
        pupils,
        _where_lit(lambda op: op.aperture()),
        priors=False,
    ),
    "shrinkwrap": Case(
        lambda op, *steps, **options: pr.Shrinkwrap(op, *steps, starts=4, **options),
        outer_bound,
        grains,
        lambda op, found, x: pr.twin_error(found, x, dim=(-2, -1)),
    ),
}
