"""What `torchpr evaluate` measures. Its options change the settings of the same names."""

import argparse
import math
from typing import Annotated, Literal

from pydantic import Field

from torchpr.experiment.simulation import Simulation, load
from torchpr.io.yaml_files import read_yaml
from torchpr.running.config import find_config
from torchpr.training.settings import TrainConfig

FOLDER = "evaluate"
_PRDEEP = [9.0, 27.0, 81.0]


class EvaluateConfig(Simulation):
    masks: int = Field(default=4, ge=1, le=1024)
    kind: Literal["phase", "octanary"] = "phase"
    alpha: list[Annotated[float, Field(ge=0)]] | None = Field(default=None, min_length=1)
    draws: int = Field(default=5, ge=1)
    seed: int = 0

    @property
    def levels(self) -> list[float | None]:
        """The columns of the table: each α, or None for the camera."""
        return [None] if self.camera else list(dict.fromkeys(self.alpha or _PRDEEP))


def read_config(args: argparse.Namespace) -> EvaluateConfig:
    if not all(0 <= alpha < math.inf for alpha in args.alpha or ()):
        raise ValueError("--alpha takes finite numbers that are not negative")
    if any(count is not None and count < 1 for count in (args.draws, args.masks)):
        raise ValueError("--draws and --masks must be at least 1")
    keys = read_yaml(find_config(args.config, folder=FOLDER)) if args.config else {}
    if "training" in keys or "model" in keys:
        config = _as_trained(load(TrainConfig, args.config, args.overrides, FOLDER))
    else:
        config = load(EvaluateConfig, args.config, args.overrides, FOLDER)
    for key in ("masks", "kind", "alpha", "draws", "seed"):
        if getattr(args, key) is not None:
            setattr(config, key, getattr(args, key))
    if config.camera and config.alpha:
        raise ValueError("`alpha` and `camera` are two kinds of noise; give one")
    if config.instrument and (args.masks or args.kind):
        raise ValueError("--masks and --kind do not apply to an `instrument`; leave them out")
    config.require_light()
    return config


def _as_trained(run: TrainConfig) -> EvaluateConfig:
    """The measurement that a training run validates on."""
    config = EvaluateConfig(**{key: getattr(run, key) for key in Simulation.model_fields})
    config.masks, config.kind = run.measurement.num_masks[0], run.measurement.kinds[0]
    config.alpha = None if run.camera else run.validation.alphas
    if run.instrument:
        config.frame = run.frame or (run.data.crop, run.data.crop)
    return config
