"""`kind: file`: the instrument of a lab's file, for the commands that simulate or train."""

import copy
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

import torchpr as pr
from torchpr.experiment.inputs import checksums, file_checksum
from torchpr.experiment.instruments import Files, InstrumentSettings
from torchpr.experiment.instruments.base import ALL, Chosen, Shape
from torchpr.experiment.loading import open_experiment
from torchpr.experiment.run import Run
from torchpr.experiment.settings import ReconstructConfig
from torchpr.io.geometry import read_geometry
from torchpr.running.config import find_config
from torchpr.running.imports import located
from torchpr.running.messages import log
from torchpr.running.processes import Process

_LENGTHS = ("wavelength", "pixel", "distance", "height", "na")
_SAME = 1e-3  # relative: a beamline's readings of one setting differ by less


class Measured(NamedTuple):
    config: ReconstructConfig  # with all that the file gave and the search found
    files: Files
    op: pr.Operator  # fitted
    entries: np.ndarray  # the frames that it makes, among those of the file


class MeasuredInstrument(InstrumentSettings):
    """The operator of `pr.load(file, config)`, with its unknowns fitted to that file's frames."""

    usual_faults = ()

    kind: Literal["file"]
    file: str
    config: str | dict[str, Any] | None = None

    @cached_property
    def _measured(self) -> Measured:
        path = Path(self.file).expanduser()
        config, setup, files = open_experiment(path, self.config)
        if any(p.requires_grad for p in setup.op.parameters()):
            log.info(f"Fitting the instrument to {path.name}")
            result = Run(config, setup, files, Process.alone(config.device)).in_memory()
            if result.status == "diverged":
                raise ValueError(f"the fit to {path} diverged; mend it with `torchpr reconstruct`")
            log.info(
                f"  residual {result.residual:.4f} after {result.steps} steps: {result.status}"
            )
        return Measured(config, files, setup.op.cpu(), setup.frames.entries)

    def __getstate__(self) -> dict[str, Any]:
        """Without the operator, whose class a spawned worker may not be able to import."""
        return super().__getstate__() | {"__dict__": dict(self)}

    def measured(self) -> Measured:
        """The file is opened and fitted once, when it is first needed."""
        return self._measured

    def count(self, files: Files) -> int:
        return self._measured.op.measurement_shape[:-2].numel()

    def operator(
        self, shape: Shape, files: Files, dtype: torch.dtype, chosen: Chosen = ALL
    ) -> pr.Operator:
        return copy.deepcopy(self._measured.op).to(dtype)

    def anchor(self, folder: Path) -> None:
        """Give the files, which are relative to `folder`, their whole paths."""
        self.file = _anchored(self.file, "file", folder)
        if isinstance(self.config, dict):
            self.config = _anchored(self.config, "config", folder)
        elif self.config and (folder / Path(self.config).expanduser()).is_file():
            self.config = _anchored(self.config, "file", folder)

    def checksums(self) -> dict[str, str]:
        """Of the file, of its config, and of the files that this names."""
        config, files, *_ = self._measured
        sums = {f"instrument.config.{k}": v for k, v in checksums(config, files).items()}
        if isinstance(self.config, str):
            sums["instrument.config"] = file_checksum(
                find_config(self.config, folder="reconstruct")
            )
        return sums | {"instrument.file": file_checksum(Path(self.file).expanduser())}


def require_same_geometry(path: Path, reference: Path, key: str | None) -> None:
    """Refuse a file that says of itself that it was taken with other optics."""
    theirs, ours = read_geometry(path, key), read_geometry(reference, key)
    for name in _LENGTHS:
        a, b = getattr(theirs, name, None), getattr(ours, name, None)
        if a is not None and b is not None and not np.allclose(a, b, rtol=_SAME, atol=0):
            raise ValueError(f"its {name} is {a}, and that of {reference.name} is {b}")


def _anchored(value: Any, key: str, folder: Path) -> Any:
    if isinstance(value, dict) and key != "options":
        return {name: _anchored(each, name, folder) for name, each in value.items()}
    if isinstance(value, str) and key == "file":
        return str((folder / Path(value).expanduser()).resolve())
    return located(value, folder) if isinstance(value, str) and key == "factory" else value
