"""The step and its backward pass in plain PyTorch: the formulas that the others are held equal to.

Signals are worked on as real numbers, along a last axis of their parts.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpr.kernels import plain
from torchpr.kernels.backward import gradients
from torchpr.kernels.job import Job, Sweep
from torchpr.kernels.pairs import is_fusing
from torchpr.kernels.step.record import NO_ENERGY, Step

Run = Callable[[Job], Sweep]


def forward(step: Step, run: Run = plain.sweep) -> dict[str, Tensor]:
    """The results of a step, with `run` for its sweep."""
    x, y = parts(step.x), parts(step.job.x)
    c = (step.energy / (_dot(step.diagonal[..., None] * y, y) + NO_ENERGY)) ** step.power
    y = c[..., None] * y
    slope = step.reciprocal[..., None] * _sweep(step.job._replace(x=_as_field(y)), run, like=x)
    x = (x / c[..., None]).lerp(y, step.pull[..., None])
    x = x.addcmul(step.length[..., None], slope, value=-1)
    return {"new_x": whole(x), "new_y": whole(y), "new_energy": step.energy / c**2}


def backward(step: Step, run: Run = plain.sweep) -> dict[str, Tensor]:
    """The gradients of a step's inputs."""
    x, y, by_x = parts(step.x), parts(step.job.x), parts(step.by_new_x)
    diagonal, reciprocal, length, pull = (
        t[..., None] for t in (step.diagonal, step.reciprocal, step.length, step.pull)
    )
    c = (step.energy / step.new_energy).sqrt()[..., None]
    tangent = _as_field(reciprocal * by_x * -length)
    sweep = step.job._replace(x=_as_field(y), want=("x",))
    found = gradients(sweep, {"x": tangent}, ["x", *step.in_sweep()], run)

    by_y = (parts(found["x"], like=y) + parts(step.by_new_y)).addcmul(pull, by_x)
    to_x = (1 - pull) / c * by_x
    by_new_energy = step.by_new_energy * step.new_energy
    by_ratio = step.power * (_dot(by_y, y) - _dot(to_x, x) - 2 * by_new_energy)  # by its logarithm
    shrink = (by_ratio / step.new_energy)[..., None] * y
    found["x"], found["y"] = whole(to_x), whole(c * by_y.addcmul(diagonal, shrink, value=-2))
    found["energy"] = (by_ratio + by_new_energy) / step.energy
    if step.new_x is not None:  # the preconditioned slope was not kept, and follows from it
        x = x / c
        moved = by_x * (parts(step.new_x) - x.lerp(y, pull))
        found["pull"], found["length"] = _dot(by_x, y - x), _total(moved) / step.length
        if "diagonal" in step.job.want:
            found["diagonal"] = -(reciprocal * moved).addcmul(shrink, y).sum(0).sum(-1)
    return found


def parts(t: Tensor, like: Tensor | None = None) -> Tensor:
    """t with a last axis for its real and any imaginary part; no more of them than `like` has."""
    t = torch.view_as_real(t.resolve_conj()) if t.is_complex() else t[..., None]
    return t if like is None or like.shape[-1] == t.shape[-1] else t[..., :1]


def whole(t: Tensor) -> Tensor:
    """The inverse of `parts`."""
    return torch.view_as_complex(t.contiguous()) if t.shape[-1] == 2 else t.squeeze(-1)


def _sweep(job: Job, run: Run, like: Tensor) -> Tensor:
    if is_fusing():
        return run(job._replace(want=("pairs",))).pairs[..., : like.shape[-1]]
    return parts(run(job._replace(want=("x",))).x, like)


def _as_field(t: Tensor) -> Tensor:
    return whole(t if t.shape[-1] == 2 else torch.nn.functional.pad(t, (0, 1)))


def _dot(x: Tensor, y: Tensor) -> Tensor:
    return _total(x * y)


def _total(t: Tensor) -> Tensor:
    return t.sum((1, 2, 3)).view(-1, 1, 1)
