"""From the command line to a complete config, an operator and frames that are ready to read."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

from torchpr.commands.config import find_config, read_settings, shipped_configs, validated
from torchpr.commands.instruments import Experiment, Files
from torchpr.commands.options import add_override_option, usable_device
from torchpr.commands.reconstruct.auto import expand_auto, setting
from torchpr.commands.reconstruct.from_file import described, merged
from torchpr.commands.reconstruct.settings import ReconstructConfig
from torchpr.commands.reconstruct.trials import find_unknowns
from torchpr.io.geometry import read_geometry

_FOLDER = "reconstruct"


def add_input_options(parser: argparse.ArgumentParser) -> None:
    """Add the frames, `--config` and `--set`, to be passed to `load`."""
    add_frames_argument(parser)
    parser.add_argument(
        "--config",
        metavar="FILE",
        help=f"YAML describing the instrument, or one of: {', '.join(shipped_configs(_FOLDER))}; "
        "a CXI, NeXus or PtyLab file may need none",
    )
    add_override_option(parser)


def add_frames_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "frames",
        type=lambda text: Path(text).expanduser(),
        metavar="FRAMES",
        help="a CXI, NeXus, HDF5, TIFF, .npy, .npz, .mat or .pt file, or a folder of images",
    )


def load(args: argparse.Namespace) -> tuple[ReconstructConfig, Experiment]:
    """Check the input. The operator is on the config's device, and the frames are still on disk."""
    values = gather_settings(args.frames, args.config, args.overrides)
    if not values.get("instrument"):
        raise ValueError(
            f"{args.frames} does not describe its instrument, and no config does. "
            f"`torchpr inspect {args.frames}` writes one to fill in and pass as --config."
        )
    try:
        config = validated(ReconstructConfig, values, args.config or args.frames)
    except ValueError as error:
        advice = ". Give what is required in a config, or as --set instrument.NAME=VALUE"
        raise ValueError(f"{error}{advice * ('required' in str(error))}") from None
    files = Files(args.frames, _folder_of(args.config))
    device = usable_device(config.device)
    dtype = torch.float64 if config.precision == "double" else torch.float32
    frames = config.frames.open(files, config.instrument.count(files), dtype)
    config = find_unknowns(config, frames, files)
    instrument = config.instrument.binned(frames.binning)
    experiment = instrument.experiment(config.frames.centred(frames), files)
    experiment.op.to(device)
    return config, experiment


def gather_settings(frames: Path, config: str | None, overrides: Iterable[str]) -> dict[str, Any]:
    """The user's settings, and beneath them the file's, which are printed."""
    given = expand_auto(read_settings(config, overrides, folder=_FOLDER))
    key = setting(given, ["frames", "key"])
    geometry = read_geometry(frames, key if isinstance(key, str) else None)
    if geometry is None:
        return given
    values, taken = merged(geometry, given)
    lines = described(taken | ({"mask": geometry.mask} if geometry.mask else {}))
    if geometry.standard == "PtyLab" and geometry.axes != ["row", "column"]:
        lines.append("  The picture has the stored frames' axes, without `orientation`.")
    if lines:
        print(f"Read from {frames.name} ({geometry.standard}):", *lines, sep="\n")
    return values


def _folder_of(config: str | None) -> Path:
    """Where the files that a config names are sought."""
    path = None if config is None else find_config(config, folder=_FOLDER)
    return Path() if path is None or path in shipped_configs(_FOLDER).values() else path.parent
