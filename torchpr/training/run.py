"""A training run with its folder: set up, begun or resumed, and trained."""

from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

from torchpr.experiment.inputs import named_files
from torchpr.experiment.instruments import Files
from torchpr.experiment.simulation import ANYWHERE
from torchpr.limits import require_memory
from torchpr.operators.base import Operator
from torchpr.running.folder import CHECKPOINT, CONFIG, Destination, Output
from torchpr.running.messages import log
from torchpr.running.processes import Process
from torchpr.training import checkpoints, loop
from torchpr.training.data import Crops
from torchpr.training.optimizers import Optimizers
from torchpr.training.recordings import Recordings
from torchpr.training.self_supervised import SelfSupervised
from torchpr.training.settings import TrainConfig
from torchpr.training.supervised import Supervised
from torchpr.training.task import Task

_FILES = (CHECKPOINT, checkpoints.WEIGHTS, checkpoints.MASKS, CONFIG)


class Trained(NamedTuple):
    task: Task  # with the `network` and its `op`
    weights: Path


def train(
    config: TrainConfig,
    destination: Destination,
    process: Process | None = None,
    *,
    progress: bool = False,
) -> Trained:
    """Train to the last step. Ctrl-C or SIGTERM saves the run, and raises KeyboardInterrupt."""
    process = process or Process.alone(config.device)
    folder = destination.folder if destination.resume else None
    checkpoint = None if folder is None else checkpoints.find(folder)
    task, data = _task(config, process.places(config.training.batch), process)
    task.to(process.device)
    optimizers = Optimizers(task.network, config.training)
    files = Files(data.paths[0], Path()) if isinstance(data, Recordings) else ANYWHERE
    inputs, first = checkpoints.Inputs(data.fingerprint, config.checksums(files)), 0
    if checkpoint is not None:
        first = checkpoints.restore(checkpoint, task, optimizers, inputs)
    elif config.training.start_from is not None:
        task.start_from(config.training.start_from)

    claim = destination.claim("train", _FILES, inputs=named_files(config, files))
    with claim if process.leads else nullcontext(Output(destination.folder or Path("runs"))) as out:
        if process.leads:
            out.write_config(config.to_yaml())
        size = sum(p.numel() for p in optimizers.parameters.values())
        lines = {"network": f"{config.model.design}, {size:,} parameters, from step {first}"}
        counts = f"{len(data.training)} to train on, {len(data.validation)} to validate"
        if isinstance(data, Recordings) and len(data.paths) == 1:
            counts = f"one file, with {config.training.held_out:.0%} of its pixels to validate"
        log.info(out.summary(lines | {"frames" if config.data.frames else "images": counts}))
        reached = loop.train(task, data, optimizers, process, out, first, inputs, progress)
        if reached < config.training.steps:
            log.info(f"Stopped at step {reached}. Pass --resume --out {out.folder} to go on.")
            raise KeyboardInterrupt
    return Trained(task, out / checkpoints.WEIGHTS)


def _task(config: TrainConfig, places: range, process: Process) -> tuple[Task, Crops | Recordings]:
    if getattr(config.instrument, "refine", None):
        log.info("The instrument stays as it is given: `refine` is for `torchpr reconstruct`.")
    if config.data.frames:
        if config.camera:
            log.info(
                "`camera` is for simulation. Measured frames take `frames.dark` and `saturation`."
            )
        recordings = Recordings(config, places)
        _require_room(config, len(places), process, recordings.op)
        return SelfSupervised(config, places, recordings.op), recordings
    op = config.operator((config.data.crop, config.data.crop)) if config.instrument else None
    _require_room(config, len(places), process, op)
    task = Supervised(config, places, op)
    return task, Crops(config, places, log.info, task.op.signal_shape)


def _require_room(config: TrainConfig, batch: int, process: Process, op: Operator | None) -> None:
    """Refuse a network whose weights, with their optimiser, or whose features cannot fit."""
    model, pixels = config.model, batch * config.data.crop**2
    numbers = 8 * pixels * max(config.measurement.num_masks)
    if op is not None:
        pixels, numbers = batch * op.signal_shape.numel(), 8 * batch * op.measurement_shape.numel()
    for blocks in [] if model.own else model.stages:
        for level, (width, count) in enumerate(zip(model.widths, blocks, strict=True)):
            numbers += count * width * (54 * width + pixels // 4**level)
    require_memory(
        4 * numbers, "Training", "Lower training.batch, data.crop or model.widths.", process.device
    )
