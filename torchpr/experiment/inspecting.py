"""What a file holds, a look at its frames, and a config to start from."""

import math
import shlex
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from torchpr.experiment.auto import setting
from torchpr.experiment.frame_settings import FrameSettings
from torchpr.experiment.instruments import Files
from torchpr.experiment.loading import gather_settings
from torchpr.experiment.template import starting_config
from torchpr.io.arrays import choose, open_catalog
from torchpr.io.atomic import atomic_path
from torchpr.io.formats.stored import Catalog, Stored, explained
from torchpr.io.frames import FrameStack
from torchpr.running.config import read_settings, validated, with_setting
from torchpr.running.folder import CONFIG, Destination
from torchpr.running.messages import log

_LISTED = 60  # arrays
_SAMPLE = 100  # frames that are looked at


def inspect(path: Path, overrides: list[str], destination: Destination) -> str:
    """Log what the file holds, write a picture and a config, and return a summary of them."""
    key = setting(read_settings(None, overrides), ["frames", "key"])
    with open_catalog(path, key) as catalog:
        lines = [f"{path} holds:", *_contents(catalog, path)]
        log.info("\n".join(lines))
        if any(stored.header for stored in catalog.values()):
            return ""  # a table, of positions rather than frames
        guesses = _guesses(catalog, path, key)
        values = gather_settings(
            path, None, [f"frames.{k}={v!r}" for k, v in guesses.items() if k == "key"] + overrides
        )
        for name, value in guesses.items():
            if setting(values, ["frames", name]) is None:
                values = with_setting(values, ["frames", name], value)
        settings = validated(FrameSettings, values.get("frames") or {}, "frames")
        with settings.open(Files(path, Path()), None, torch.float32) as frames:
            facts, pictures = _look(frames)
        text = starting_config(values, catalog, frames, guessed=set(guesses))

    with destination.claim("inspect", [CONFIG, "preview.png"], inputs=[path]) as out:
        out.write_config(text)
        figure = _figure(pictures)
        with atomic_path(out / "preview.png") as partial:
            figure.savefig(partial, dpi=100)
        with out.board({"inspect/contents": "\n".join(lines), "inspect/config": text}) as writer:
            writer.add_figure("inspect/frames", figure, close=False)
    blanks = text.count("# required")
    facts["picture"] = out / "preview.png"
    facts["config"] = f"{out / CONFIG}" + f" ({blanks} to fill in)" * bool(blanks)
    facts["next"] = shlex.join(["torchpr", "reconstruct", str(path), "--config", str(out / CONFIG)])
    return out.summary(facts)


def _contents(catalog: Catalog, path: Path) -> list[str]:
    names = sorted(sorted(catalog, key=lambda name: -math.prod(catalog[name].shape))[:_LISTED])
    width = max(map(len, names), default=0)
    with explained(path):
        lines = [f"  {name:{width}}  {_summary(catalog[name])}" for name in names]
    return lines + [f"  and {len(catalog) - _LISTED} smaller arrays"] * (len(catalog) > _LISTED)


def _summary(stored: Stored) -> str:
    if stored.fault:
        return stored.fault
    if 0 < math.prod(stored.shape) <= 6:
        numbers = ", ".join(f"{value:.6g}" for value in stored.load().ravel().tolist())
        return f"{numbers} {stored.unit}".strip()
    names = (
        f", columns {', '.join(stored.header.names)}"
        if stored.header and stored.header.names
        else ""
    )
    if stored.channels and math.prod(stored.shape[:-2]) > len(channels := stored.channels[1]):
        names = f", channels {', '.join(name or str(n) for n, name in enumerate(channels))}"
    return f"{'×'.join(map(str, stored.shape))} {stored.kind} {stored.unit}".strip() + names


def _guesses(catalog: Catalog, path: Path, key: str | None) -> dict[str, Any]:
    """What `reconstruct` would ask for: the largest array, its square end, and a colour."""
    guesses: dict[str, Any] = {}
    try:
        name = choose(catalog, None if path.is_dir() else key, path)
    except ValueError:
        if key is not None or not catalog:
            raise
        name = guesses["key"] = max(catalog, key=lambda each: math.prod(catalog[each].shape))
    stored = catalog[name]
    shape = stored.shape
    if stored.colour_axis is not None or stored.bayer:
        guesses["channel"] = "green"
    elif stored.channels and math.prod(shape[:-2]) > len(stored.channels[1]):
        guesses["channel"] = 0
    elif len(shape) > 2 and not (stored.frames_first or stored.order):
        skews = [abs(math.log(max(a, 1) / max(b, 1))) for a, b in (shape[-2:], shape[:2])]
        guesses["frame_axis"] = "first" if skews[0] <= skews[1] else "last"
    return guesses


def _look(frames: FrameStack) -> tuple[dict[str, object], dict[str, np.ndarray]]:
    """Figures and pictures of frames from all through the stack."""
    sample = frames.sample(_SAMPLE)
    mean, seen = (part[0].numpy() for part in sample.mean())
    one, valid = (part[0].numpy() for part in frames.read([len(frames) // 2]))
    peak = max(chunk.intensity.max().item() for chunk in sample.chunks())
    facts: dict[str, object] = {
        "frames": f"{len(frames)} of {'×'.join(map(str, frames.frame_shape))}",
        "values": f"mean {mean[seen].mean():.4g}, peak {peak:.6g}, in {len(sample)} of the frames",
        "masked": f"{(~seen).sum()} pixels",
    }
    middle = f"Frame {frames.numbers[len(frames) // 2]}"
    return facts, {
        middle: np.ma.masked_array(one, ~valid),
        "Mean frame": np.ma.masked_array(mean, ~seen),
    }


def _figure(pictures: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    for axes, (title, picture) in zip(figure.subplots(1, 2), pictures.items(), strict=True):
        axes.set(title=title, xlabel="column", ylabel="row", facecolor="red")  # shows where masked
        figure.colorbar(axes.imshow(picture, norm=PowerNorm(0.4), interpolation="nearest"))
    return figure
