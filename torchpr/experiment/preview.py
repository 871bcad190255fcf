"""The preview of a reconstruction: curves, a picture, a volume's slices, or a crystal's cuts."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar  # type: ignore

from torchpr.io.atomic import atomic_path

Pictures = dict[str, np.ndarray]  # the amplitude and the phase

_SHARPEST = 2048  # pixels along a side of the preview's data; drawing more takes gigabytes
_TITLES = {"amplitude": "Amplitude", "phase": "Phase (rad)"}
_UNITS = ((1.0, "m"), (1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm"), (1e-12, "pm"))
_SLICES, _COLUMNS = 7, 4  # that are shown, and panels in a row; the side view is the last panel
_PERCENTILES = 0.2, 99.8  # that are black and white


def write_preview(
    path: Path,
    pictures: Pictures,
    lit: np.ndarray,
    pixel: list[float] | None,
    depths: np.ndarray | None = None,
) -> None:
    """Draw what is `lit`. `pixel` is the pitch of the rows and columns, and `depths` are slices'.

    A crystal has three pitches. Of a signal with more than three axes, it is the volume with the
    most light.
    """
    if lit.ndim > 3 or (lit.ndim == 3 and len(lit) == 1):
        axes = (-3, -2, -1) if lit.ndim > 3 else (-2, -1)
        light = np.where(lit, 1 + pictures["amplitude"], 0).sum(axes)
        best = np.unravel_index(light.argmax(), light.shape)
        pictures, lit = {name: each[best] for name, each in pictures.items()}, lit[best]
    if lit.ndim == 1:
        figure = _curves(pictures, lit)
    elif lit.ndim == 2:
        figure = _images(pictures, lit, pixel)
    elif pixel and len(pixel) == 3:
        figure = _sections(pictures, lit, pixel[0])
    else:
        figure = _volumes(pictures, lit, pixel, depths)
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=120)


def _sections(pictures: Pictures, inside: np.ndarray, pitch: float) -> Figure:
    """Three cuts through the middle of a crystal on a grid of cubes, with the axes (z, y, x)."""
    middle = np.argwhere(inside).mean(0).round().astype(int)
    size, unit = _unit_of(pitch * max(inside.shape) / 2)
    lines = [(np.arange(n) - k) * pitch / size for n, k in zip(inside.shape, middle, strict=True)]
    reach = max(np.abs(line).max() for line in lines)
    amplitude, phase = pictures["amplitude"], np.ma.masked_array(pictures["phase"], ~inside)
    most = np.percentile(np.abs(phase.compressed()), _PERCENTILES[1])
    rows: dict[str, tuple[np.ndarray, str, dict[str, Any]]] = {
        "amplitude": (amplitude, "black", {"cmap": "gray", "vmin": 0, "vmax": amplitude.max()}),
        "phase": (phase, "0.6", {"cmap": "RdBu_r", "vmin": -most, "vmax": most}),
    }
    figure = Figure(figsize=(13, 7.6), layout="constrained")
    for panels, name in zip(figure.subplots(2, 3), rows, strict=True):
        volume, ground, colours = rows[name]
        for normal, axes in enumerate(panels):
            up, right = (axis for axis in range(3) if axis != normal)
            cut = volume.take(middle[normal], normal)
            image = axes.pcolormesh(lines[right], lines[up], cut, shading="nearest", **colours)
            axes.set(xlabel=f"{'zyx'[right]} ({unit})", ylabel=f"{'zyx'[up]} ({unit})")
            axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect=1, facecolor=ground)
        figure.colorbar(image, ax=panels, shrink=0.8, label=_TITLES[name])
    return figure


def _curves(pictures: Pictures, lit: np.ndarray) -> Figure:
    figure = Figure(figsize=(13, 4), layout="constrained")
    for axes, (name, curve) in zip(figure.subplots(1, 2), pictures.items(), strict=True):
        axes.plot(np.ma.masked_array(curve, ~lit))
        axes.set(title=_TITLES[name], xlabel="sample")
    return figure


def _images(pictures: Pictures, lit: np.ndarray, pixel: list[float] | None) -> Figure:
    figure = Figure(figsize=(13, 5.6 * _aspect(lit, pixel) + 0.5), layout="constrained")
    for axes, (name, picture) in zip(figure.subplots(1, 2), pictures.items(), strict=True):
        image = _draw(axes, picture, lit, pixel, _greys(picture[lit]))
        figure.colorbar(image, shrink=0.8)
        axes.set(title=_TITLES[name])
    return figure


def _volumes(
    pictures: Pictures, lit: np.ndarray, pixel: list[float] | None, depths: np.ndarray | None
) -> Figure:
    """Some slices of the box that is lit, and a cut along depth through its busiest row."""
    spans = (np.flatnonzero(lit.any(others)) for others in ((1, 2), (0, 2), (0, 1)))
    box = tuple(slice(span[0], span[-1] + 1) for span in spans)
    places = (np.arange(len(lit)) if depths is None else depths)[box[0]]
    size, unit = (1.0, "") if depths is None else _unit_of(np.abs(places).max())
    pictures, lit = {name: each[box] for name, each in pictures.items()}, lit[box]
    shown = np.unique(np.linspace(0, len(lit) - 1, _SLICES).round().astype(int))
    signal = pictures["amplitude"] * np.exp(1j * pictures["phase"])
    seen = np.ma.masked_array(np.nan_to_num(signal), ~lit)
    row = int((abs(seen - seen.mean(2, keepdims=True)) ** 2).sum((0, 2)).argmax())

    rows, columns = math.ceil((len(shown) + 1) / _COLUMNS), min(len(shown) + 1, _COLUMNS)
    height = rows * (11.5 / columns * _aspect(lit, pixel) + 0.4) + 0.4
    figure = Figure(figsize=(13, 2 * height), layout="constrained")
    for half, (name, volume) in zip(figure.subfigures(2), pictures.items(), strict=True):  # type: ignore[arg-type]
        half.suptitle(_TITLES[name])
        greys = _greys(volume[lit])
        *panels, side = (half.add_subplot(rows, columns, k + 1) for k in range(len(shown) + 1))
        for axes, k in zip(panels, shown, strict=True):
            image = _draw(axes, volume[k], lit[k], pixel, greys, bar=k == shown[0])
            axes.set(title=f"{places[k] / size:.3g} {unit}" if unit else f"Slice {places[k]}")
        cut = np.ma.masked_array(volume[:, row], ~lit[:, row])
        side.pcolormesh(np.arange(cut.shape[1]), places / size, cut, shading="nearest", **greys)
        side.set(title=f"Side view, row {row + box[1].start}", xticks=[])
        side.set(ylabel=f"depth ({unit})" if unit else "slice")
        side.invert_yaxis()
        half.colorbar(image, ax=[*panels, side], shrink=0.8)
    return figure


def _aspect(lit: np.ndarray, pixel: list[float] | None) -> float:
    stretch = pixel[0] / pixel[1] if pixel else 1.0
    return min(max(stretch * lit.shape[-2] / lit.shape[-1], 0.2), 2.0)


def _greys(values: np.ndarray) -> dict[str, Any]:
    low, high = np.percentile(values, _PERCENTILES)
    return {"cmap": "gray", "vmin": low, "vmax": high}


def _draw(
    axes: Axes,
    picture: np.ndarray,
    lit: np.ndarray,
    pixel: list[float] | None,
    greys: dict[str, Any],
    *,
    bar: bool = True,
) -> Any:
    thin = math.ceil(max(lit.shape) / _SHARPEST)
    shown = np.ma.masked_array(picture, ~lit)[::thin, ::thin]
    image = axes.imshow(shown, aspect=pixel[0] / pixel[1] if pixel else 1.0, **greys)
    axes.set(xticks=[], yticks=[])
    if pixel is not None and bar:
        _add_scale_bar(axes, thin * pixel[1], shown.shape[1])
    return image


def _unit_of(length: float) -> tuple[float, str]:
    return next((entry for entry in _UNITS if length > 0.9995 * entry[0]), _UNITS[-1])


def scale_bar(width: float) -> tuple[float, str]:
    """The longest round length that spans at most a quarter of `width`, and its label.

    >>> scale_bar(236e-6)[1]
    '50 µm'
    """
    decade = 10.0 ** math.floor(math.log10(width / 4))
    length = decade * max(step for step in (1, 2, 5) if step == 1 or step * decade <= width / 4)
    return length, length_label(length)


def length_label(length: float) -> str:
    size, unit = _unit_of(length)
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
