"""`torchpr train`: train a network for an instrument, on simulated or measured frames."""

import argparse
from collections.abc import Callable
from pathlib import Path

from torchpr.commands.options import add_override_option
from torchpr.commands.output import add_output_options
from torchpr.experiment.simulation import load
from torchpr.limits import require_memory
from torchpr.operators.base import Operator
from torchpr.running.config import shipped_configs
from torchpr.running.folder import CONFIG, Output
from torchpr.running.processes import Process, join
from torchpr.training import checkpoints
from torchpr.training.data import Crops
from torchpr.training.loop import train
from torchpr.training.optimizers import Optimizers
from torchpr.training.recordings import Recordings
from torchpr.training.self_supervised import SelfSupervised
from torchpr.training.settings import TrainConfig
from torchpr.training.supervised import Supervised
from torchpr.training.task import Task


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config",
        nargs="?",
        metavar="CONFIG",
        help=f"a YAML file, or a shipped config: {', '.join(shipped_configs('train'))}",
    )
    parser.add_argument(
        "--resume", action="store_true", help="go on with the run in --out; CONFIG may be left out"
    )
    add_override_option(parser)
    add_output_options(parser)


def run(args: argparse.Namespace) -> None:
    config = load(TrainConfig, _config_source(args), args.overrides, "train")
    with join(config.device) as process:
        _run(args, config, process)


def _run(args: argparse.Namespace, config: TrainConfig, process: Process) -> None:
    def say(text: str) -> None:
        if process.leads:
            print(text, flush=True)

    out = Output(args.out or Path("runs"))  # until the leading process has made it
    checkpoint = checkpoints.find(out.folder) if args.resume else None
    places = process.places(config.training.batch)
    task, data = _task(config, places, process, say)
    task.to(process.device)
    optimizers = Optimizers(task.network, config.training)
    first = 0
    if checkpoint is not None:
        first = checkpoints.restore(checkpoint, task, optimizers, data.fingerprint)
    elif config.training.start_from is not None:
        task.start_from(config.training.start_from)
    if process.leads:
        if checkpoint is None:
            args.overwrite |= args.resume  # a run that ended before its first checkpoint
            out = Output.create(args, "train")
            out.discard(*checkpoints.FILES)
        out.write_config(config.to_yaml())

    size = sum(p.numel() for p in optimizers.parameters.values())
    lines = {
        "network": f"{config.model.design}, {size:,} parameters, from step {first}",
        "frames"
        if config.data.frames
        else "images": f"{len(data.training)} to train on, {len(data.validation)} to validate",
    }
    say(out.summary(lines))
    reached = train(task, data, optimizers, process, out, first)
    if reached < config.training.steps:
        say(f"Stopped at step {reached}. Pass --resume --out {out.folder} to go on.")
        raise KeyboardInterrupt
    say(f"weights  {out / checkpoints.WEIGHTS}")


def _task(
    config: TrainConfig, places: range, process: Process, say: Callable[[str], None]
) -> tuple[Task, Crops | Recordings]:
    if getattr(config.instrument, "refine", None):
        say("The instrument stays as it is given: `refine` is for `torchpr reconstruct`.")
    if config.data.frames:
        if config.camera:
            say("`camera` is for simulation. Measured frames take `frames.dark` and `saturation`.")
        recordings = Recordings(config, places)
        _require_room(config, len(places), process, recordings.op)
        return SelfSupervised(config, places, recordings.op), recordings
    op = config.operator((config.data.crop, config.data.crop)) if config.instrument else None
    _require_room(config, len(places), process, op)
    task = Supervised(config, places, op)
    return task, Crops(config, places, say, task.op.signal_shape)


def _config_source(args: argparse.Namespace) -> str | Path:
    out = args.out
    if not args.resume:
        if args.config is None:
            raise ValueError(
                f"give a CONFIG: a file, or one of {', '.join(shipped_configs('train'))}"
            )
        if out and not args.overwrite and (out / checkpoints.CHECKPOINT).exists():
            raise ValueError(f"{args.out} holds a run; pass --resume, --overwrite or another --out")
        return str(args.config)
    if out is None or args.overwrite:
        raise ValueError("--resume needs the run's folder as --out, and no --overwrite")
    if not ((out / CONFIG).exists() or (out / checkpoints.CHECKPOINT).exists()):
        raise ValueError(f"{out} holds no run to resume; leave out --resume to begin one")
    return args.config or out / CONFIG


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
