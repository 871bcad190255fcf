"""What a training config holds. configs/train/quick.yaml explains each setting."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from torchpr.commands.config import Config, Settings

Count = Annotated[int, Field(ge=1)]
Share = Annotated[float, Field(ge=0, le=1)]
Width = Annotated[int, Field(ge=1, le=2048)]
Blocks = Annotated[int, Field(ge=0, le=32)]


class DataSettings(Settings):
    folder: str | None = None
    dataset: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    crop: int = Field(default=32, ge=8, le=8192)
    min_zoom: float = Field(default=0.5, gt=0, le=1)
    jitter: Share = 0.2
    invert: Share = 0.1
    darken: Share = 0.0
    workers: int = Field(default=0, ge=0, le=256)


class Measurement(Settings):
    num_masks: list[Annotated[int, Field(ge=2, le=1024)]] = Field(default=[4], min_length=1)
    kinds: list[Literal["phase", "octanary"]] = Field(default=["phase"], min_length=1)
    alpha: tuple[Annotated[float, Field(gt=0)], Annotated[float, Field(gt=0)]] = (9, 81)
    poisson: Share = 0.0
    learn_masks: bool = False

    @model_validator(mode="after")
    def _one_set_to_learn(self) -> "Measurement":
        if self.learn_masks and len(self.num_masks) * len(self.kinds) > 1:
            raise ValueError("learn_masks learns one set, so give one of num_masks and of kinds")
        return self


class Model(Settings):
    design: Literal["refiner", "unrolled"] = "refiner"
    widths: list[Width] = Field(default=[16, 32], min_length=1, max_length=6)
    stages: list[list[Blocks]] = Field(default=[[1, 1], [1, 1]], min_length=1, max_length=64)

    @model_validator(mode="after")
    def _one_count_a_level(self) -> "Model":
        if any(len(blocks) != len(self.widths) for blocks in self.stages):
            raise ValueError(f"each stage needs {len(self.widths)} numbers, one for each width")
        return self


class Training(Settings):
    steps: Count = 1000
    batch: int = Field(default=8, ge=1, le=65536)
    optimizer: Literal["muon", "adam"] = "muon"
    rate: float = Field(default=3e-3, gt=0)
    warmup: int = Field(default=30, ge=0)
    decay: Share = 0.7
    weight_decay: float = Field(default=0.02, ge=0)
    loss_floor: float = Field(default=0.0, ge=0)
    solver_steps: list[Annotated[int, Field(ge=1, le=1000)]] = Field(default=[8], min_length=1)
    precision: Literal["float32", "bfloat16"] = "float32"
    start_from: str | None = None
    seed: int = Field(default=0, ge=0, lt=2**63)


class Validation(Settings):
    images: Count = 4
    size: int = Field(default=128, ge=8, le=8192)
    alphas: list[Annotated[float, Field(ge=0)]] = Field(default=[9, 27, 81], min_length=1)
    every: Count = 100


class TrainConfig(Config):
    data: DataSettings = DataSettings()
    measurement: Measurement = Measurement()
    model: Model = Model()
    training: Training = Training()
    validation: Validation = Validation()
    checkpoint_every: Count = 100
    device: str = "cpu"


# These may differ when a run is resumed. The images themselves are compared, not their folder.
_FREE = {
    "data.folder", "data.workers", "training.steps", "training.decay", "training.start_from",
    "validation.every", "validation.alphas", "checkpoint_every", "device", "version",
}  # fmt: skip


def flatten(config: TrainConfig) -> dict[str, Any]:
    """Every setting by its dotted name."""
    flat = {}
    for name, value in config.model_dump(mode="json").items():
        group = {f"{name}.{k}": v for k, v in value.items()} if isinstance(value, dict) else None
        flat.update(group or {name: value})
    return flat


def require_same_run(config: TrainConfig, saved: TrainConfig) -> None:
    """Refuse to go on under settings that would make it another run."""
    now, then = flatten(config), flatten(saved)
    changes = [
        f"{key} was {then[key]} and is now {now[key]}"
        for key in now
        if key not in _FREE and now[key] != then[key]
    ]
    if changes:
        raise ValueError(
            f"cannot resume with other settings: {'; '.join(changes)}. Leave CONFIG out to use "
            "the run's own, or begin a new run from its weights with training.start_from"
        )
