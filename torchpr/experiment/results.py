"""The files of a reconstruction: arrays, TIFFs that know their scale, and a preview."""

import csv
import io
import math
from pathlib import Path
from typing import Any, cast

import numpy as np
import tifffile
import torch
from torch import Tensor

import torchpr as pr
from torchpr.experiment.instruments import Setup
from torchpr.experiment.instruments.positions import Table
from torchpr.experiment.isolated import Crystal
from torchpr.experiment.preview import Pictures
from torchpr.experiment.preview import write_preview as _write_preview
from torchpr.experiment.settings import ReconstructConfig
from torchpr.experiment.solver_settings import OutputSettings
from torchpr.io.atomic import atomic_path, write_text
from torchpr.metrics.resolution import RingCorrelation, phase_ramp, tilted
from torchpr.metrics.transfer import TransferFunction
from torchpr.operators.scanning import Scanning, illumination
from torchpr.parts.coefficients import Coefficients
from torchpr.solvers.methods.shrinkwrap.steps import Model

_UNWRAPPED, _RINGS, _POSITIONS = "phase_unwrapped.tif", "ring_correlation.csv", "positions.csv"
_TRANSFER, _CRYSTAL = "transfer_function.csv", "crystal.npy"
_UNCERTAINTY = "uncertainty.tif"
OPTIONAL_FILES = _UNWRAPPED, _RINGS, _POSITIONS, _TRANSFER, _CRYSTAL, _UNCERTAINTY
FILES = (
    "result.npy",
    "instrument.npz",
    "amplitude.tif",
    "phase.tif",
    "preview.png",
    *OPTIONAL_FILES,
)

_WELL_LIT = 0.05  # of the brightest illumination; dimmer parts of a scan are mostly noise


@torch.no_grad()
def normalized(x: Tensor, op: pr.Operator, settings: OutputSettings) -> Tensor:
    """x with a mean phase of zero where it is well lit, and without a ramp that is the probe's.

    The frames are the same for both. The probe is changed in place. Each slice of a thick sample is
    turned by itself.
    """
    if not (op.linear or op._sliced):  # then the global phase may well show in the frames
        return x
    lit = well_lit(op)
    if settings.remove_raster and _shares_with_probe(x, op):
        x = pr.remove_raster(cast(pr.Ptychography, op), x)
    if settings.remove_ramp and op.linear:  # a tilt changes the way through several slices
        x = _without_ramp(x, op, lit)
    turned = pr.align(x + 0j, lit.to(x.dtype), dim=tuple(range(op._sliced, x.ndim)))
    return turned if x.is_complex() else turned.real


@torch.no_grad()
def write_results(
    out: Path,
    x: Tensor,
    setup: Setup,
    pixel: list[float] | None,
    curve: RingCorrelation | TransferFunction | None,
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
    if isinstance(op, pr.OversampledFourier) and (blur := Model.of(op).blur) is not None:
        arrays.setdefault("blur", blur.weights().numpy(force=True))
    if setup.stage is not None:
        _write_positions(out / _POSITIONS, setup.frames.numbers, setup.stage.positions())
    with atomic_path(out / "instrument.npz") as partial:
        np.savez(partial, **arrays)
    if isinstance(op, pr.RockingCurve):  # whose own grid is skewed
        crystal = Crystal.of(op, x, remove_ramp=config.output.remove_ramp)
        signal, lit = crystal.x.cpu().numpy(), crystal.inside.cpu().numpy()
        pixel = [crystal.pitch] * 3
        with atomic_path(out / _CRYSTAL) as partial:
            np.save(partial, signal)
    pictures = {"amplitude": np.abs(signal), "phase": np.angle(signal)}
    write_pictures(out, pictures, lit, pixel, depths=depths_of(op), unwrap=config.output.unwrap)
    if curve is not None:
        columns = torch.stack(curve[:3], dim=1).tolist()
        rows = [
            ",".join(curve._fields[:3]),
            *(",".join(f"{v:.6g}" for v in r) for r in columns),
        ]
        name = _RINGS if isinstance(curve, RingCorrelation) else _TRANSFER
        write_text(out / name, "\n".join(rows) + "\n")


def write_pictures(
    out: Path,
    pictures: Pictures,
    lit: np.ndarray,
    pixel: list[float] | None,
    *,
    depths: np.ndarray | None = None,
    unwrap: bool = False,
) -> None:
    """The TIFFs and the preview. A volume has `depths`, or a `pixel` of three lengths."""
    pixel = pixel if pixel and min(pixel) > 0 and lit.ndim > 1 else None
    if depths is None and pixel and len(pixel) == lit.ndim == 3:
        depths = pixel[0] * np.arange(len(lit))
    depths = depths if pixel else None
    for name, picture in pictures.items():
        _write_tiff(out / f"{name}.tif", picture, pixel, depths)
    if unwrap:
        pictures = pictures | {"phase": unwrapped(pictures["phase"], lit)}
        _write_tiff(out / _UNWRAPPED, pictures["phase"], pixel, depths)
    _write_preview(out / "preview.png", pictures, lit, pixel, depths)


def write_uncertainty(out: Path, error: Tensor, pixel: list[float] | None) -> None:
    pixel = pixel if pixel and min(pixel) > 0 else None
    _write_tiff(out / _UNCERTAINTY, error.numpy(force=True), pixel, None)


def depths_of(op: pr.Operator) -> np.ndarray | None:
    """Those of the operator's slices, if it has any."""
    sliced = (each for each in op.modules() if isinstance(each, Scanning | pr.parts.Multislice))
    depths = next((each.depths for each in sliced), None)
    return depths().numpy(force=True).astype(float) if op._sliced and depths is not None else None


@torch.no_grad()
def well_lit(op: pr.Operator) -> Tensor:
    """Where the signal had enough light to be trusted."""
    if isinstance(op, pr.Ptychography):  # whose AᴴA would take a probe for each frame
        light = illumination(op.scan(), op.signal_shape)
    elif isinstance(op, pr.FourierPtychography) and op.margin:
        seen = op.gains().new_ones([op.upsampling * n for n in op.measurement_shape[1:]])
        light = torch.nn.functional.pad(seen, (op.upsampling * op.margin,) * 4)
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
    slope = phase_ramp(x[0], lit[0]) if op._sliced else phase_ramp(x, lit)
    op.probe().copy_(tilted(op.probe(), slope))
    return tilted(x, -slope)


def _write_positions(path: Path, frames: np.ndarray, table: Table) -> None:
    text = io.StringIO()
    lines = zip(frames.tolist(), table.values.tolist(), strict=True)
    rows = [(frame, *(f"{value:.12g}" for value in values)) for frame, values in lines]
    csv.writer(text, lineterminator="\n").writerows([("frame", *table.names), *rows])
    write_text(path, text.getvalue())


def _write_tiff(
    path: Path, picture: np.ndarray, pixel: list[float] | None, depths: np.ndarray | None
) -> None:
    scale: dict[str, Any] = {}
    if pixel is not None:  # ImageJ reads pixels per unit, columns first
        scale = {"resolution": (1e-6 / pixel[-1], 1e-6 / pixel[-2]), "metadata": {"unit": "um"}}
    if depths is not None:  # it knows only even spacings, so each slice is labelled with its depth
        labels = [f"{1e6 * z:.6g} um" for z in depths]
        scale["metadata"] |= {"axes": "ZYX", "Labels": labels}
        if len(depths) > 1:
            spacing = float(depths[-1] - depths[0]) / (len(depths) - 1)
            scale["metadata"] |= {"spacing": 1e6 * spacing, "zorigin": -depths[0] / spacing + 0.0}
    picture = (
        picture.reshape(-1, *picture.shape[-2:]) if picture.ndim > 2 else np.atleast_2d(picture)
    )
    with atomic_path(path) as partial:
        tifffile.imwrite(partial, picture.astype(np.float32), imagej=True, **scale)
