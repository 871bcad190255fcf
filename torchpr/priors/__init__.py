"""Priors: modules that a solver applies to x after each step. Chain them with `nn.Sequential`."""

from torchpr.priors.constraints import MagnitudeBound, NonNegative, PhaseOnly, Support
from torchpr.priors.denoiser import Denoiser
from torchpr.priors.diffusion import Diffusion
from torchpr.priors.learned import Learned
from torchpr.priors.total_variation import TotalVariation
from torchpr.solvers.regularizing import NoiseAware

__all__ = [
    "Denoiser",
    "Diffusion",
    "Learned",
    "MagnitudeBound",
    "NoiseAware",
    "NonNegative",
    "PhaseOnly",
    "Support",
    "TotalVariation",
]
