"""From a file and the user's settings to a complete config, an operator and frames."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

import torchpr as pr
from torchpr.experiment.auto import expand_auto, setting
from torchpr.experiment.from_file import described, merged, readings
from torchpr.experiment.instruments import Files, Setup
from torchpr.experiment.settings import ReconstructConfig
from torchpr.experiment.trials import find_unknowns
from torchpr.io.geometry import read_geometry
from torchpr.running.config import (
    ConfigSource,
    folder_of,
    origin_of,
    read_settings,
    validated,
)
from torchpr.running.devices import usable_device
from torchpr.running.messages import log

_FOLDER = "reconstruct"


def open_experiment(
    path: Path, source: ConfigSource, overrides: Iterable[str] = (), op: pr.Operator | None = None
) -> tuple[ReconstructConfig, Setup, Files]:
    """Check the input, and find what it leaves to the frames. These are still on disk."""
    values = gather_settings(path, source, overrides, op)
    if not values.get("instrument"):
        raise ValueError(
            f"{path} does not describe its instrument, and no config does. "
            f"`torchpr inspect {path}` writes one to fill in and pass as the config."
        )
    try:
        config = validated(ReconstructConfig, values, origin_of(source) if source else path)
    except ValueError as error:
        advice = ". Give what is required in a config, or as --set instrument.NAME=VALUE"
        raise ValueError(f"{error}{advice * ('required' in str(error))}") from None
    files = Files(path, folder_of(source, folder=_FOLDER))
    device = usable_device(config.device)
    dtype = torch.float64 if config.precision == "double" else torch.float32
    frames = config.frames.open(files, config.instrument.count(files), dtype)
    if not config.frames.keep_spoilt:
        frames = config.instrument.sound(frames, files)
    config = find_unknowns(config, frames, files)
    instrument = config.instrument.binned(frames.binning)
    setup = instrument.setup(config.frames.centred(frames), files)
    setup.op.to(device)
    return config, setup, files


def gather_settings(
    frames: Path, config: ConfigSource, overrides: Iterable[str], op: pr.Operator | None = None
) -> dict[str, Any]:
    """The user's settings, and beneath them the file's, which are logged."""
    given = expand_auto(_with_operator(read_settings(config, overrides, folder=_FOLDER), op))
    key = setting(given, ["frames", "key"])
    geometry = read_geometry(frames, key if isinstance(key, str) else None)
    if geometry is None:
        return given
    values, taken = merged(geometry, given)
    if setting(values, ["instrument", "kind"]) == "python":  # which has its own geometry
        values["instrument"] = given["instrument"]
        taken = {name: value for name, value in taken.items() if name.startswith("frames.")}
    lines = described(taken | readings(geometry))
    if geometry.standard == "PtyLab" and geometry.axes != ["row", "column"]:
        lines.append("  The picture has the stored frames' axes, without `orientation`.")
    if lines:
        log.info("\n".join([f"Read from {frames.name} ({geometry.standard}):", *lines]))
    return values


def _with_operator(values: dict[str, Any], op: Any) -> dict[str, Any]:
    """A ready operator as the instrument. Unless the config says, it stays where and as it is."""
    if op is None and isinstance(values.get("instrument"), torch.nn.Module):
        op = values["instrument"]
    if op is None:
        return values
    if not isinstance(op, pr.Operator):
        raise TypeError(f"op must be a pr.Operator, not {type(op).__name__}")
    if (own := op._own_tensor()) is not None:
        precision = "double" if own.real.dtype == torch.float64 else "single"
        values = {"device": str(own.device), "precision": precision} | values
    return values | {"instrument": {"kind": "python", "factory": op}}
