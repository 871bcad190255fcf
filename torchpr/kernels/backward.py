"""The backward pass of a sweep: another sweep, which works the field out again from x."""

from collections.abc import Callable, Collection

from torch import Tensor

from torchpr.kernels.job import Job, Sweep
from torchpr.kernels.weighting import AMPLITUDE, CONSTANTS

DIFFERENTIABLE = ("x", "intensity", "misfit")  # of the results
_IN_INTENSITY = ("x", "masks", "filter", "background")  # the inputs that it depends on


def gradients(
    job: Job, grads: dict[str, Tensor], needed: Collection[str], run: Callable[[Job], Sweep]
) -> dict[str, Tensor]:
    """The gradients of the `needed` among `job.fields()`, given those of the results."""
    total: dict[str, Tensor] = {}

    def add(name: str, share: Tensor) -> None:
        total[name] = total[name] + share if name in total else share

    through = tuple(name for name in _IN_INTENSITY if name in needed)
    constants = {name: getattr(job.weighting, name) for name in CONSTANTS if name in needed}
    if "x" in grads:
        want = through + ("b",) * ("b" in needed)
        found = run(job._replace(tangent=grads["x"], want=want + ("constants",) * bool(constants)))
        total = {name: getattr(found, name) for name in want}
        for name, c in constants.items():
            each = found.constants[:, CONSTANTS.index(name)]
            total[name] = (each if c.numel() == each.numel() else each.sum()).reshape(c.shape)

    slopes = []  # passes whose weight is the slope by the intensity
    if "intensity" in grads:
        slopes.append(job._replace(b=grads["intensity"], weighting=None, valid=None))
    if "misfit" in grads:
        valid = job.b.new_ones(job.b.shape[2:]) if job.valid is None else job.valid
        share = grads["misfit"][:, :, None, None] * valid
        slopes.append(job._replace(weighting=AMPLITUDE, valid=share))
        if "b" in needed:
            a = run(job._replace(weighting=None, valid=None, want=("intensity",))).intensity
            add("b", share * AMPLITUDE(job.b, a))
    for slope in slopes if through else ():
        found = run(slope._replace(want=through))
        for name in through:
            add(name, getattr(found, name) * (1 if name == "background" else 2))
    return total
