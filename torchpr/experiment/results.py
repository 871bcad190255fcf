"""The files of a reconstruction: arrays, TIFFs that know their scale, and a preview."""

import csv
import io
import math
from pathlib import Path
from typing import Any, cast

import numpy as np
import tifffile
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar  # type: ignore
from torch import Tensor

import torchpr as pr
from torchpr.experiment.instruments import Setup
from torchpr.experiment.instruments.positions import Table
from torchpr.experiment.settings import ReconstructConfig
from torchpr.experiment.solver_settings import OutputSettings
from torchpr.io.atomic import atomic_path, write_text
from torchpr.metrics.resolution import RingCorrelation, phase_ramp, tilted
from torchpr.operators.scanning import Scanning, illumination
from torchpr.parts.coefficients import Coefficients

_UNWRAPPED, _RINGS, _POSITIONS = "phase_unwrapped.tif", "ring_correlation.csv", "positions.csv"
OPTIONAL_FILES = _UNWRAPPED, _RINGS, _POSITIONS
FILES = (
    "result.npy",
    "instrument.npz",
    "amplitude.tif",
    "phase.tif",
    "preview.png",
    *OPTIONAL_FILES,
)

_WELL_LIT = 0.05  # of the brightest illumination; dimmer parts of a scan are mostly noise
_SHARPEST = 2048  # pixels along a side of the preview's data; drawing more takes gigabytes
_TITLES = {"amplitude": "Amplitude", "phase": "Phase (rad)"}
_UNITS = ((1.0, "m"), (1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm"), (1e-12, "pm"))


@torch.no_grad()
def normalized(x: Tensor, op: pr.Operator, settings: OutputSettings) -> Tensor:
    """x with a mean phase of zero where it is well lit, and without a ramp that is the probe's.

    The frames are the same for both. The probe is changed in place.
    """
    if not getattr(op, "linear", True):  # then the global phase may well show in the frames
        return x
    lit = well_lit(op)
    if settings.remove_raster and _shares_with_probe(x, op):
        x = pr.remove_raster(cast(pr.Ptychography, op), x)
    if settings.remove_ramp:
        x = _without_ramp(x, op, lit)
    turned = pr.align(x + 0j, lit.to(x.dtype), dim=tuple(range(x.ndim)))
    return turned if x.is_complex() else turned.real


@torch.no_grad()
def write_results(
    out: Path,
    x: Tensor,
    setup: Setup,
    pixel: list[float] | None,
    rings: RingCorrelation | None,
    config: ReconstructConfig,
) -> None:
    """Write x and the instrument. The user's own instrument is written as its state dict."""
    op = setup.op
    signal, lit = (x + 0j).cpu().numpy(), well_lit(op).cpu().numpy()
    with atomic_path(out / "result.npy") as partial:
        np.save(partial, signal)
    parts = {k: v() for k, v in op.named_children() if isinstance(v, Coefficients)}
    tensors = op.state_dict() if config.instrument.kind == "python" else parts
    arrays: dict[str, Any] = {k: t.numpy(force=True) for k, t in tensors.items()}
    if setup.stage is not None:
        _write_positions(out / _POSITIONS, setup.frames.numbers, setup.stage.positions())
    with atomic_path(out / "instrument.npz") as partial:
        np.savez(partial, **arrays)
    pictures = {"amplitude": np.abs(signal), "phase": np.angle(signal)}
    pixel = pixel[-2:] if pixel and min(pixel) > 0 and signal.ndim > 1 else None
    for name, picture in pictures.items():
        _write_tiff(out / f"{name}.tif", picture, pixel)
    if config.output.unwrap:
        pictures["phase"] = unwrapped(pictures["phase"], lit)
        _write_tiff(out / _UNWRAPPED, pictures["phase"], pixel)
    _write_preview(out / "preview.png", pictures, lit, pixel)
    if rings is not None:
        columns = torch.stack(rings[:3], dim=1).tolist()
        rows = [
            "frequency,correlation,threshold",
            *(",".join(f"{v:.6g}" for v in r) for r in columns),
        ]
        write_text(out / _RINGS, "\n".join(rows) + "\n")


@torch.no_grad()
def well_lit(op: pr.Operator) -> Tensor:
    """Where the signal had enough light to be trusted."""
    if isinstance(op, pr.Ptychography):  # whose AᴴA would take a probe for each frame
        light = illumination(op.scan(), op.signal_shape)
    elif isinstance(op, Scanning) or not isinstance(gram := op.gram(), pr.DiagonalGram):
        return torch.ones(op.signal_shape, dtype=torch.bool, device=op._device())
    else:
        light = gram.diagonal
    return ~(light < _WELL_LIT * light.max()).expand(op.signal_shape)


def unwrapped(phase: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """The phase without its jumps of 2π where it is lit, and left as it is elsewhere."""
    from skimage.restoration import unwrap_phase

    if phase.ndim == 1:
        return np.unwrap(phase)
    if phase.ndim > 3:
        return np.stack([unwrapped(*pair) for pair in zip(phase, lit, strict=True)])
    known = lit & np.isfinite(phase)  # scikit-image never returns from a NaN
    whole = unwrap_phase(np.ma.masked_array(np.where(known, phase, 0), ~known), rng=0)
    turns = np.round(np.ma.median(whole) / math.tau)
    return np.where(known, whole.filled(0) - math.tau * turns, phase)


def _shares_with_probe(x: Tensor, op: pr.Operator) -> bool:
    return isinstance(op, pr.Ptychography) and "probe" in op.learned() and x.is_complex()


def _without_ramp(x: Tensor, op: pr.Operator, lit: Tensor) -> Tensor:
    """Hand the ramp of x to the probe, if that was fitted: the frames cannot tell whose it is."""
    if not (isinstance(op, pr.Ptychography) and _shares_with_probe(x, op)):
        return x
    slope = phase_ramp(x, lit)
    op.probe().copy_(tilted(op.probe(), slope))
    return tilted(x, -slope)


def _write_positions(path: Path, frames: np.ndarray, table: Table) -> None:
    text = io.StringIO()
    lines = zip(frames.tolist(), table.values.tolist(), strict=True)
    rows = [(frame, *(f"{value:.12g}" for value in values)) for frame, values in lines]
    csv.writer(text, lineterminator="\n").writerows([("frame", *table.names), *rows])
    write_text(path, text.getvalue())


def _write_tiff(path: Path, picture: np.ndarray, pixel: list[float] | None) -> None:
    scale: dict[str, Any] = {}
    if pixel is not None:  # ImageJ reads pixels per unit, columns first
        scale = {"resolution": (1e-6 / pixel[1], 1e-6 / pixel[0]), "metadata": {"unit": "um"}}
    picture = (
        picture.reshape(-1, *picture.shape[-2:]) if picture.ndim > 2 else np.atleast_2d(picture)
    )
    with atomic_path(path) as partial:
        tifffile.imwrite(partial, picture.astype(np.float32), imagej=True, **scale)


def _write_preview(
    path: Path, pictures: dict[str, np.ndarray], lit: np.ndarray, pixel: list[float] | None
) -> None:
    """A 1-D signal is drawn as curves, and a volume by its slice with the most light."""
    if lit.ndim == 1:
        figure = Figure(figsize=(13, 4), layout="constrained")
        for axes, (name, curve) in zip(figure.subplots(1, 2), pictures.items(), strict=True):
            axes.plot(np.ma.masked_array(curve, ~lit))
            axes.set(title=_TITLES[name], xlabel="sample")
    else:
        light = np.where(lit, 1 + pictures["amplitude"], 0).sum((-2, -1))
        best = np.unravel_index(light.argmax(), light.shape)
        figure = _images({name: each[best] for name, each in pictures.items()}, lit[best], pixel)
        if best:
            figure.suptitle(f"Slice {', '.join(map(str, best))}")
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=120)


def _images(pictures: dict[str, np.ndarray], lit: np.ndarray, pixel: list[float] | None) -> Figure:
    stretch = pixel[0] / pixel[1] if pixel else 1.0
    aspect = min(max(stretch * lit.shape[0] / lit.shape[1], 0.2), 2.0)
    figure = Figure(figsize=(13, 5.6 * aspect + 0.5), layout="constrained")
    for axes, (name, picture) in zip(figure.subplots(1, 2), pictures.items(), strict=True):
        low, high = np.percentile(picture[lit], (0.2, 99.8))
        thin = math.ceil(max(lit.shape) / _SHARPEST)
        shown = np.ma.masked_array(picture, ~lit)[::thin, ::thin]
        image = axes.imshow(shown, cmap="gray", vmin=low, vmax=high, aspect=stretch)
        figure.colorbar(image, shrink=0.8)
        axes.set(title=_TITLES[name], xticks=[], yticks=[])
        if pixel is not None:
            _add_scale_bar(axes, thin * pixel[1], shown.shape[1])
    return figure


def scale_bar(width: float) -> tuple[float, str]:
    """The longest round length that spans at most a quarter of `width`, and its label.

    >>> scale_bar(236e-6)[1]
    '50 µm'
    """
    decade = 10.0 ** math.floor(math.log10(width / 4))
    length = decade * max(step for step in (1, 2, 5) if step == 1 or step * decade <= width / 4)
    return length, length_label(length)


def length_label(length: float) -> str:
    size, unit = next((entry for entry in _UNITS if length > 0.9995 * entry[0]), _UNITS[-1])
    return f"{length / size:.3g} {unit}"


def _add_scale_bar(axes: Axes, pixel: float, columns: int) -> None:
    length, label = scale_bar(pixel * columns)
    thickness = columns / 150
    bar = AnchoredSizeBar(
        axes.transData,
        length / pixel,
        label,
        "lower right",
        pad=0.4,
        sep=4,
        size_vertical=thickness,
    )
    axes.add_artist(bar)
