"""Command-line options that mean the same in every command."""

import argparse
import os
import shlex
import subprocess
from pathlib import Path

import torch


def add_output_options(parser: argparse.ArgumentParser) -> None:
    """Add `--out` and `--overwrite`, to be passed to `torchpr.io.atomic.prepare_output`."""
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="folder for results and TensorBoard events (default: a new one under runs/)",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace earlier results in the --out folder"
    )


def add_override_option(parser: argparse.ArgumentParser) -> None:
    """Add `--set`, whose values arrive in `args.overrides`, to be passed to `load_config`."""
    parser.add_argument(
        "--set",
        dest="overrides",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change one setting of the config; nested keys take dots; may be repeated",
    )


def usable_device(name: str) -> torch.device:
    """The device of that name, or a ValueError if this machine cannot compute on it."""
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:  # by how torch was built
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"device {name!r} cannot be used ({reason}); try cpu") from None
    return torch.device(name)


def tensorboard_command(folder: Path) -> str:
    """The command that shows `folder`, quoted to be pasted into a shell."""
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join(["tensorboard", "--logdir", str(folder)])
