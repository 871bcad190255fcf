"""The step on the C kernel: see step.h."""

import ctypes
import struct
from typing import Any

from torch import Tensor

from torchpr.kernels import native
from torchpr.kernels.backward import gradients
from torchpr.kernels.library import call, fresh
from torchpr.kernels.step.record import NO_ENERGY, Step

_FORWARD, _OPEN, _CLOSE = range(3)
_STEP = struct.Struct("3q2d18q")


class Packed:
    """A sweep, checked and packed once for all steps: that costs a third of a small one."""

    def __init__(self, step: Step) -> None:
        step.check()
        self.shape = step.job.x.shape
        data, self.alive = native.packed(step.job)
        self.sweep = ctypes.create_string_buffer(data)


def forward(step: Step) -> dict[str, Tensor]:
    """`plain.forward`."""
    packed, old = step.tables or Packed(step), step.x
    step.check_signals(packed.shape)
    x, y = fresh(old, old.shape), fresh(old, old.shape)
    energy = step.energy.new_empty(step.energy.shape)
    floor = step.job.weighting.floor if step.tables else None  # type: ignore[union-attr]
    _run(_FORWARD, step, (y, x, energy, None), ctypes.addressof(packed.sweep), floor)
    return {"new_x": x, "new_y": y, "new_energy": energy}


def backward(step: Step) -> dict[str, Tensor]:
    """`plain.backward`."""
    if step.tables is None:
        step.check()
    tangent = fresh(step.x, step.x.shape)
    _run(_OPEN, step, (tangent, None, None, None))
    found = gradients(step.job, {"x": tangent}, ["x", *step.in_sweep()], native.sweep)
    numbers = step.energy.new_empty(3, *step.energy.shape)
    if "diagonal" in step.job.want:
        found["diagonal"] = step.diagonal.new_empty(step.diagonal.shape)
    found["x"], found["y"] = tangent, found["x"]
    _run(_CLOSE, step, (found["y"], found["x"], numbers, found.get("diagonal")))
    found["energy"], found["length"], found["pull"] = numbers.unbind()
    return found


def _run(phase: int, step: Step, outputs: Any, sweep: int = 0, floor: Any = None) -> None:
    """Pack the `Step` of step.h, and call the kernel."""
    alive: list[Tensor] = []
    inputs = [floor, step.x, step.energy, step.length, step.pull, step.diagonal, step.reciprocal]
    inputs += [step.new_x, step.new_energy, step.by_new_x, step.by_new_y, step.by_new_energy]
    places = [
        native.address(t, alive, t.dtype) if isinstance(t, Tensor) else 0
        for t in (*inputs, step.job.x, *outputs)
    ]
    items, rows, columns = step.x.shape
    settings = phase, items, rows * columns, float(step.power), NO_ENERGY
    call("step", _STEP.pack(*settings, sweep, *places))
