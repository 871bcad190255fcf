"""What every command does with `--out`."""

import argparse

from torchpr.commands.options import user_path
from torchpr.running.folder import Destination, tensorboard_command

__all__ = ["add_output_options", "destination", "tensorboard_command"]


def add_output_options(parser: argparse.ArgumentParser) -> None:
    """Add `--out` and `--overwrite`, which `destination` reads."""
    parser.add_argument(
        "--out",
        type=user_path,
        metavar="DIR",
        help="folder for results and TensorBoard events (default: a new one under runs/)",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace earlier results in the --out folder"
    )


def destination(args: argparse.Namespace) -> Destination:
    return Destination(args.out, args.overwrite, getattr(args, "resume", False))
