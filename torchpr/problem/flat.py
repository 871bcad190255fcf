"""A problem as nothing but tensors, on which all of an alternating step is one fused function."""

from typing import Any

from torch import Tensor

from torchpr.kernels import step as fused
from torchpr.kernels.eager import operator_works
from torchpr.kernels.job import Job
from torchpr.parts.maps import Reshape
from torchpr.problem.problem import Problem


def fused_steps(
    problem: Problem, power: Tensor | float, length: Tensor, pull: Tensor, eps: Tensor | float
) -> list[fused.Step] | None:
    """A `Step` for each row of these constants, or None unless the operator is one kernel pass.

    The length and the pull are (steps, items, 1, …, 1), and eps is a number or (steps,).
    """
    form, metric, b = problem.linear.fused, problem.metric, problem.b
    if form is None or form.optics.hop or not all(isinstance(m, Reshape) for m in form.before):
        return None
    if metric.diagonal is None or metric.inverse is None or problem.op.batch_shape:
        return None
    if not (problem.weighs_in_kernel and operator_works()):
        return None
    eps = eps.view(-1, *[1] * b.ndim) if isinstance(eps, Tensor) else eps
    if (weighting := problem.weighting(eps)) is None:
        return None

    steps, items = length.shape[:2]
    frames = (items, *form.frames)

    def as_frames(t: Tensor | None) -> Any:
        return None if t is None else t.expand_as(b).reshape(frames)

    def as_image(t: Tensor) -> Tensor:
        return t.expand(problem.op.signal_shape).reshape(form.image).contiguous()

    floor = weighting.floor  # which alone depends on eps
    if isinstance(floor, Tensor):
        floor = floor.expand(steps, items, *[1] * (b.ndim - 1)).reshape(steps, items, 1, 1, 1)
        floor = floor.contiguous()
    x = b.new_empty((), dtype=problem.dtype).expand(items, *form.image)  # a placeholder for `take`
    job = Job(
        *(form.optics, x, b.reshape(frames), weighting._replace(floor=floor)),
        *(as_frames(problem.valid), as_frames(problem.stray_light), None, fused.RESULTS),
    )
    length, pull = length.view(steps, items, 1, 1), pull.view(steps, items, 1, 1)
    diagonals = as_image(metric.diagonal), as_image(metric.inverse)
    energy = b.new_empty(items, 1, 1)
    return fused.each_of(fused.Step(job, x, energy, power, length, pull, *diagonals))


def fits(step: fused.Step, x: Tensor, y: Tensor) -> bool:
    """Whether such a step takes these factors. A subclass may have made one of them real."""
    return x.dtype == y.dtype == step.x.dtype


def take(step: fused.Step, x: Tensor, y: Tensor, energy: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The new x, y and energy after one of those steps."""
    signal, image = x.shape, step.x.shape
    if signal == image:
        job = Job(step.job.optics, y, *step.job[2:])
        return fused.take(fused.Step(job, x, energy, *step[3:]))
    x, y, flat = take(step, x.reshape(image), y.reshape(image), energy.view(-1, 1, 1))
    return x.view(signal), y.view(signal), flat.view(energy.shape)
