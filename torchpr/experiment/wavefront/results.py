"""The files of a sensed wavefront: its map, its coefficients, and the images that it predicts."""

import csv
import io
from typing import Any

import numpy as np
import tifffile
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

import torchpr as pr
from torchpr.experiment.wavefront.measures import Aberration
from torchpr.io.atomic import atomic_path, write_text
from torchpr.running.folder import Output

_SHOWN = 7  # planes in the preview
_NAMES = {
    (0, 0): "piston",
    (1, 1): "tilt",
    (2, 0): "defocus",
    (2, 2): "astigmatism",
    (3, 1): "coma",
    (3, 3): "trefoil",
    (4, 0): "spherical",
    (4, 2): "secondary astigmatism",
    (4, 4): "quadrafoil",
    (5, 1): "secondary coma",
    (5, 3): "secondary trefoil",
    (5, 5): "pentafoil",
    (6, 0): "secondary spherical",
}


def table(coefficients: Tensor, order: int, wavelength: float) -> list[dict[str, Any]]:
    """A line for each term, in Noll's order."""
    ansi = {term: j for j, term in enumerate(pr.zernike.indices(order, "ansi"))}
    terms = zip(pr.zernike.indices(order), coefficients.tolist(), strict=True)
    return [
        {"noll": noll, "ansi": ansi[n, m], "n": n, "m": m, "name": _NAMES.get((n, abs(m)), "")}
        | {"waves": round(waves, 6), "nm": round(waves * wavelength * 1e9, 4)}
        for noll, ((n, m), waves) in enumerate(terms, start=1)
    ]


def write_tables(out: Output, rows: list[dict[str, Any]]) -> None:
    for numbering in ("noll", "ansi"):
        text = io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(sorted(rows, key=lambda row: row[numbering]))
        write_text(out / f"zernike_{numbering}.csv", text.getvalue())


def write_pictures(
    out: Output,
    op: pr.PointSpread,
    pupil: Tensor,
    aberration: Aberration,
    stacks: tuple[Tensor, Tensor],
    labels: list[str],
) -> None:
    """`stacks` holds the fitted and the measured frames, and `labels` has a title for each."""
    lit = (op.aperture() != 0).cpu().numpy()
    field = (op.aperture() * pupil).cpu().numpy()
    wavefront = np.where(lit, aberration.wavefront.cpu().numpy(), np.nan)
    fitted, measured = (stack.cpu().numpy() for stack in stacks)
    with atomic_path(out / "result.npy") as partial:
        np.save(partial, field)
    for name, picture in {"wavefront": wavefront, "amplitude": abs(field), "psf": fitted}.items():
        with atomic_path(out / f"{name}.tif") as partial:
            tifffile.imwrite(partial, picture.astype(np.float32), photometric="minisblack")

    figure = Figure(figsize=(13, 8), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=(0.9, 1), squeeze=False).flat
    amplitude = np.where(lit, abs(field) / abs(field).max(), np.nan)
    _draw_pupil(top, wavefront, amplitude, aberration.coefficients.cpu().numpy())
    _draw_frames(bottom, measured, fitted, labels)
    with atomic_path(out / "preview.png") as partial:
        figure.savefig(partial, dpi=110)


def _draw_pupil(
    figure: SubFigure, wavefront: np.ndarray, amplitude: np.ndarray, coefficients: np.ndarray
) -> None:
    left, middle, right = figure.subplots(1, 3, width_ratios=(1, 1, 1.7))
    limit = max(np.nanmax(abs(wavefront)), 1e-3)
    figure.colorbar(left.imshow(wavefront, cmap="RdBu_r", vmin=-limit, vmax=limit), shrink=0.7)
    figure.colorbar(middle.imshow(amplitude, cmap="gray", vmin=0, vmax=1), shrink=0.7)
    left.set(title="Wavefront (waves)", xticks=[], yticks=[])
    middle.set(title="Amplitude", xticks=[], yticks=[])
    right.bar(range(2, len(coefficients) + 1), coefficients[1:])
    right.set(title="Zernike coefficients (waves RMS)", xlabel="Noll index")


def _draw_frames(
    figure: SubFigure, measured: np.ndarray, fitted: np.ndarray, labels: list[str]
) -> None:
    shown = np.linspace(0, len(labels) - 1, min(_SHOWN, len(labels))).round().astype(int)
    grid = figure.subplots(2, len(shown), squeeze=False)
    for column, frame in zip(grid.T, shown, strict=True):
        peak = np.sqrt(max(fitted[frame].max(), 0))
        for axes, stack in zip(column, (measured, fitted), strict=True):
            axes.imshow(np.sqrt(stack[frame].clip(min=0)), cmap="magma", vmin=0, vmax=peak or 1)
            axes.set(xticks=[], yticks=[])
        column[0].set_title(labels[frame], fontsize="medium")
    grid[0, 0].set_ylabel("Measured (√)")
    grid[1, 0].set_ylabel("Fitted (√)")
