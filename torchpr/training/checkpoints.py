"""The files of a run: checkpoint.npz to go on from, weights.npz to use, and any masks.npy."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpr.experiment.inputs import changed_contents
from torchpr.io.atomic import atomic_path
from torchpr.running.folder import CHECKPOINT
from torchpr.training.optimizers import Optimizers
from torchpr.training.settings import TrainConfig, require_same_run
from torchpr.training.task import Task
from torchpr.weights.archive import Archive, read_archive, write_archive

WEIGHTS, MASKS = "weights.npz", "masks.npy"


class Inputs(NamedTuple):
    """The checksums by which a resumed run knows its data and its files again."""

    images: str
    files: dict[str, str]


def save(
    out: Path,
    step: int,
    task: Task,
    optimizers: Optimizers,
    inputs: Inputs,
    statistics: Mapping[str, Tensor],
) -> None:
    """Store the run as it stands after `step` updates, with the running statistics of that time."""
    config, op = task.config, task.op
    weights = {**task.weights(), **statistics}
    header: dict[str, Any] = {"model": config.model.description(), "step": step}
    if config.model.own:
        header["options"] = config.model.options
    run = {"config": config.model_dump(mode="json"), **inputs._asdict()}
    optics, state = dict(op.named_parameters()), optimizers.state()
    with atomic_path(out / CHECKPOINT) as partial:
        write_archive(
            partial, header | run, {"weights": weights, "optics": optics, "optimizer": state}
        )
    with atomic_path(out / WEIGHTS) as partial:
        halved = {name: w.half() if w.ndim == 2 else w for name, w in weights.items()}
        write_archive(partial, header, {"weights": weights if config.model.own else halved})
    if not (config.fresh_masks or config.instrument):
        with atomic_path(out / MASKS) as partial:
            np.save(partial, op.get_submodule("masks")().detach().cpu().numpy())


def find(out: Path) -> Archive | None:
    """The checkpoint in a run's folder, or None if the run ended before it had one."""
    advice = f"Restore a copy, or begin a new run with --set training.start_from={out / WEIGHTS}"
    if not (out / CHECKPOINT).exists():
        if (out / WEIGHTS).exists():
            raise ValueError(f"{out / CHECKPOINT} is missing. {advice}")
        return None
    try:
        checkpoint = read_archive(out / CHECKPOINT)
    except ValueError as error:
        if (out / WEIGHTS).exists() and error.__cause__:
            raise ValueError(f"{error}. {advice}") from error
        raise
    if "config" not in checkpoint.header:
        raise ValueError(f"{checkpoint.path} holds only weights; pass it as training.start_from")
    return checkpoint


def restore(checkpoint: Archive, task: Task, optimizers: Optimizers, inputs: Inputs) -> int:
    """Put a run back as it was saved, and return its step."""
    header, config = checkpoint.header, task.config
    require_same_run(config, TrainConfig.model_validate(header["config"]))
    if header["images"] != inputs.images:
        raise ValueError(
            "cannot resume: the images are not those that the run began with. Put them back, or "
            f"begin a new run with --set training.start_from={checkpoint.path}"
        )
    if changes := changed_contents(header.get("files", {}), inputs.files):
        raise ValueError(
            f"cannot resume: {'; '.join(changes)}. Put them back, or begin a new run with "
            f"--set training.start_from={checkpoint.path}"
        )
    if header["step"] > config.training.steps:
        raise ValueError(f"the run is at step {header['step']}; training.steps cannot be fewer")
    checkpoint.load("weights", task.weights())
    checkpoint.load("optics", dict(task.op.named_parameters()))
    optimizers.load(checkpoint.group("optimizer"))
    return int(header["step"])
