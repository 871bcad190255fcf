"""The parts of a `Chain`, in the order in which the light meets them, and the detectors after them.

Each part is a module that owns its tensors, and `learn=` makes them parameters. In place of a
tensor, a part also takes a module or a function that returns one; it is called once for each call
of the chain. Lengths are in metres.

A tensor with more axes than the field adds those axes in front, as frames. With `per_item=True`,
its first axis is instead the batch: each item is measured by an instrument of its own.
"""

from torchpr.parts.detectors import Bin, Blur, Mix
from torchpr.parts.elements import Fourier, Function, Matrix, Multiply
from torchpr.parts.frames import Extend, Frames, Spectra
from torchpr.parts.multislice import Multislice
from torchpr.parts.regions import Crop, Pad, Probe, Windows
from torchpr.parts.waves import Propagate, Pupil, Shift

__all__ = [
    "Bin",
    "Blur",
    "Crop",
    "Extend",
    "Fourier",
    "Frames",
    "Function",
    "Matrix",
    "Mix",
    "Multiply",
    "Multislice",
    "Pad",
    "Probe",
    "Propagate",
    "Pupil",
    "Shift",
    "Spectra",
    "Windows",
]
