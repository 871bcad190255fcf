"""The files of a reconstruction: arrays, TIFFs that know their scale, and a preview."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar  # type: ignore
from torch import Tensor

import torchpr as pr
from torchpr.io.atomic import atomic_path
from torchpr.operators.coefficients import Coefficients

_WELL_LIT = 0.05  # of the brightest illumination; dimmer parts of a scan are mostly noise
_UNITS = ((1.0, "m"), (1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm"), (1e-12, "pm"))


@torch.no_grad()
def write_results(out: Path, x: Tensor, op: pr.Operator, pixel: list[float] | None) -> None:
    """Write x, turned so that its well-lit part has a mean phase of zero, and the instrument."""
    lit = _well_lit(op)
    signal = pr.align(x + 0j, lit.to(x.dtype), dim=(0, 1)).cpu().numpy()
    with atomic_path(out / "result.npy") as partial:
        np.save(partial, signal)
    with atomic_path(out / "instrument.npz") as partial:
        parts = dict(op.named_children()).items()
        arrays: dict[str, Any] = {
            k: v().cpu().numpy() for k, v in parts if isinstance(v, Coefficients)
        }
        np.savez(partial, **arrays)
    pictures = {"amplitude": np.abs(signal), "phase": np.angle(signal)}
    for name, picture in pictures.items():
        _write_tiff(out / f"{name}.tif", picture, pixel)
    _write_preview(out / "preview.png", pictures, lit.cpu().numpy(), pixel)


def _well_lit(op: pr.Operator) -> Tensor:
    gram = op.gram()
    if not isinstance(gram, pr.DiagonalGram):
        return torch.ones(op.signal_shape, dtype=torch.bool, device=op._device())
    return (gram.diagonal >= _WELL_LIT * gram.diagonal.max()).expand(op.signal_shape)


def _write_tiff(path: Path, picture: np.ndarray, pixel: list[float] | None) -> None:
    scale: dict[str, Any] = {}
    if pixel is not None:  # ImageJ reads pixels per unit, columns first
        scale = {"resolution": (1e-6 / pixel[1], 1e-6 / pixel[0]), "metadata": {"unit": "um"}}
    with atomic_path(path) as partial:
        tifffile.imwrite(partial, picture.astype(np.float32), imagej=True, **scale)


def _write_preview(
    path: Path, pictures: dict[str, np.ndarray], lit: np.ndarray, pixel: list[float] | None
) -> None:
    stretch = pixel[0] / pixel[1] if pixel else 1.0
    aspect = min(max(stretch * lit.shape[0] / lit.shape[1], 0.2), 2.0)
    figure = Figure(figsize=(13, 5.6 * aspect + 0.5), layout="constrained")
    titles = {"amplitude": "Amplitude", "phase": "Phase (rad)"}
    for axes, (name, picture) in zip(figure.subplots(1, 2), pictures.items(), strict=True):
        low, high = np.percentile(picture[lit], (0.2, 99.8))
        shown = np.ma.masked_array(picture, ~lit)
        image = axes.imshow(shown, cmap="gray", vmin=low, vmax=high, aspect=stretch)
        figure.colorbar(image, shrink=0.8)
        axes.set(title=titles[name], xticks=[], yticks=[])
        if pixel is not None:
            _add_scale_bar(axes, pixel[1], lit.shape[1])
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=120)


def scale_bar(width: float) -> tuple[float, str]:
    """The longest round length that spans at most a quarter of `width`, and its label.

    >>> scale_bar(236e-6)[1]
    '50 µm'
    """
    decade = 10.0 ** math.floor(math.log10(width / 4))
    length = decade * max(step for step in (1, 2, 5) if step == 1 or step * decade <= width / 4)
    size, unit = next((entry for entry in _UNITS if length > 0.99 * entry[0]), _UNITS[-1])
    return length, f"{length / size:g} {unit}"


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
