"""The fused pass, and the choice of its back end."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from torchpr.kernels import groups, native, native_frames, plain
from torchpr.kernels.backward import DIFFERENTIABLE, gradients
from torchpr.kernels.eager import operator_works
from torchpr.kernels.fused import Fused, Tensors, compiled_once
from torchpr.kernels.job import Job, Sweep
from torchpr.kernels.optics import Optics
from torchpr.kernels.weighting import Weighting


def sweep(
    optics: Optics,
    x: Tensor,
    b: Tensor,
    weighting: Weighting | None,
    *,
    valid: Tensor | None = None,
    background: Tensor | None = None,
    want: Collection[str] = ("x",),
) -> Sweep:
    """Take x to the detector, weigh the field there, and take it back: see `Job` and `Sweep`.

    `x`, `intensity` and `misfit` are differentiable. Their graph keeps the inputs and no field.
    """
    return run(Job(optics, x, b, weighting, valid, background, None, tuple(want)))


def run(job: Job) -> Sweep:
    """Do a job in the quickest way that whatever records or traces it can follow."""
    return Sweep(**_SWEEP(job)) if operator_works() else plain.sweep(job)


def compute(job: Job, *, compiled: bool = False) -> Sweep:
    """Do a job on plain memory: by the C kernel if it can, and otherwise by the twin."""
    job.check()
    if native_frames.serves(job):
        return native_frames.sweep(job)
    if is_native(job):
        return native.sweep(job)
    return compiled_once(plain.sweep)(job) if compiled else groups.sweep(job)


def is_native(job: Job) -> bool:
    """Whether the C kernel takes a job."""
    single = job.x.dtype == torch.complex64 and job.b.dtype == torch.float32
    return single and native.serves(job.optics, job.b.shape)


class _Sweep(Fused):
    differentiable = DIFFERENTIABLE

    def compute(self, record: Job, *, compiled: bool = False) -> Tensors:
        found = compute(record, compiled=compiled)
        return {name: getattr(found, name) for name in record.want}

    def blanks(self, record: Job) -> Tensors:
        return record.blanks()

    def gradients(self, fields: Any, grads: Tensors, needed: list[str], again: bool) -> Tensors:
        return gradients(Job.of(fields), grads, needed, plain.sweep if again else run)


_SWEEP = _Sweep("sweep", Job.of)
