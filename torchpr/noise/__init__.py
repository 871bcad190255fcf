"""Noise models: the likelihoods that a solver takes as `noise=`, and simulators of their noise.

To write your own, subclass `Model`. The others are also layers, to put between an operator and a
solver. They add noise in train and eval mode alike, and draw from `generator`, or from the global
random stream if there is none.
"""

from torchpr.noise.camera import Camera
from torchpr.noise.data import Data
from torchpr.noise.layers import Gaussian, Poisson, PrDeep
from torchpr.noise.model import Model

__all__ = ["Camera", "Data", "Gaussian", "Model", "Poisson", "PrDeep"]
