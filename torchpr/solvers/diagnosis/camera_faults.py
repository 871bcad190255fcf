"""Faults of the camera or the beam, each known by the shape that it gives to the misfit.

Each test is a small least-squares fit of that shape to √b − √a. It gives the share of the squared
misfit that the fault would explain, less what chance would. The solver has already absorbed part
of any fault, so the shares are on the low side.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpr.solvers.diagnosis.frames import Frames
from torchpr.solvers.results import Cause
from torchpr.tensors import divide

_NOTABLE = 0.15  # share of the squared misfit from which a fault is named
_CHANCE = 3.0  # times the share that as many unknowns would take out of white noise
_PILE = 10  # pixels at the highest value, beyond those that chance puts there
_FAR_OUT = 50.0  # times the mean squared misfit: seven standard deviations
_ABRUPT = 25.0  # times the squared misfit of the best neighbour
_FEWEST_FRAMES = 8  # in which a pattern must recur


def camera_faults(frames: Frames) -> list[list[Cause]]:
    """The faults of each item that explain a notable share of its misfit."""
    total = frames.misfit.square().sum((1, 2))
    shares = {name: divide(test(frames), total).tolist() for name, test in _TESTS.items()}
    return [
        [Cause(name, share[item]) for name, share in shares.items() if share[item] > _NOTABLE]
        for item in range(len(total))
    ]


def _explained(frames: Frames, shape: Tensor, axes: tuple[int, ...], sign: int = 0) -> Tensor:
    """Σ misfit² that a multiple of `shape` takes out, with one multiple for all along `axes`."""
    shape, misfit = shape * frames.valid, frames.misfit
    overlap, size = ((shape * t).sum(axes, keepdim=True) for t in (misfit, shape))
    overlap = (sign * overlap).clamp_min(0) if sign else overlap
    chance = (shape * misfit).square().sum(axes, keepdim=True)
    chance = chance * (_CHANCE if overlap[0].numel() < _FEWEST_FRAMES else 1)
    return divide(overlap.square() - chance, size).sum((1, 2))


def _beside_gain(frames: Frames, change: Tensor) -> Tensor:
    """The change in √b that a change in b makes, without the part that is only more light."""
    root, floor = frames.predicted, frames.misfit.square().mean((1, 2), keepdim=True).sqrt()
    shape = divide(change, root + floor) * frames.valid
    return shape - root * divide(*((root * t).sum((1, 2), True) for t in (shape, root)))


def _gains(frames: Frames) -> Tensor:
    return _explained(frames, frames.predicted, (2,)) - _explained(frames, frames.predicted, (1, 2))


def _background(frames: Frames) -> Tensor:
    return _explained(frames, _beside_gain(frames, frames.valid), (1, 2), sign=1)


def _saturation(frames: Frames) -> Tensor:
    b = frames.measured
    top = b == b.amax((1, 2), keepdim=True)
    below = b == b.masked_fill(top, -1).amax((1, 2), keepdim=True)
    piled = top.sum((1, 2)) > 2 * below.sum((1, 2)) + _PILE
    return piled * (frames.misfit.square() * top).sum((1, 2))


def _bad_pixels(frames: Frames) -> Tensor:
    squares = frames.misfit.square()
    mean = divide(squares.sum((1, 2), True), frames.valid.sum((1, 2), True))
    gross = 4 * squares > frames.predicted.maximum(frames.measured).square()
    # A wrong model also misses a bright spot by far, but then misses its neighbours too.
    grid = squares.unflatten(2, frames.shape)
    beside = [grid.roll(by, axis) for by in (1, -1) for axis in range(2, grid.ndim)]
    abrupt = squares > _ABRUPT * torch.stack(beside).amin(0).flatten(2)
    faulty = gross & (abrupt | (frames.measured == 0))
    return (squares * (faulty & (squares > _FAR_OUT * mean))).sum((1, 2))


def _fixed_pattern(frames: Frames) -> Tensor:
    enough = frames.measured.shape[1] >= _FEWEST_FRAMES
    return enough * _explained(frames, frames.predicted, (1,))


def _neighbours(frames: Frames) -> list[tuple[Tensor, Tensor]]:
    """The predicted intensity one pixel back and one ahead, along each axis of a frame."""
    a, valid = (t.unflatten(2, frames.shape) for t in (frames.predicted.square(), frames.valid))

    def moved(by: int, axis: int) -> Tensor:
        return torch.where(valid.roll(by, axis) > 0, a.roll(by, axis), a).flatten(2)

    return [(moved(1, axis), moved(-1, axis)) for axis in range(2, a.ndim)]


def _blur(frames: Frames) -> Tensor:
    a = frames.predicted.square()
    curvature = torch.stack([back + ahead - 2 * a for back, ahead in _neighbours(frames)]).sum(0)
    return _explained(frames, _beside_gain(frames, curvature), (1, 2), sign=1)


def _shifts(frames: Frames) -> Tensor:
    slopes = (_beside_gain(frames, ahead - back) for back, ahead in _neighbours(frames))
    return torch.stack([_explained(frames, slope, (2,)) for slope in slopes]).sum(0)


_TESTS: dict[str, Callable[[Frames], Tensor]] = {
    "gains": _gains,
    "background": _background,
    "saturation": _saturation,
    "bad_pixels": _bad_pixels,
    "fixed_pattern": _fixed_pattern,
    "blur": _blur,
    "shifts": _shifts,
}
