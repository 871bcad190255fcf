"""Sensing a wavefront: locate the source, fit its pupil, and report on it."""

import copy
import dataclasses
import os
import warnings
from typing import Any

import torch
from torch import Tensor

import torchpr as pr
from torchpr.experiment.instruments import Setup
from torchpr.experiment.instruments.wavefront import WavefrontSettings
from torchpr.experiment.report import described, suspects
from torchpr.experiment.settings import ReconstructConfig
from torchpr.experiment.wavefront import results
from torchpr.experiment.wavefront.fitting import CalibratingFit
from torchpr.experiment.wavefront.locating import locate
from torchpr.experiment.wavefront.measures import Aberration, errors, prediction
from torchpr.experiment.wavefront.rays import find_rays
from torchpr.functional import abs2
from torchpr.limits import require_memory
from torchpr.parts.optics import phasor
from torchpr.running.folder import Output
from torchpr.solvers.loop.noise_floor import SLACK
from torchpr.solvers.results import Callback

_MAX_STEPS = 1000  # a fit takes under 200
_TRIAL_STEPS = 15  # of the fit that tells a cosmic ray from the source
_MOST_LISTED = 3
_COPIES = 64  # of b, with the four modes of a blur
_EXACT = 0.01  # an error that the pupil's sampling can leave in frames without noise
_ENOUGH_LIGHT = 0.8  # the share of a frame's light below which the pupil's rim goes unseen
_SOLVER_SETTINGS = {"noise", "tol", "max_steps", "hold_out"}


class WavefrontSensing:
    """Frames of a point source that have been read and found sound, and the source located.

    Locating and solving both change the operator in place.
    """

    @torch.no_grad()
    def __init__(self, config: ReconstructConfig, setup: Setup) -> None:
        op, settings = setup.op, config.instrument
        assert isinstance(op, pr.PointSpread) and isinstance(settings, WavefrontSettings)
        self.config, self.op, self.settings = config, op, settings
        self.corner, self.numbers = setup.frames.corner, setup.frames.numbers.tolist()
        _refuse_unused(config)
        needed = _COPIES * setup.frames.dtype.itemsize * setup.frames.shape.numel()
        require_memory(needed, "Fitting these frames", "Set frames.region.", config.device)
        b, self.valid = setup.read(config.device)
        self.held_out = _held_out(b, config.solver.hold_out)
        if not (self.valid & ~self.held_out).any():
            raise ValueError("No pixel is valid. Check frames.bad_pixels and frames.saturation.")
        self.rays = [] if config.frames.keep_spoilt else self._leave_out_rays(b)
        self.used = self.valid & ~self.held_out
        self.offset, self.focus = locate(op, b, self.used, gains="gains" in settings.refine)
        self.b = b - self.offset

    def _leave_out_rays(self, b: Tensor) -> list[list[int]]:
        """Returns the frame, row and column of each pixel that is no longer valid."""
        pitch = (self.op.pixel() * self.op.na() / self.op.wavelength()).max().item()
        rays = find_rays(b, self.valid, pitch, self._trial)
        self.valid = self.valid & ~rays
        top, left = self.corner
        places = [[self.numbers[k], top + i, left + j] for k, i, j in rays.nonzero().tolist()]
        if places:
            listed = ["frame {}, row {}, column {}".format(*at) for at in places[:_MOST_LISTED]]
            listed += [f"and {len(places) - _MOST_LISTED} more"] * (len(places) > _MOST_LISTED)
            warnings.warn(
                "Left out pixels that are far too bright for the source, as from a cosmic ray or a "
                f"hot pixel: {'; '.join(listed)}. To fit them, set frames.keep_spoilt to true.",
                stacklevel=1,
            )
        return places

    def _trial(self, b: Tensor, valid: Tensor) -> Tensor:
        """The light of a short fit to the `valid` pixels, which leaves the operator as it is."""
        op, seen = copy.deepcopy(self.op), self.valid & ~self.held_out
        offset, _ = locate(op, b, seen, gains="gains" in self.settings.refine)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the fit that follows gives the same ones
            x = self._fit(op).solve(b - offset, valid=valid & seen, max_steps=_TRIAL_STEPS).x
        return prediction(op, x, b - offset, valid)[0]

    def _fit(self, op: pr.PointSpread) -> CalibratingFit:
        noise, settings = self.config.solver.noise, self.settings
        return CalibratingFit(
            op,
            gains="gains" in settings.refine,
            noise="shot" if noise == "general" else noise,
            **settings.model_dump(include={"order", "amplitude_order"}),
        )

    def describe(self) -> str:
        return f"{len(self.b)} planes, {self.op.signal_shape[0]} samples across the pupil"

    @torch.no_grad()
    def solve(self, callback: Callback | None = None, progress: bool = False) -> pr.Result:
        solver, fit = self.config.solver, self._fit(self.op)
        steps = _MAX_STEPS if solver.max_steps is None else solver.max_steps
        result = fit.solve(
            self.b,
            valid=self.used,
            tol=solver.tol,
            max_steps=steps,
            progress=progress,
            callback=callback,
        )
        # The frames' empty parts dilute the solver's residual, so look at the light too.
        error, noise = errors(*prediction(self.op, result.x, self.b, self.valid), self.used)
        if result.converged and error > max(SLACK * noise, _EXACT):
            return dataclasses.replace(result, status="misfit", converged=~result.converged)
        return result

    @torch.no_grad()
    def save(self, result: pr.Result, out: Output) -> dict[str, Any]:
        """Write the tables and pictures, and return the entries of the report."""
        op, x, b, valid, used = self.op, result.x, self.b, self.valid, self.used
        wavelength, seen = op.wavelength().item(), used.flatten(1).any(1)
        aberration = Aberration.of(op, x, self.settings.order)
        pupil, stacks = x.abs() * phasor(aberration.wavefront), prediction(op, x, b, valid)
        perfect = prediction(op, aberration.removed_from(x), b, valid)

        rows = results.table(aberration.coefficients, self.settings.order, wavelength)
        defocus = (op.defocus() - aberration.focus).tolist()
        planes = zip(defocus, self.held_out.flatten(), strict=True)
        labels = [f"{1e6 * z:+.3g} µm" + " (held out)" * bool(unseen) for z, unseen in planes]
        results.write_tables(out, rows)
        results.write_pictures(out, op, pupil, aberration, stacks, labels)

        assert op.background is not None
        gains = zip((op.gains() / op.gains()[seen].mean()).tolist(), seen, strict=True)
        return {
            "kind": "wavefront",
            "strehl": op.strehl(pupil).item(),
            "rms_waves": aberration.rms,
            "rms_nm": aberration.rms * wavelength * 1e9,
            "largest": sorted(rows[1:], key=lambda row: -abs(row["waves"]))[:3],
            "center": (op.center() + aberration.shift + x.real.new_tensor(self.corner)).tolist(),
            "crop": [*self.corner, *b.shape[1:]],
            "focus": self.focus + aberration.focus,
            "background": op.background().item() + self.offset,
            "blur": None if op.blur is None else op.blur().item(),
            "gains": [gain if known else None for gain, known in gains],
            "light_in_frames": _light_in_frames(op, x),
            "fitted": _errors(stacks, perfect, used),
            "held_out": _errors(stacks, perfect, valid & self.held_out),
            "residual": result.residual.item(),
            "steps": result.steps.item(),
            "converged": result.converged.item(),
            "status": result.status,
            "causes": [described(cause, self.numbers) for cause in result.causes],
            "rays": self.rays,
        }

    def in_words(self, report: dict[str, Any]) -> tuple[dict[str, object], list[str]]:
        """The report as labelled lines, and the advice that follows them."""
        terms = ("Z{noll} {name} {waves:+.3f}".format(**row) for row in report["largest"])
        lines: dict[str, object] = {
            "Strehl": f"{report['strehl']:.3f}",
            "RMS": f"{report['rms_waves']:.4f} waves, {report['rms_nm']:.1f} nm",
            "largest": ", ".join(terms),
            "source": "row {:.2f}, column {:.2f}".format(*report["center"])
            + f", focus {1e6 * report['focus']:+.3f} µm, background {report['background']:.4g}",
        }
        form = (
            "{error:.3f} of the light ({noise:.3f} is noise; {without_aberration:.3f} if perfect)"
        )
        for label, key in (("error", "fitted"), ("held out", "held_out")):
            if report[key] is not None:
                lines[label] = form.format(**report[key])
        lines["steps"] = f"{report['steps']} ({report['status']})"
        advice = []
        if report["light_in_frames"] < _ENOUGH_LIGHT:
            advice.append(
                f"No frame holds more than {report['light_in_frames']:.0%} of the light, so the "
                "steep parts of the wavefront are a guess. Use larger frames."
            )
        if report["status"] == "max_steps":
            advice.append("The fit has not converged: solver.max_steps was reached.")
        elif not report["converged"]:
            advice.append("The pupil does not explain the frames down to their noise.")
        return lines, advice + suspects(report["causes"], report["status"], self.config)


def _refuse_unused(config: ReconstructConfig) -> None:
    given = config.model_dump(exclude_defaults=True)
    unused = [f"solver.{k}" for k in given.get("solver", ()) if k not in _SOLVER_SETTINGS]
    unused += [name for name in ("priors", "output", "camera", "find") if name in given]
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
