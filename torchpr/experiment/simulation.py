"""What `train` and `evaluate` simulate: an object, an instrument and a camera."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, Union, get_args

import torch
from pydantic import BaseModel, BeforeValidator, Field, model_validator
from torch import Tensor
from torchvision.transforms import InterpolationMode, v2

import torchpr as pr
from torchpr.experiment.camera_settings import CameraSettings
from torchpr.experiment.inputs import checksums
from torchpr.experiment.instruments import AnyInstrument, Files
from torchpr.experiment.instruments.base import Shape, kind_in_any_case
from torchpr.experiment.instruments.values import Source
from torchpr.experiment.measured import MeasuredInstrument
from torchpr.phantoms.objects import OBJECTS, compose
from torchpr.running.config import (
    LARGEST_NUMBER,
    Config,
    ConfigSource,
    ConfigType,
    folder_of,
    load_config,
)
from torchpr.running.imports import located
from torchpr.tensors import divide

Side = Annotated[int, Field(ge=1, le=16384)]
Object = Literal["real", "complex", "absorbing", "phase", "wrapped", "related", "unrelated"]

ANYWHERE = Files(None, Path())  # for configs whose files `load` has given their whole paths


class SimulatedCamera(CameraSettings):
    mean_photons: float | None = Field(default=None, ge=1 / LARGEST_NUMBER, le=LARGEST_NUMBER)

    @model_validator(mode="after")
    def _one_exposure(self) -> "SimulatedCamera":
        if self.mean_photons and self.photons:
            raise ValueError("give photons or mean_photons, not both")
        return self


def _file_alone(values: Any) -> Any:
    """`instrument: scan.cxi` is short for `{kind: file, file: scan.cxi}`."""
    if isinstance(values, str):
        values = {"file": values}
    if isinstance(values, dict) and "file" in values:
        values = {"kind": "file"} | values
    return kind_in_any_case(values)


_KINDS = (*get_args(get_args(AnyInstrument)[0]), MeasuredInstrument)
Instrument = Annotated[Union[_KINDS], Field(discriminator="kind"), BeforeValidator(_file_alone)]  # type: ignore[valid-type]  # noqa: UP007


class Simulation(Config):
    """The sections that `train` and `evaluate` share. With none, it is the prDeep protocol."""

    instrument: Instrument | None = None
    frame: tuple[Side, Side] | None = None
    object: Object | None = None
    border: int = Field(default=0, ge=0)
    camera: SimulatedCamera | None = None

    @model_validator(mode="after")
    def _frame_of_an_instrument(self) -> "Simulation":
        if self.frame and not self.instrument:
            raise ValueError("`frame` is the size of an `instrument`'s frames; leave it out")
        return self

    @property
    def real(self) -> bool:
        """Behind masks the object is by default a real image, and in an instrument complex."""
        return self.object == "real" if self.object else self.instrument is None

    def operator(self, frame: Shape) -> pr.Operator:
        """The instrument, for frames of this size unless the config gives one."""
        assert self.instrument is not None
        return fixed(self.instrument.operator(self.frame or frame, ANYWHERE, torch.float32))

    def checksums(self, files: Files = ANYWHERE) -> dict[str, str]:
        """Of every file that the settings name."""
        measured = self.instrument if isinstance(self.instrument, MeasuredInstrument) else None
        return checksums(self, files) | (measured.checksums() if measured else {})

    def compose(self, picture: Tensor, generator: torch.Generator, turn: int) -> Tensor:
        """The object that a picture stands for. Complex ones take their kinds in `turn`."""
        if self.real:
            return picture
        kind = self.object if self.object in OBJECTS else OBJECTS[turn % len(OBJECTS)]
        return compose(picture, picture.flip(0, 1), generator, kind=kind)

    def expose(self, intensity: Tensor, alpha: float | None, generator: torch.Generator) -> Tensor:
        """One object's noisy frames: by the camera, or with prDeep's noise of strength α."""
        if alpha is not None:
            return pr.noise.PrDeep(alpha, generator=generator)(intensity)
        assert self.camera is not None
        if self.camera.mean_photons is None:
            return self.camera.module(generator=generator)(intensity)
        mean = intensity.mean()
        photons = divide(self.camera.mean_photons * torch.ones_like(mean), mean)
        photons = torch.where(photons > 0, photons, self.camera.mean_photons)  # in the dark
        return self.camera.module(photons=photons, generator=generator)(intensity)

    def require_light(self) -> None:
        """Refuse a camera that cannot simulate."""
        camera = self.camera
        if camera and not (camera.photons or camera.mean_photons or camera.gain):
            raise ValueError("camera: to simulate, give `photons` or `mean_photons`")

    def inside(self, x: Tensor) -> Tensor:
        """x without the border, which an instrument may hardly see."""
        edge, (rows, columns) = self.border, x.shape[-2:]
        if 2 * edge >= min(rows, columns):
            raise ValueError(f"a border of {edge} leaves nothing of {columns}x{rows} pixels")
        return x[..., edge : rows - edge, edge : columns - edge]

    def matched(self, x_hat: Tensor, x: Tensor, op: pr.Operator) -> Tensor:
        """The inside of an estimate, freed of what intensities cannot tell."""
        if x_hat.shape != x.shape:
            raise ValueError(
                f"the model returned shape {tuple(x_hat.shape)} for objects of {tuple(x.shape)}"
            )
        if isinstance(op, pr.OversampledFourier):
            x_hat = pr.twin_align(x_hat, x, dim=(-2, -1))
        x_hat = self.inside(x_hat)
        if x.is_complex() or x_hat.is_complex():
            x_hat = pr.align(x_hat, self.inside(x), dim=(-2, -1))
        return x_hat if x.is_complex() else x_hat.real

    def score(self, x_hat: Tensor, x: Tensor, op: pr.Operator) -> tuple[Tensor, float]:
        """The matched estimate, clipped to [0, 1] if real, and its PSNR."""
        x_hat = self.matched(x_hat, x, op)
        x_hat = x_hat if x.is_complex() else x_hat.clamp(0, 1)
        return x_hat, pr.psnr(x_hat, self.inside(x), dim=(-2, -1), align=False).item()


def load(
    kind: type[ConfigType], source: ConfigSource, overrides: Iterable[str], folder: str
) -> ConfigType:
    """Read a config, and give its files their whole paths: a run's copy lies elsewhere."""
    config = load_config(kind, source, overrides, folder=folder)
    _anchor(config, folder_of(source, folder=folder))
    return config


def _anchor(settings: BaseModel, folder: Path) -> None:
    if isinstance(settings, MeasuredInstrument):
        settings.anchor(folder)
    if isinstance(settings, Source) and settings.file:
        settings.file = str((folder / Path(settings.file).expanduser()).resolve())
    for key, value in settings:
        if isinstance(value, BaseModel):
            _anchor(value, folder)
        elif key in ("factory", "design") and isinstance(value, str):
            setattr(settings, key, located(value, folder))


def fixed(op: pr.Operator) -> pr.Operator:
    """The instrument as it is given: `refine` is for `torchpr reconstruct`."""
    if len(op.signal_shape) != 2 or op.batch_shape:
        raise ValueError(f"the instrument must measure one 2-D signal, not {op.extra_repr()}")
    return op.requires_grad_(False)


def fit(picture: Tensor, shape: torch.Size | Shape) -> Tensor:
    """The largest central part of a picture, (H, W), that has these proportions, at this size."""
    if picture.shape == tuple(shape):
        return picture
    zoom = min(have / want for have, want in zip(picture.shape, shape, strict=True))
    part = v2.functional.center_crop(picture[None], [max(round(zoom * n), 1) for n in shape])
    return v2.functional.resize(part, list(shape), InterpolationMode.BICUBIC).clamp(0, 1)[0]
