"""`torchpr train`: train a network for an instrument, on simulated or measured frames."""

import argparse
from pathlib import Path

from torchpr.commands.options import add_override_option
from torchpr.commands.output import add_output_options, destination
from torchpr.experiment.simulation import load
from torchpr.running.config import shipped_configs
from torchpr.running.folder import CHECKPOINT, CONFIG
from torchpr.running.processes import join
from torchpr.training.run import train
from torchpr.training.settings import TrainConfig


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
    where = destination(args)
    config = load(TrainConfig, _config_source(args), args.overrides, "train")
    with join(config.device) as process:
        trained = train(config, where, process, progress=True)
    if process.leads:
        print(f"weights  {trained.weights}")


def _config_source(args: argparse.Namespace) -> str | Path:
    if not args.resume:
        if args.config is None:
            shipped = ", ".join(shipped_configs("train"))
            raise ValueError(f"give a CONFIG: a file, or one of {shipped}")
        return str(args.config)
    if not ((args.out / CONFIG).exists() or (args.out / CHECKPOINT).exists()):
        raise ValueError(f"{args.out} holds no run to resume; leave out --resume to begin one")
    return args.config or args.out / CONFIG
