"""From the command line to a complete config, an operator and frames that are ready to read."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

from torchpr.experiment.auto import expand_auto, setting
from torchpr.experiment.from_file import described, merged, readings
from torchpr.experiment.instruments import Files, Setup
from torchpr.experiment.settings import ReconstructConfig
from torchpr.experiment.trials import find_unknowns
from torchpr.io.geometry import read_geometry
from torchpr.running.config import find_config, read_settings, shipped_configs, validated
from torchpr.running.devices import usable_device
from torchpr.running.messages import log

_FOLDER = "reconstruct"


def load(
    path: Path, source: str | None, overrides: Iterable[str] = ()
) -> tuple[ReconstructConfig, Setup]:
    """Check the input. The operator is on the config's device, and the frames are still on disk."""
    values = gather_settings(path, source, overrides)
    if not values.get("instrument"):
        raise ValueError(
            f"{path} does not describe its instrument, and no config does. "
            f"`torchpr inspect {path}` writes one to fill in and pass as --config."
        )
    try:
        config = validated(ReconstructConfig, values, source or path)
    except ValueError as error:
        advice = ". Give what is required in a config, or as --set instrument.NAME=VALUE"
        raise ValueError(f"{error}{advice * ('required' in str(error))}") from None
    files = Files(path, _folder_of(source))
    device = usable_device(config.device)
    dtype = torch.float64 if config.precision == "double" else torch.float32
    frames = config.frames.open(files, config.instrument.count(files), dtype)
    if not config.frames.keep_spoilt:
        frames = config.instrument.sound(frames, files)
    config = find_unknowns(config, frames, files)
    instrument = config.instrument.binned(frames.binning)
    setup = instrument.setup(config.frames.centred(frames), files)
    setup.op.to(device)
    return config, setup


def gather_settings(frames: Path, config: str | None, overrides: Iterable[str]) -> dict[str, Any]:
    """The user's settings, and beneath them the file's, which are logged."""
    given = expand_auto(read_settings(config, overrides, folder=_FOLDER))
    key = setting(given, ["frames", "key"])
    geometry = read_geometry(frames, key if isinstance(key, str) else None)
    if geometry is None:
        return given
    values, taken = merged(geometry, given)
    lines = described(taken | readings(geometry))
    if geometry.standard == "PtyLab" and geometry.axes != ["row", "column"]:
        lines.append("  The picture has the stored frames' axes, without `orientation`.")
    if lines:
        log.info("\n".join([f"Read from {frames.name} ({geometry.standard}):", *lines]))
    return values


def _folder_of(config: str | None) -> Path:
    """Where the files that a config names are sought."""
    path = None if config is None else find_config(config, folder=_FOLDER)
    return Path() if path is None or path in shipped_configs(_FOLDER).values() else path.parent
