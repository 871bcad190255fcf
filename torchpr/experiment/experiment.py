"""What `pr.load` returns."""

from os import PathLike
from pathlib import Path

import torch

import torchpr as pr
from torchpr.experiment.instruments import Files, Setup
from torchpr.experiment.run import Run
from torchpr.experiment.settings import ReconstructConfig
from torchpr.io.frames import Frames
from torchpr.running.folder import Destination
from torchpr.running.processes import Process
from torchpr.solvers.results import Callback


class Experiment:
    """Measured frames and the operator that models them. `pr.load` makes one.

    Attributes:
        op: The instrument, on the config's device. `reconstruct` fits its unknowns in place.
        config: Every setting, with those that the file gave and those that were found.
            `config.to_yaml()` is a config file that needs no search.
    """

    def __init__(self, config: ReconstructConfig, setup: Setup, files: Files) -> None:
        self.config, self._setup, self._files = config, setup, files

    @property
    def op(self) -> pr.Operator:
        return self._setup.op

    def __repr__(self) -> str:
        name = f"{type(self.op).__name__} {self.op.extra_repr()}"
        return f"Experiment({str(self._files.frames)!r}, {name})"

    def read(self) -> Frames:
        """The intensities b and the mask `valid`, in the shape and on the device of `op`."""
        device, dtype = self._placement()
        b, valid = self._setup.read(device)
        return Frames(b.to(dtype), valid)

    def reconstruct(
        self,
        *,
        callback: Callback | None = None,
        progress: bool = False,
        out: str | PathLike[str] | None = None,
        overwrite: bool = False,
        resume: bool = False,
    ) -> pr.Result:
        """Find the signal as `torchpr reconstruct` does, and fit the unknowns of `op` in place.

        A second call begins with the fitted `op`.

        Args:
            callback: Called with a `Step` at the start and after each step.
            progress: Show a progress bar.
            out: A folder for the files that the command writes. By default nothing is written.
            overwrite: Replace earlier results in `out`.
            resume: Go on with the interrupted run in `out`.
        """
        if out is None and (overwrite or resume):
            raise ValueError("overwrite and resume are for a results folder; pass it as out=")
        device, dtype = self._placement()
        if dtype != self._setup.frames.dtype:
            raise ValueError(
                f"op has been cast to {dtype}, and the frames have not. Set `precision` in the "
                "config that you pass to pr.load."
            )
        config = self.config.model_copy(update={"device": str(device)})
        run = Run(config, self._setup, self._files, Process(0, 1, device), callback, progress)
        if out is None:
            return run.in_memory()
        return run.into(Destination(Path(out).expanduser(), overwrite, resume)).result

    def _placement(self) -> tuple[torch.device, torch.dtype]:
        """The device and precision of `op`, which the user may have moved."""
        own = self.op._own_tensor()
        if own is None:
            return torch.device(self.config.device), self._setup.frames.dtype
        return own.device, own.real.dtype
