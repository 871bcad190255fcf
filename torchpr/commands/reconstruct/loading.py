"""From the command line to a complete config, an operator and frames that are ready to read."""

import argparse
from pathlib import Path

import torch

from torchpr.commands.config import find_config, load_config, shipped_configs
from torchpr.commands.instruments import Experiment, Files
from torchpr.commands.options import add_override_option, usable_device
from torchpr.commands.reconstruct.settings import ReconstructConfig

_FOLDER = "reconstruct"


def add_input_options(parser: argparse.ArgumentParser) -> None:
    """Add the frames, `--config` and `--set`, to be passed to `load`."""
    parser.add_argument(
        "frames",
        type=Path,
        metavar="FRAMES",
        help="a .npy, .npz, .mat, HDF5, CXI or TIFF file, or a folder of numbered images",
    )
    parser.add_argument(
        "--config",
        required=True,
        metavar="FILE",
        help=f"YAML describing the instrument, or one of: {', '.join(shipped_configs(_FOLDER))}",
    )
    add_override_option(parser)


def load(args: argparse.Namespace) -> tuple[ReconstructConfig, Experiment]:
    """Check the input. The operator is on the config's device, and the frames are still on disk."""
    config = load_config(ReconstructConfig, args.config, args.overrides, folder=_FOLDER)
    path = find_config(args.config, folder=_FOLDER)
    files = Files(args.frames, Path() if path in shipped_configs(_FOLDER).values() else path.parent)
    device = usable_device(config.device)
    dtype = torch.float64 if config.precision == "double" else torch.float32
    frames = config.frames.open(files, config.instrument.count(files), dtype)
    experiment = config.instrument.experiment(frames, files)
    experiment.op.to(device)
    return config, experiment
