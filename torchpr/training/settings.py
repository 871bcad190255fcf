"""What a training config holds. configs/train/quick.yaml explains each setting."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from torchpr.experiment.frame_settings import FrameSettings
from torchpr.experiment.inputs import changed_settings
from torchpr.experiment.simulation import Simulation
from torchpr.networks.designs import DESIGNS
from torchpr.running.config import LARGEST_NUMBER, Settings, suggest

Count = Annotated[int, Field(ge=1)]
Share = Annotated[float, Field(ge=0, le=1)]
Amount = Annotated[float, Field(ge=0, le=LARGEST_NUMBER)]
Positive = Annotated[Amount, Field(gt=0)]
Width = Annotated[int, Field(ge=1, le=2048)]
Blocks = Annotated[int, Field(ge=0, le=32)]


class DataSettings(Settings):
    folder: str | None = None
    dataset: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    frames: str | None = None
    crop: int = Field(default=32, ge=8, le=8192)
    min_zoom: float = Field(default=0.5, gt=0, le=1)
    jitter: Share = 0.2
    invert: Share = 0.1
    darken: Share = 0.0
    workers: int = Field(default=0, ge=0, le=256)


def recordings_in(frames: str) -> list[Path]:
    """What `data.frames` names: one file, or a folder with an entry for each object."""
    path = Path(frames).expanduser()
    return [path] if path.is_file() else sorted(path.glob("[!.]*"))


class Measurement(Settings):
    num_masks: list[Annotated[int, Field(ge=2, le=1024)]] = Field(default=[4], min_length=1)
    kinds: list[Literal["phase", "octanary"]] = Field(default=["phase"], min_length=1)
    alpha: tuple[Positive, Positive] = (9, 81)
    poisson: Share = 0.0
    learn_masks: bool = False

    @model_validator(mode="after")
    def _one_set_to_learn(self) -> "Measurement":
        if self.learn_masks and len(self.num_masks) * len(self.kinds) > 1:
            raise ValueError("learn_masks learns one set, so give one of num_masks and of kinds")
        return self


class Model(Settings):
    design: str = "refiner"
    widths: list[Width] = Field(default=[16, 32], min_length=1, max_length=6)
    stages: list[list[Blocks]] = Field(default=[[1, 1], [1, 1]], min_length=1, max_length=64)
    options: dict[str, Any] = Field(default_factory=dict)

    @property
    def own(self) -> bool:
        """Whether the design is the import path of the user's model."""
        return ":" in self.design

    def description(self) -> dict[str, Any]:
        """The network, as the header of its weights describes it."""
        return self.model_dump(exclude={"options"})

    @field_validator("design")
    @classmethod
    def _known(cls, design: str) -> str:
        if ":" not in design and (design := design.lower()) not in DESIGNS:
            advice = suggest(design, DESIGNS)
            raise ValueError(f"{design!r} is no design, nor a path like file.py:Net; {advice}")
        return design

    @model_validator(mode="after")
    def _one_count_a_level(self) -> "Model":
        if any(len(blocks) != len(self.widths) for blocks in self.stages):
            raise ValueError(f"each stage needs {len(self.widths)} numbers, one for each width")
        if self.options and not self.own:
            raise ValueError("`options` are the arguments of your own model; leave them out")
        return self


class Training(Settings):
    steps: Count = 1000
    batch: int = Field(default=8, ge=1, le=65536)
    optimizer: Literal["muon", "adam"] = "muon"
    rate: float = Field(default=3e-3, gt=0, le=LARGEST_NUMBER)
    warmup: int = Field(default=30, ge=0)
    decay: Share = 0.7
    weight_decay: float = Field(default=0.02, ge=0, le=LARGEST_NUMBER)
    loss_floor: float = Field(default=0.0, ge=0, le=LARGEST_NUMBER)
    held_out: float = Field(default=0.1, gt=0, lt=1)
    solver_steps: list[Annotated[int, Field(ge=1, le=1000)]] = Field(default=[8], min_length=1)
    precision: Literal["float32", "bfloat16"] = "float32"
    start_from: str | None = None
    seed: int = Field(default=0, ge=0, lt=2**63)


class Validation(Settings):
    images: Count = 4
    size: int = Field(default=128, ge=8, le=8192)
    alphas: list[Amount] = Field(default=[9, 27, 81], min_length=1)
    every: Count = 100


class TrainConfig(Simulation):
    data: DataSettings = DataSettings()
    frames: FrameSettings = FrameSettings()
    measurement: Measurement = Measurement()
    model: Model = Model()
    training: Training = Training()
    validation: Validation = Validation()
    checkpoint_every: Count = 100
    device: str = "cpu"

    @property
    def fresh_masks(self) -> bool:
        """Whether each step has an operator of its own."""
        return not (self.instrument or self.measurement.learn_masks or self.model.own)

    @model_validator(mode="before")
    @classmethod
    def _instrument_of_the_frames(cls, values: Any) -> Any:
        """Without an `instrument`, the last recording gives it. The first is for validation."""
        data = values.get("data") if isinstance(values, dict) else None
        frames = data.get("frames") if isinstance(data, dict) else None
        if (
            isinstance(frames, str)
            and not values.get("instrument")
            and (paths := recordings_in(frames))
        ):
            return values | {"instrument": str(paths[-1].resolve())}
        return values

    @model_validator(mode="after")
    def _consistent(self) -> "TrainConfig":
        masks, data = self.measurement, self.data
        other = self.instrument or not self.real
        if other and "design" not in self.model.model_fields_set:
            self.model = self.model.model_copy(update={"design": "unrolled"})
        faults = {
            "the refiner is for real images behind masks; set model.design=unrolled": (
                other and self.model.design == "refiner"
            ),
            "measurement.learn_masks does not apply to an `instrument`": (
                self.instrument and masks.learn_masks
            ),
            "your own model gets one set of masks, so give one of num_masks and of kinds": (
                self.model.own and len(masks.num_masks) * len(masks.kinds) > 1
            ),
            "training.loss_floor is relative to measurement.alpha, which `camera` replaces": (
                self.camera and self.training.loss_floor
            ),
            "data.frames needs the `instrument` that took them": data.frames
            and not self.instrument,
            "the frames are read as the instrument's file is; give `frames` in instrument.config": (
                getattr(self.instrument, "kind", None) == "file"
                and self.frames.model_dump(exclude_defaults=True, exclude={"keep_negative"})
            ),
            "give data.frames or images, not both": data.frames and (data.folder or data.dataset),
        }
        if found := [message for message, fault in faults.items() if fault]:
            raise ValueError(found[0])
        if not data.frames:
            self.require_light()
        else:
            self.frames = self.frames.signed()
        return self


# These may differ when a run is resumed. The images and frames themselves are compared, and not
# where they lie or how they are read.
_FREE = {
    "data.folder", "data.workers", "training.steps", "training.decay", "training.start_from",
    "validation.every", "validation.alphas", "checkpoint_every", "device", "version",
    "data.frames", "frames",
}  # fmt: skip


def require_same_run(config: TrainConfig, saved: TrainConfig) -> None:
    """Refuse to go on under settings that would make it another run."""
    if changes := changed_settings(saved, config, _FREE):
        raise ValueError(
            f"cannot resume with other settings: {'; '.join(changes)}. Leave CONFIG out to use "
            "the run's own, or begin a new run from its weights with training.start_from"
        )
