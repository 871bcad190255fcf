"""The run itself: solve, write, report."""

import argparse
import sys
import time
from typing import Any

import torch
from torch import Tensor

import torchpr as pr
from torchpr.commands.instruments import Experiment
from torchpr.commands.output import Output, add_output_options
from torchpr.commands.reconstruct.loading import add_input_options, load
from torchpr.commands.reconstruct.results import write_results
from torchpr.commands.reconstruct.settings import ReconstructConfig
from torchpr.io.frames import Frames
from torchpr.limits import require_memory
from torchpr.monitor import TensorBoard
from torchpr.tensors import divide

REPORT_VERSION = 1
POOR_FIT = 0.1  # a residual that shot noise alone reaches at 25 photons a pixel
_COPIES = 24  # of b, in a solve that refines the operator
_SEARCHES = {"hybrid_input_output": pr.HybridInputOutput, "raar": pr.RAAR}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_options(parser)
    add_output_options(parser)


def run(args: argparse.Namespace) -> None:
    config, experiment = load(args)
    op, (b, valid) = experiment.op, _read(experiment, config.device)
    held_out = _held_out(b, config.solver.hold_out)
    out = Output.create(args, "reconstruct")
    print(f"{args.frames.name}: frames {_size(b.shape)}, signal {_size(op.signal_shape)}")

    began = time.perf_counter()
    with out.board({"solve/config": f"# {args.frames.name}\n{config.to_yaml()}"}) as writer:
        result = _solve(config, op, b, valid & ~held_out, TensorBoard(writer))
    report: dict[str, Any] = {
        "version": REPORT_VERSION,
        "frames": str(args.frames),
        "residual": result.residual.item(),
        "held_out_residual": held_out_residual(op, b, result.x, valid & held_out),
        "steps": result.steps.item(),
        "converged": result.converged.item(),
        "status": result.status,
        "seconds": round(time.perf_counter() - began, 2),
        "valid_fraction": valid.count_nonzero().item() / valid.numel(),
        "pixel": experiment.pixel().tolist() if experiment.pixel else None,
    }
    out.discard("report.json")  # written last, it vouches for the rest
    write_results(out.folder, result.x, op, report["pixel"])
    out.write_config(config.to_yaml())
    out.write_json("report.json", report)
    _print(report, config, out)


def _read(experiment: Experiment, device: str) -> Frames:
    frames = experiment.frames
    require_memory(
        _COPIES * frames.dtype.itemsize * frames.shape.numel(),
        f"Reconstructing frames of {_size(frames.shape)}",
        "Set frames.region, or bin the frames.",
        device,
    )
    return experiment.read(device)


def _held_out(b: Tensor, every: int | None) -> Tensor:
    """True at the last frame of every `every`."""
    mask = torch.zeros((*b.shape[:-2], 1, 1), dtype=torch.bool, device=b.device)
    if every is not None:
        if mask.numel() < every:
            raise ValueError(
                f"solver.hold_out is {every}, but there are only {mask.numel()} frames"
            )
        mask[every - 1 :: every] = True
    return mask


def _solve(
    config: ReconstructConfig, op: pr.Operator, b: Tensor, valid: Tensor, board: TensorBoard
) -> pr.Result:
    settings, prior = config.solver, config.priors.module()
    known: dict[str, Any] = {"real": settings.real, "prior": prior and prior.to(b.device)}
    watch: dict[str, Any] = {
        "tol": settings.tol,
        "progress": sys.stderr.isatty(),
        "callback": board,
    }
    x0, searched = None, 0
    if settings.search:
        search = _SEARCHES[settings.search](op, **known)
        found = search.solve(b, None, valid, max_steps=settings.search_steps, **watch)
        x0, searched = found.x, int(found.steps)
    if list(op.parameters()):
        result = pr.refine(op, b, x0, valid, max_steps=settings.max_steps, **known, **watch)
    else:
        layer = pr.AlternatingGradient(op, noise=settings.noise, **known)
        result = layer.solve(b, x0, valid, max_steps=settings.max_steps, **watch)
    result.steps.add_(searched)
    return result


@torch.no_grad()
def held_out_residual(op: pr.Operator, b: Tensor, x: Tensor, used: Tensor) -> float | None:
    """The residual of the frames that the fit did not see, each given its best gain."""
    if not used.any():
        return None
    predicted, measured = op(x).sqrt() * used, b.sqrt() * used
    overlap, power = ((predicted * t).sum((-2, -1), keepdim=True) for t in (measured, predicted))
    gains = torch.where(power > 0, overlap / power, 0)
    return divide((gains * predicted - measured).norm(), measured.norm()).item()


def _print(report: dict[str, Any], config: ReconstructConfig, out: Output) -> None:
    outcomes = {"converged": "converged", "max_steps": "NOT converged: solver.max_steps reached"}
    lines: dict[str, object] = {"residual": f"{report['residual']:.4f}"}
    if report["held_out_residual"] is not None:
        lines["held out"] = f"{report['held_out_residual']:.4f}"
    status = report["status"]
    lines["steps"] = f"{report['steps']} ({outcomes.get(status, f'NOT converged: {status}')})"
    lines |= {"time": f"{report['seconds']:.1f} s", "picture": out / "preview.png"}
    print(out.summary(lines))
    if not report["residual"] <= POOR_FIT:
        print("The fit is poor, unless the frames are very faint. The usual causes:")
        for fault in (*config.instrument.usual_faults, *_FAULTS_OF_FRAMES):
            print(f"  - {fault}")


_FAULTS_OF_FRAMES = (
    "`frames.values` mixes up amplitudes and intensities",
    "a background, hot pixels or saturation needs `frames.dark`, `bad_pixels` or `saturation`",
)


def _size(shape: torch.Size) -> str:
    return "x".join(map(str, shape))
