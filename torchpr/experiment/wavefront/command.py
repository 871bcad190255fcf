"""The run itself: locate the source, fit its pupil, write, report."""

import argparse
import os
import sys
import time
from typing import Any

import torch
from torch import Tensor

import torchpr as pr
from torchpr.experiment.instruments import Experiment
from torchpr.experiment.instruments.wavefront import WavefrontSettings
from torchpr.experiment.settings import ReconstructConfig
from torchpr.experiment.wavefront import results
from torchpr.experiment.wavefront.fitting import CalibratingFit
from torchpr.experiment.wavefront.locating import locate
from torchpr.experiment.wavefront.measures import Aberration, errors, prediction
from torchpr.functional import abs2
from torchpr.limits import require_memory
from torchpr.monitor import TensorBoard
from torchpr.operators.optics import phasor
from torchpr.running.folder import Output
from torchpr.solvers.loop.noise_floor import SLACK

REPORT, REPORT_VERSION = "report.json", 1
_MAX_STEPS = 1000  # a fit takes under 200
_COPIES = 64  # of b, with the four modes of a blur
_EXACT = 0.01  # an error that the pupil's sampling can leave in frames without noise
_ENOUGH_LIGHT = 0.8  # the share of a frame's light below which the pupil's rim goes unseen
_SOLVER_SETTINGS = {"noise", "tol", "max_steps", "hold_out"}


@torch.no_grad()
def sense_wavefront(args: argparse.Namespace, config: ReconstructConfig, run: Experiment) -> None:
    op, settings, solver = run.op, config.instrument, config.solver
    assert isinstance(op, pr.PointSpread) and isinstance(settings, WavefrontSettings)
    _refuse_unused(args, config)
    needed = _COPIES * run.frames.dtype.itemsize * run.frames.shape.numel()
    require_memory(needed, "Fitting these frames", "Set frames.region.", config.device)
    b, valid = run.read(config.device)
    held_out = _held_out(b, solver.hold_out)
    used, gains = valid & ~held_out, "gains" in settings.refine
    if not used.any():
        raise ValueError("No pixel is valid. Check frames.bad_pixels and frames.saturation.")

    began = time.perf_counter()
    offset, focus = locate(op, b, used, gains=gains)
    b, out = b - offset, Output.create(args, "reconstruct")
    print(f"{args.frames.name}: {len(b)} planes, {op.signal_shape[0]} samples across the pupil")
    orders = settings.model_dump(include={"order", "amplitude_order"})
    noise = "shot" if solver.noise == "general" else solver.noise
    with out.board({"solve/config": f"# {args.frames.name}\n{config.to_yaml()}"}) as writer:
        result = CalibratingFit(op, gains=gains, noise=noise, **orders).solve(
            b,
            valid=used,
            tol=solver.tol,
            max_steps=_MAX_STEPS if solver.max_steps is None else solver.max_steps,
            progress=sys.stderr.isatty(),
            callback=TensorBoard(writer),
        )

    x, wavelength = result.x, op.wavelength().item()
    aberration = Aberration.of(op, x, settings.order)
    pupil, stacks = x.abs() * phasor(aberration.wavefront), prediction(op, x, b, valid)
    perfect = prediction(op, aberration.removed_from(x), b, valid)
    fitted, seen = _errors(stacks, perfect, used), used.flatten(1).any(1)
    assert fitted is not None and op.background is not None
    # The solver's residual is diluted by the empty parts of the frames, so look at the light too.
    unexplained = fitted["error"] > max(SLACK * fitted["noise"], _EXACT)
    status = "misfit" if result.converged and unexplained else result.status
    gains_seen = zip((op.gains() / op.gains()[seen].mean()).tolist(), seen, strict=True)
    report: dict[str, Any] = {
        "version": REPORT_VERSION,
        "kind": "wavefront",
        "frames": str(args.frames),
        "strehl": op.strehl(pupil).item(),
        "rms_waves": aberration.rms,
        "rms_nm": aberration.rms * wavelength * 1e9,
        "center": (op.center() + aberration.shift).tolist(),
        "focus": focus + aberration.focus,
        "background": op.background().item() + offset,
        "blur": None if op.blur is None else op.blur().item(),
        "gains": [gain if known else None for gain, known in gains_seen],
        "light_in_frames": _light_in_frames(op, x),
        "fitted": fitted,
        "held_out": _errors(stacks, perfect, valid & held_out),
        "residual": result.residual.item(),
        "steps": result.steps.item(),
        "converged": status == "converged",
        "status": status,
        "seconds": round(time.perf_counter() - began, 2),
    }
    rows = results.table(aberration.coefficients, settings.order, wavelength)
    planes = zip((op.defocus() - aberration.focus).tolist(), held_out.flatten(), strict=True)
    labels = [f"{1e6 * z:+.3g} µm" + " (held out)" * bool(unseen) for z, unseen in planes]
    out.discard(REPORT)  # written last, it vouches for the rest
    results.write_tables(out, rows)
    results.write_pictures(out, op, pupil, aberration, stacks, labels)
    out.write_config(config.to_yaml())
    out.write_json(REPORT, report)
    _print(report, rows, settings, out)


def _refuse_unused(args: argparse.Namespace, config: ReconstructConfig) -> None:
    given = config.model_dump(exclude_defaults=True)
    unused = [f"solver.{k}" for k in given.get("solver", ()) if k not in _SOLVER_SETTINGS]
    unused += [name for name in ("priors", "output", "camera", "find") if name in given]
    unused += ["--resume"] * getattr(args, "resume", False)
    unused += ["torchrun"] * (int(os.environ.get("WORLD_SIZE", 1)) > 1)
    if unused:
        raise ValueError(f"kind: wavefront has no use for {', '.join(unused)}. Leave it out.")


def _held_out(b: Tensor, every: int | None) -> Tensor:
    """True at the last frame of every `every`."""
    mask = torch.zeros(len(b), 1, 1, dtype=torch.bool, device=b.device)
    if every is not None:
        mask[every - 1 :: every] = True
        if not 0 < mask.sum() <= len(b) - 2:
            raise ValueError(
                f"solver.hold_out is {every}: of {len(b)} frames, it must leave out one or more "
                "and keep two or more"
            )
    return mask


def _light_in_frames(op: pr.PointSpread, x: Tensor) -> float:
    """The largest share of the pupil's light that any frame catches."""
    caught = abs2(op.field(x)).sum((-2, -1)).view(-1, len(op.gains())).sum(0) / abs2(op.gains())
    return (caught.max() * abs2(op.aperture()).sum() / abs2(op.aperture() * x).sum()).item()


def _errors(
    stacks: tuple[Tensor, Tensor], perfect: tuple[Tensor, Tensor], used: Tensor
) -> dict[str, float] | None:
    if not used.any():
        return None
    error, noise = errors(*stacks, used)
    return {"error": error, "noise": noise, "without_aberration": errors(*perfect, used)[0]}


def _print(
    report: dict[str, Any], rows: list[dict[str, Any]], settings: WavefrontSettings, out: Output
) -> None:
    largest = sorted(rows[1:], key=lambda row: -abs(row["waves"]))[:3]
    lines: dict[str, object] = {
        "Strehl": f"{report['strehl']:.3f}",
        "RMS": f"{report['rms_waves']:.4f} waves, {report['rms_nm']:.1f} nm",
        "largest": ", ".join("Z{noll} {name} {waves:+.3f}".format(**row) for row in largest),
        "source": "row {:.2f}, column {:.2f}".format(*report["center"])
        + f", focus {1e6 * report['focus']:+.3f} µm, background {report['background']:.4g}",
    }
    form = "{error:.3f} of the light ({noise:.3f} is noise; {without_aberration:.3f} if perfect)"
    for label, key in (("error", "fitted"), ("held out", "held_out")):
        if report[key] is not None:
            lines[label] = form.format(**report[key])
    lines["steps"] = f"{report['steps']} ({report['status']})"
    lines |= {"time": f"{report['seconds']:.1f} s", "picture": out / "preview.png"}
    print(out.summary(lines))
    if report["light_in_frames"] < _ENOUGH_LIGHT:
        print(
            f"No frame holds more than {report['light_in_frames']:.0%} of the light, so the steep "
            "parts of the wavefront are a guess. Use larger frames."
        )
    if not report["converged"]:
        print("The pupil does not explain the frames down to their noise. The usual causes:")
        print(*(f"  - {fault}" for fault in settings.usual_faults), sep="\n")
