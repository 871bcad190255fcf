"""The fused pass to the detector and back: its C source, its PyTorch twin, and the choice."""

from torchpr.kernels.combining import combine, coverage, dot, energy, overlap
from torchpr.kernels.dispatch import sweep
from torchpr.kernels.job import Sweep
from torchpr.kernels.linear import adjoint, field, interrupted, pullback
from torchpr.kernels.optics import Optics
from torchpr.kernels.weighting import AMPLITUDE, Weighting

__all__ = [
    "AMPLITUDE",
    "Optics",
    "Sweep",
    "Weighting",
    "adjoint",
    "combine",
    "coverage",
    "dot",
    "energy",
    "field",
    "interrupted",
    "overlap",
    "pullback",
    "sweep",
]
