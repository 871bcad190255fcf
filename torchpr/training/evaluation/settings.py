"""What `torchpr evaluate` measures. Its options change the settings of the same names."""

import math
from collections.abc import Iterable
from typing import Any, Literal

from pydantic import Field

from torchpr.experiment.simulation import Simulation, load
from torchpr.running.config import ConfigSource, read_settings, validated
from torchpr.training.settings import Amount, TrainConfig

FOLDER = "evaluate"
_PRDEEP = [9.0, 27.0, 81.0]


class EvaluateConfig(Simulation):
    masks: int = Field(default=4, ge=1, le=1024)
    kind: Literal["phase", "octanary"] = "phase"
    alpha: list[Amount] | None = Field(default=None, min_length=1)
    draws: int = Field(default=5, ge=1)
    seed: int = 0
    samples: int | None = Field(default=None, ge=2, le=10**4)

    @property
    def levels(self) -> list[float | None]:
        """The columns of the table: each α, or None for the camera."""
        return [None] if self.camera else list(dict.fromkeys(self.alpha or _PRDEEP))


def read_config(
    source: ConfigSource = None, overrides: Iterable[str] = (), **changes: Any
) -> EvaluateConfig:
    """An evaluation's config, or a training run's, with the `changes` that are not None."""
    changes = {key: value for key, value in changes.items() if value is not None}
    if not all(0 <= alpha < math.inf for alpha in changes.get("alpha", ())):
        raise ValueError("--alpha takes finite numbers that are not negative")
    if any(changes.get(key, 1) < 1 for key in ("draws", "masks")):
        raise ValueError("--draws and --masks must be at least 1")
    if {"training", "model"} & set(read_settings(source, folder=FOLDER)):
        config = _as_trained(load(TrainConfig, source, overrides, FOLDER))
    else:
        config = load(EvaluateConfig, source, overrides, FOLDER)
    config = validated(EvaluateConfig, dict(config) | changes, "settings")
    if config.camera and config.alpha:
        raise ValueError("`alpha` and `camera` are two kinds of noise; give one")
    if config.instrument and {"masks", "kind"} & set(changes):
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
