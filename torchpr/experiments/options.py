"""Command-line options that mean the same in every command."""

import argparse
from pathlib import Path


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
