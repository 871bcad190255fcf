"""Shrink-wrap: an isolated object of unknown shape, from one oversampled pattern."""

from torchpr.solvers.methods.shrinkwrap.consensus import Consensus
from torchpr.solvers.methods.shrinkwrap.solver import Shrinkwrap

__all__ = ["Consensus", "Shrinkwrap"]
