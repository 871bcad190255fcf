"""From a file and the user's settings to a complete config, an operator and frames."""

import warnings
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
from torchpr.io.arrays import open_array
from torchpr.io.geometry import read_geometry
from torchpr.running.config import (
    ConfigSource,
    folder_of,
    origin_of,
    read_settings,
    validated,
    with_setting,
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
    device = usable_device(config.device, config.precision)
    dtype = torch.float64 if config.precision == "double" else torch.float32
    frames = config.frames.open(files, config.instrument.recorded(files), dtype)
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
        return _with_raster(given, frames)
    values, taken = merged(geometry, given)
    if setting(values, ["instrument", "kind"]) == "python":  # which has its own geometry
        values["instrument"] = given["instrument"]
        taken = {name: value for name, value in taken.items() if name.startswith("frames.")}
    lines = described(taken | readings(geometry))
    if geometry.standard == "PtyLab" and geometry.axes != ["row", "column"]:
        lines.append("  The picture has the stored frames' axes, without `orientation`.")
    if lines:
        log.info("\n".join([f"Read from {frames.name} ({geometry.standard}):", *lines]))
    return _with_raster(values, frames)


def _with_raster(values: dict[str, Any], path: Path) -> dict[str, Any]:
    """A raster has the shape of a 4-D stack, whose scan comes first unless something says not."""
    place, frames = ["instrument", "positions"], values.get("frames") or {}
    if setting(values, [*place, "step"]) is None or not isinstance(frames, dict):
        return values
    key, axis = frames.get("key"), str(frames.get("frame_axis")).lower()
    with open_array(path, key if isinstance(key, str) else None) as stored:
        if len(stored.shape) != 4 or stored.colour_axis is not None or stored.channels:
            return values
        if axis == "none" and not stored.order:
            values = with_setting(values, ["frames", "frame_axis"], "first")
        order = {"none": stored.order, "last": (2, 3)}.get(axis) or (0, 1)
        shape = [stored.shape[index] for index in order[:2]]
    given = setting(values, [*place, "shape"])
    if given == shape[::-1] != shape:
        warnings.warn(
            f"instrument.positions.shape is {given}, but {path} has {shape[0]} lines of "
            f"{shape[1]} frames. Leave it out, unless the file is wrong.",
            stacklevel=1,
        )
    return with_setting(values, [*place, "shape"], shape) if given is None else values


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
