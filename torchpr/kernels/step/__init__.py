"""A step of the alternating method as one function: balance the factors, sweep, and move.

`Step` gives its formulas. It has one backward pass, and three back ends: the C kernel, `lean` on a
device in eager mode, and `plain` for the rest, which is also what `torch.compile` fuses.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpr.kernels import dispatch
from torchpr.kernels.eager import is_bare, is_eager
from torchpr.kernels.fused import Fused, Tensors, compiled_once
from torchpr.kernels.library import library
from torchpr.kernels.step import lean, native, plain
from torchpr.kernels.step.record import NO_ENERGY, RESULTS, Step

__all__ = ["NO_ENERGY", "RESULTS", "Step", "each_of", "take"]

_FROM_NEW_X = ("length", "pull", "diagonal")  # the gradients that need it


def each_of(every: Step) -> list[Step]:
    """The steps of one whose length and pull, and floor if a tensor, have a leading axis of them.

    They come with the tables of the back end that will take them.
    """
    job, count = every.job, len(every.length)
    weighting: Any = job.weighting
    jobs = [job] * count
    if isinstance(weighting.floor, Tensor):
        floors = weighting.floor.unbind()
        jobs = [job._replace(weighting=weighting._replace(floor=each)) for each in floors]
    rows = zip(jobs, every.length.unbind(), every.pull.unbind(), strict=True)
    steps = [every._replace(job=job, length=length, pull=pull) for job, length, pull in rows]
    if not (is_eager() and is_bare(*every.fields().values(), graph=True)):
        return steps
    tables: Sequence[Any] = [None] * count
    if dispatch.is_native(job):
        tables = [native.Packed(steps[0])] * count
    elif not job.b.is_cpu and lean.serves(every):
        tables = lean.tables(every)
    return [step._replace(tables=each) for step, each in zip(steps, tables, strict=True)]


def take(step: Step) -> tuple[Tensor, Tensor, Tensor]:
    """The new x, y and energy. Their graph keeps no field, and at most the two new signals."""
    if step.tables is not None and not is_bare(step.x, step.job.x, step.energy, graph=True):
        step = step._replace(tables=None)
    is_direct = step.tables is not None and not torch.is_grad_enabled()
    x, y, energy = (_STEP.compute(step) if is_direct else _STEP(step)).values()
    return x, y, energy


class _Step(Fused):
    differentiable = RESULTS

    def compute(self, record: Step, *, compiled: bool = False) -> Tensors:
        job, tables = record.job, record.tables
        direction = "forward" if record.new_energy is None else "backward"
        if isinstance(tables, lean.Tables) and "filter" not in job.want:
            found = getattr(lean, direction)(record)
        elif library().code if isinstance(tables, native.Packed) else dispatch.is_native(job):
            found = getattr(native, direction)(record)
        elif compiled and not dispatch.is_native(job._replace(x=job.optics.masks)):
            found = compiled_once(getattr(plain, direction))(record)
        else:  # which may still leave the sweep of a real signal to the kernel
            found = getattr(plain, direction)(record, dispatch.compute)
        return {name: found[name] for name in job.want}

    def blanks(self, record: Step) -> Tensors:
        fields = record.fields()
        likes = {name: fields[name.removeprefix("new_")] for name in record.job.want}
        return {name: t.new_empty(t.shape) for name, t in likes.items()}

    def kept(self, inputs: Tensors, results: Tensors) -> Tensors:
        kept = inputs | {"y": results["new_y"], "new_energy": results["new_energy"]}
        if any(inputs[name].requires_grad for name in _FROM_NEW_X):
            kept["new_x"] = results["new_x"]
        return kept

    def gradients(self, fields: Any, grads: Tensors, needed: list[str], again: bool) -> Tensors:
        for name in RESULTS:
            like = fields[name.removeprefix("new_")]
            fields[f"by_{name}"] = grads[name] if name in grads else torch.zeros_like(like)
        fields["want"] = tuple(
            name for name in needed if name not in ("reciprocal", "valid", "power")
        )
        if again or not is_bare(*grads.values()):
            fields["tables"] = None
        return plain.backward(Step.of(fields)) if again else self(Step.of(fields))


_STEP = _Step("step", Step.of)
