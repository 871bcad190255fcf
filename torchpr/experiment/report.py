"""report.json, and the same in words."""

import math
from typing import Any, cast, get_args

import numpy as np
from torch import Tensor

import torchpr as pr
from torchpr.experiment.isolated import report_on
from torchpr.experiment.preview import length_label
from torchpr.experiment.results import depths_of
from torchpr.experiment.settings import ReconstructConfig
from torchpr.experiment.solving import Reconstruction
from torchpr.metrics.resolution import RingCorrelation
from torchpr.running.config import Settings
from torchpr.solvers.loop.noise_floor import SLACK
from torchpr.solvers.methods.shrinkwrap.solver import AGREED

_FEW = 4  # numbers, which fit on a line
_HIGH = 0.1  # for a fit cut short, whose noise is not yet known: that of 25 photons a pixel
_UNFINISHED = {
    "max_steps": "NOT converged: solver.max_steps reached",
    "diverged": "NOT converged: diverged",
}
_SETTINGS = {  # that mend each `Cause`
    "dark": "frames.skip",
    "repeated": "frames.skip",
    "swapped": "frames.skip",
    "misplaced": "frames.skip",
    "bad_frames": "frames.skip",
    "amplitudes": "frames.values",
    "squared": "frames.values",
    "background": "frames.dark",
    "saturation": "frames.saturation",
    "bad_pixels": "frames.bad_pixels or solver.noise",
    "fixed_pattern": "frames.flat",
}
_UNKNOWNS = {  # in `instrument.refine`, that can absorb each `Cause`
    "gains": ("gains",),
    "background": ("background",),
    "fixed_pattern": ("probe",),
    "blur": ("pupil", "blur"),
    "shifts": ("positions", "leds"),
}


def make_report(
    reconstruction: Reconstruction, result: pr.Result, rings: RingCorrelation | None
) -> dict[str, Any]:
    floor, validation = cast(Tensor, result.noise_floor).item(), result.validation_residual
    explained = cast(Tensor, result.explained).item()
    depths = depths_of(reconstruction.op)
    return {
        "explained": explained if math.isfinite(explained) else None,
        "causes": [described(cause, reconstruction.numbers) for cause in result.causes],
        "residual": result.residual.item(),
        "noise_floor": floor if math.isfinite(floor) else None,
        "validation_residual": None if validation is None else validation.item(),
        "held_out_residual": reconstruction.held_out_residual(result.x),
        "steps": result.steps.item(),
        "finished": result.status not in _UNFINISHED,
        "converged": result.converged.item(),
        "status": result.status,
        "resolution": rings and rings.resolution,
        "resolution_is_bound": rings and not rings.crossed,
        "valid_fraction": reconstruction.valid_fraction,
        "pixel": reconstruction.pitch(),
        "depths": None if depths is None else depths.tolist(),
        "fitted": _fitted_numbers(reconstruction.op),
    } | report_on(result, reconstruction.op, reconstruction.pitch())


def described(cause: pr.Cause, numbers: list[int] | None) -> dict[str, Any]:
    """With the frames by their numbers in the file, as `frames.skip` takes them."""
    frames = [k if numbers is None else numbers[k] for k in cause.frames]
    return {
        "name": cause.name,
        "share": cause.share,
        "frames": frames,
        "text": cause.describe(numbers),
    }


def _fitted_numbers(op: pr.Operator) -> dict[str, Any]:
    """The unknowns that are only a few numbers, such as a distance, by their names."""
    learned = {name for name, p in op.named_parameters() if p.requires_grad}
    return {
        name.removesuffix(".values"): t.tolist()
        for name, t in op.state_dict().items()
        if name in learned and t.numel() <= _FEW and not t.is_complex()
    }


def in_words(
    report: dict[str, Any], config: ReconstructConfig
) -> tuple[dict[str, object], list[str]]:
    """The report as labelled lines, and the advice that follows them."""
    residual, floor, status = report["residual"], report["noise_floor"], report["status"]
    lines: dict[str, object] = {"residual": f"{residual:.4f}"}
    if floor is not None:
        lines["noise"] = f"{floor:.4f} (the residual that noise alone would leave, at most)"
    for label, key in (("validation", "validation_residual"), ("held out", "held_out_residual")):
        if report[key] is not None:
            lines[label] = f"{report[key]:.4f}"
    if fitted := report["fitted"]:
        numbers = {name: " ".join(f"{v:.5g}" for v in np.ravel(t)) for name, t in fitted.items()}
        lines["fitted"] = ", ".join(f"{name} = {value}" for name, value in numbers.items())
    reason = "the estimate is at rest"
    if report["validation_residual"] is not None:
        reason = "the pixels left out are predicted no better"
    lines["steps"] = f"{report['steps']} ({_UNFINISHED.get(status, f'finished: {reason}')})"
    lines["status"] = status
    if report["explained"] is not None:
        lines["explained"] = f"{report['explained']:.1%} of the sample's contrast in the frames"
    if (share := report.get("uncertainty")) is not None:
        lines["uncertainty"] = f"{share:.1%} of the signal, if the instrument is right"
    if (size := report["resolution"]) is not None:
        label = length_label(size) if report["pixel"] else f"{size:.3g} pixels"
        label += " or better" if report["resolution_is_bound"] else ""
        how, parts = "ring correlation of two half sets", "halves"
        if "disagreement" in report:
            how, parts = "the phase retrieval transfer function", "starts"
        lines["resolution"] = f"{label} (half period, by {how})"
        if status in ("misfit", "stalled"):
            lines["caution"] = f"the {parts} share the errors of a poor fit, so it may be far worse"
    if report.get("disagreement") is not None:
        lines["starts"] = f"differ by {report['disagreement']:.2f} (up to {AGREED} is one object)"
    if "blur" in report:
        lines["blur"] = " × ".join(f"{width:.2f}" for width in report["blur"]) + " pixels (σ)"
    if "size" in report:
        lines["crystal"] = " × ".join(map(length_label, report["size"])) + " along x, y and z"
    return lines, _advice(report, config)


def _advice(report: dict[str, Any], config: ReconstructConfig) -> list[str]:
    """What is wrong with the fit, and the faults that its misfit points to."""
    status, causes = report["status"], report["causes"]
    verdict = _verdict(status, report["residual"], report["noise_floor"])
    if status == "stalled" and "disagreement" in report:
        verdict = "The search has not settled on one object within its bound. Do not trust it."
    if status == "max_steps" and not verdict:  # a fit that is under way misleads about the camera
        causes = [cause for cause in causes if cause["frames"] or cause["name"] == "amplitudes"]
    return ([verdict] if verdict else []) + suspects(causes, status, config)


def suspects(causes: list[dict[str, Any]], status: str, config: ReconstructConfig) -> list[str]:
    """The causes with their settings, and the geometry only if none explains the misfit."""
    advice = []
    if named := [cause for cause in causes if cause["name"] != "model"]:
        advice.append("The misfit points to:")
    for cause in named:
        settings = " or ".join(_remedies(cause["name"], config.instrument))
        share = cause["share"] and f"{cause['share']:.0%} of the misfit"
        notes = "; ".join(filter(None, [share, settings and f"see {settings}"]))
        advice.append(f"  - {cause['text']}" + f" ({notes})" * bool(notes))
    if len(named) < len(causes) or (status in ("misfit", "stalled", "diverged") and not causes):
        what = "the rest" if named else "the misfit"
        advice.append(f"No fault of the frames or the camera explains {what}. Check whether:")
        advice += [f"  - {fault}" for fault in config.instrument.usual_faults]
    return advice


def _remedies(name: str, instrument: Settings) -> list[str]:
    """This instrument's settings for a fault, without the unknowns that are fitted already."""
    fields, remedies = type(instrument).model_fields, [_SETTINGS[name]] if name in _SETTINGS else []
    if "refine" in fields:
        (choices,), fitted = get_args(fields["refine"].annotation), dict(instrument)["refine"]
        free = [each for each in _UNKNOWNS.get(name, ()) if each in get_args(choices)]
        remedies += [f"`{each}` in instrument.refine" for each in free if each not in fitted]
    return remedies + ["instrument.modes"] * (name == "blur" and "modes" in fields)


def _verdict(status: str, residual: float, floor: float | None) -> str | None:
    """What is wrong with the fit, judged against its noise."""
    if floor is None:
        return "The fit is poor."
    if status == "stalled":
        return "The fit is poor, or the noise heavy: a `camera` section would tell which."
    if status == "max_steps":
        return (
            "The residual is high, unless the frames are very faint." if residual > _HIGH else None
        )
    if residual > SLACK * floor:
        times = f"{residual / floor:.2g} times" if floor else "more than"
        return f"The fit leaves {times} what its noise explains."
    return "What the fit leaves is a pattern, and not noise." if status == "misfit" else None
