"""Command-line options that mean the same in every command."""

import argparse
from pathlib import Path

from torchpr.running.config import shipped_configs


def user_path(text: str) -> Path:
    """A path in which ~ is the home folder, even where the shell has left it."""
    return Path(text).expanduser()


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


def add_input_options(parser: argparse.ArgumentParser) -> None:
    """Add the frames, `--config` and `--set`."""
    add_frames_argument(parser)
    shipped = ", ".join(shipped_configs("reconstruct"))
    parser.add_argument(
        "--config",
        metavar="FILE",
        help=f"YAML describing the instrument, or one of: {shipped}; "
        "a CXI, NeXus or PtyLab file may need none",
    )
    add_override_option(parser)


def add_frames_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "frames",
        type=user_path,
        metavar="FRAMES",
        help="a CXI, NeXus, HDF5, TIFF, .npy, .npz, .mat or .pt file, or a folder of images",
    )
