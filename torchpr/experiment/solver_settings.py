"""The `priors:`, `solver:` and `output:` sections of the config of `torchpr reconstruct`."""

from typing import Annotated, Literal

from pydantic import Field
from torch import nn

import torchpr as pr
from torchpr.running.config import Settings


class Priors(Settings):
    learned: bool = False
    total_variation: float | None = Field(default=None, gt=0)
    non_negative: bool = False
    magnitude_bound: float | None = Field(default=None, gt=0)
    phase_only: bool = False

    def module(self) -> nn.Module | None:
        chain = nn.Sequential()
        if self.learned:
            chain.append(pr.priors.Learned())
        if self.total_variation:
            chain.append(pr.priors.TotalVariation(self.total_variation))
        if self.non_negative:
            chain.append(pr.priors.NonNegative())
        if self.magnitude_bound:
            chain.append(pr.priors.MagnitudeBound(self.magnitude_bound))
        if self.phase_only:
            chain.append(pr.priors.PhaseOnly())
        return chain if len(chain) else None


class ShrinkwrapSettings(Settings):
    steps: int = Field(default=200, ge=1, le=10**7)
    starts: int = Field(default=8, ge=1, le=10**4)
    threshold: float = Field(default=0.1, gt=0, lt=0.5)
    seed: int = Field(default=0, ge=0, lt=2**63)


class SolverSettings(Settings):
    noise: Literal["general", "shot", "gaussian", "robust"] = "general"
    real: bool = False
    tol: float = Field(default=1e-3, ge=0, lt=1)
    max_steps: int | None = Field(default=None, ge=0, le=10**9)
    validation: float | None = Field(default=None, ge=0, le=0.5)
    batch: Annotated[int, Field(ge=1)] | Literal["all"] | None = None
    checkpoint_every: float = Field(default=60.0, ge=0)
    search: Literal["hybrid_input_output", "raar", "shrinkwrap"] | None = None
    search_steps: int = Field(default=1000, ge=1, le=10**9)
    shrinkwrap: ShrinkwrapSettings = ShrinkwrapSettings()
    hold_out: int | None = Field(default=None, ge=2, le=10**9)


class OutputSettings(Settings):
    resolution: bool = True
    remove_ramp: bool = True
    remove_raster: bool | None = None  # by default for electrons
    unwrap: bool = False
    samples: int | None = Field(default=None, ge=1, le=10**4)
