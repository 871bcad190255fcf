"""Differentiable detector noise, to put between an operator and a solver.

These layers add noise in train and eval mode alike. They draw from `generator`, or from the
global random stream if there is none. A `Camera` is also a likelihood, for a solver's `noise=`.
"""

from torchpr.noise.camera import Camera
from torchpr.noise.layers import Gaussian, Poisson, PrDeep

__all__ = ["Camera", "Gaussian", "Poisson", "PrDeep"]
