"""The settings of a comparison."""

import re
from typing import Annotated, Any, Literal, TypeVar

import torch
from pydantic import AfterValidator, Field, field_validator, model_validator

import torchpr as pr
from torchpr.experiment.simulation import ANYWHERE, Instrument, Side
from torchpr.running.config import Config, Settings

T = TypeVar("T")
# A list that is not empty, with repeats dropped.
Several = Annotated[list[T], Field(min_length=1), AfterValidator(lambda v: list(dict.fromkeys(v)))]
Count = Annotated[int, Field(ge=1, le=1_000_000)]

# A noisy trial succeeds within this many times the noise's relative size. With a Gaussian matrix
# and N = 6d, the Cramér–Rao bound is below 1 time.
_NOISE_MARGIN = 3
_WORST_SUCCESS = 0.5  # a guess has an error of 1 or more
_MOST_PANELS = 100  # ratios times noise levels, for the plots' sake


class Run(Config):
    """The settings that `compare` shares with `reproduce`."""

    seed: int = Field(default=0, ge=0, lt=2**63)
    precision: Literal["single", "double"] = "double"
    device: str = "cpu"

    @property
    def dtype(self) -> torch.dtype:
        return torch.complex128 if self.precision == "double" else torch.complex64


class Entry(Settings):
    """A solver, the options to build it with, and its name in the results."""

    name: str
    label: str = Field(default="", max_length=80)
    options: dict[str, Any] = Field(default={})

    @model_validator(mode="after")
    def _labelled(self) -> "Entry":
        self.label = self.label or self.name.rpartition(":")[2].lstrip("_")
        # Spreadsheets take other first characters for a formula.
        if not (self.label[:1].isalnum() and self.label.isprintable()):
            raise ValueError(f"label {self.label!r} must be one line, from a letter or a digit on")
        return self


class Comparison(Run):
    """The settings that docs/reference/commands.md describes."""

    solvers: list[Entry] = Field(
        default=[Entry(name=name) for name in ("AlternatingGradient", "WirtingerFlow", "RAAR")],
        min_length=1,
        max_length=40,
    )
    operator: str = "gaussian"
    instrument: Instrument | None = None
    frame: tuple[Side, Side] | None = None
    signal: str = "complex"
    shape: list[Count] = Field(default=[64], min_length=1)
    ratios: Several[Annotated[float, Field(gt=0, le=1000)]] = Field(default=[3.0, 4.0, 6.0])
    noise: Literal["shot", "gaussian"] = "shot"
    snr: Several[Annotated[float, Field(ge=-20, le=140)] | None] = Field(default=[None])
    trials: Count = 50
    batch: Count = 25
    max_steps: Count = 2500
    tol: float = Field(default=1e-6, ge=0, lt=1)
    success: float = Field(default=1e-5, gt=0)
    precision: Literal["single", "double"] = "single"

    @model_validator(mode="before")
    @classmethod
    def _samples_for_an_instrument(cls, values: Any) -> Any:
        """White noise is no sample for a microscope."""
        lab = isinstance(values, dict) and values.get("instrument")
        own = isinstance(lab, dict) and str(lab.get("kind")).lower() == "python"
        return {"signal": "sample"} | values if lab and not own else values

    @field_validator("solvers", mode="before")
    @classmethod
    def _names_alone(cls, solvers: Any) -> Any:
        if not isinstance(solvers, list):
            return solvers
        return [{"name": each} if isinstance(each, str) else each for each in solvers]

    @model_validator(mode="after")
    def _can_be_told_apart(self) -> "Comparison":
        folders = [run_folder(entry.label) for entry in self.solvers]
        for entry, folder in zip(self.solvers, folders, strict=True):
            if folders.count(folder) > 1:
                raise ValueError(f"two solvers are labelled like {entry.label!r}; set `label`")
        if len(self.ratios) * len(self.snr) > _MOST_PANELS:
            raise ValueError(f"ratios and snr make over {_MOST_PANELS} pairs; split the run")
        return self

    @model_validator(mode="after")
    def _can_be_recovered(self) -> "Comparison":
        if (self.operator, self.signal) == ("real_gaussian", "complex"):
            raise ValueError(
                "a real matrix cannot tell a complex signal from its conjugate; "
                "with real_gaussian, add --set signal=real"
            )
        return self

    @model_validator(mode="after")
    def _one_source_of_operators(self) -> "Comparison":
        if self.frame and not self.instrument:
            raise ValueError("`frame` is the size of an `instrument`'s frames; leave it out")
        if self.instrument:
            if self.operator != Comparison.model_fields["operator"].default:
                raise ValueError("give `operator` or `instrument`, not both")
            if not (self.frame or self.instrument.kind in ("file", "python")):
                raise ValueError(
                    "give the size of the instrument's frames, as in `frame: [64, 64]`"
                )
        return self

    def own_operator(self) -> pr.Operator:
        """That of `instrument`, which every trial shares."""
        assert self.instrument is not None
        op = self.instrument.operator(self.frame or (1, 1), ANYWHERE, self.dtype.to_real())
        return op.requires_grad_(False)

    def threshold(self, snr: float | None) -> float:
        """The relative error below which a trial at this noise level succeeds."""
        if snr is None:
            return self.success
        return max(self.success, min(_NOISE_MARGIN * 10 ** (-snr / 20), _WORST_SUCCESS))


def run_folder(label: str) -> str:
    """Where a solver's TensorBoard events go: a name that every file system takes."""
    return "solvers/" + re.sub(r"[^\w+=-]", "_", label.casefold())
