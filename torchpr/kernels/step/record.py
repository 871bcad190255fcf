"""What a fused step is asked to do."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.kernels.job import Job
from torchpr.kernels.weighting import CONSTANTS

NO_ENERGY = 1e-6  # added to each energy, which keeps the balance of a dark item at 1
_OF_THE_SWEEP = ("masks", "filter", "b", "background", *CONSTANTS)
RESULTS = ("new_x", "new_y", "new_energy")


class Step(NamedTuple):
    """The arguments of one step on the factors x and y, or of its backward pass.

        c = (energy / (Σ diagonal·|y|² + NO_ENERGY))^power
        new_y = c·y
        new_energy = energy/c²
        new_x = (1 − pull)·x/c + pull·new_y − length·reciprocal·sweep(new_y)

    Signals are real or complex, of (items, rows, columns). Numbers are (items, 1, 1).

    Attributes:
        job: The sweep. Its x is y; in the backward pass, new_y. Its `want` is the step's.
        x: The factor whose turn it is.
        energy: Of x.
        power: ¼, or a flag in a tensor times that.
        length: Positive.
        pull: Towards y.
        diagonal: Of AᴴA, (rows, columns).
        reciprocal: 1/diagonal, or 0. Its gradient is part of the diagonal's.
        new_x: For the gradients of the length and the diagonal.
        new_energy: Makes this the backward pass, with the gradients `by_…` of the results. That
            gives the gradients of the inputs named in `want`, where "y" is the job's x.
        tables: What the back end has worked out ahead: see `each_of`.
    """

    job: Job
    x: Tensor
    energy: Tensor
    power: Tensor | float
    length: Tensor
    pull: Tensor
    diagonal: Tensor
    reciprocal: Tensor
    new_x: Any = None
    new_energy: Any = None
    by_new_x: Any = None
    by_new_y: Any = None
    by_new_energy: Any = None
    tables: Any = None

    def fields(self) -> dict[str, Any]:
        """Every tensor and setting by its name, those of the job included."""
        fields = self.job.fields()
        fields["y"] = fields["x"]
        fields.update(zip(self._fields[1:], self[1:], strict=True))
        return fields

    @classmethod
    def of(cls, fields: dict[str, Any]) -> "Step":
        """The inverse of `fields`."""
        job = Job.of(fields | {"x": fields["y"]})
        return cls._make([job, *[fields[name] for name in cls._fields[1:]]])

    def check(self) -> None:
        """The C kernel reads raw memory, so every tensor must be as it expects."""
        self.job._replace(want=()).check()
        shape = self.job.x.shape
        self.check_signals(shape)
        _require(torch.float32, (shape[0], 1, 1), length=self.length, pull=self.pull)
        _require(torch.float32, shape[1:], diagonal=self.diagonal, reciprocal=self.reciprocal)

    def check_signals(self, shape: torch.Size) -> None:
        """The same for those that one step hands to the next."""
        _require(torch.complex64, shape, x=self.x, y=self.job.x)
        _require(torch.float32, (shape[0], 1, 1), energy=self.energy)

    def in_sweep(self) -> list[str]:
        """Those of the wanted gradients that only the sweep has a part in."""
        return [name for name in self.job.want if name in _OF_THE_SWEEP]


def _require(dtype: torch.dtype, shape: tuple[int, ...], **tensors: Tensor) -> None:
    for name, t in tensors.items():
        if not (t.shape == shape and t.dtype == dtype and t.is_cpu):
            raise ValueError(f"{name} must be {dtype} of shape {tuple(shape)}, on the CPU.")
