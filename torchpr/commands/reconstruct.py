"""The run itself: read, check, solve, write, report."""

import argparse
import contextlib
import errno
import sys
import time
from collections.abc import Iterator
from typing import Any

from torchpr.commands.options import add_input_options
from torchpr.commands.output import add_output_options
from torchpr.experiment import checkpoint as checkpoints
from torchpr.experiment.checkpoint import Checkpoint
from torchpr.experiment.loading import load
from torchpr.experiment.report import REPORT, REPORT_VERSION, make_report, print_report
from torchpr.experiment.results import OPTIONAL_FILES, write_results
from torchpr.experiment.settings import ReconstructConfig
from torchpr.experiment.solving import Reconstruction
from torchpr.experiment.wavefront import WavefrontSensing
from torchpr.monitor import TensorBoard
from torchpr.running.folder import Output
from torchpr.running.processes import interruptible, join

_NO_ROOM = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC))
_FREE_TO_CHANGE = ("solver.max_steps", "solver.tol", "solver.checkpoint_every", "output", "device")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_options(parser)
    add_output_options(parser)
    parser.add_argument(
        "--resume", action="store_true", help="go on with the interrupted run in --out"
    )


def run(args: argparse.Namespace) -> None:
    if args.resume and (args.out is None or args.overwrite):
        raise ValueError("--resume needs the run's folder as --out, and no --overwrite")
    if args.resume and (args.out / REPORT).exists() and not (args.out / checkpoints.NAME).exists():
        raise ValueError(f"the run in {args.out} has finished; there is nothing to resume")
    config, setup = load(args.frames, args.config, args.overrides)
    if config.instrument.kind == "wavefront":
        _sense(args, WavefrontSensing(config, setup))
        return
    with join(config.device) as process, interruptible():
        reconstruction = Reconstruction(config, setup, process)
        op = reconstruction.op
        identity = _settings(config) | {"the frames": reconstruction.checksum}
        checkpoint = Checkpoint(op, identity, config.solver.checkpoint_every)
        if args.resume and (args.out / checkpoints.NAME).exists():
            checkpoint.load(args.out / checkpoints.NAME)
        if not process.leads:
            result = reconstruction.solve(checkpoint, progress=False)
            reconstruction.ring_correlation(result, None)
            return

        out = _open(args, checkpoint)
        sizes = ("x".join(map(str, s)) for s in (op.measurement_shape, op.signal_shape))
        print("{}: frames {}, signal {}".format(args.frames.name, *sizes), flush=True)
        with _losing_nothing(checkpoint, out):
            began, shown = time.perf_counter(), f"# {args.frames.name}\n{config.to_yaml()}"
            with out.board({"solve/config": shown}, start=checkpoint.steps) as writer:
                checkpoint.watcher = TensorBoard(writer)
                result = reconstruction.solve(checkpoint, progress=sys.stderr.isatty())
            seconds = time.perf_counter() - began
            pixel = setup.pixel().tolist() if setup.pixel else None
            rings = reconstruction.ring_correlation(result, pixel)
            report = make_report(args.frames, reconstruction, result, rings, pixel, seconds)

            out.discard(REPORT, *OPTIONAL_FILES)  # the report is written last: it vouches for all
            write_results(out.folder, result.x, op, pixel, rings, config.output)
            out.write_config(config.to_yaml())
            if result.status == "max_steps" and checkpoint.steps:
                checkpoint.store(out.folder)
            out.write_json(REPORT, report)
        if result.status != "max_steps":
            out.discard(checkpoints.NAME)
        print_report(report, config, out)


def _sense(args: argparse.Namespace, sensing: WavefrontSensing) -> None:
    if args.resume:
        raise ValueError("kind: wavefront has no use for --resume. Leave it out.")
    began, out, settings = (
        time.perf_counter(),
        Output.create(args, "reconstruct"),
        sensing.config.to_yaml(),
    )
    print(f"{args.frames.name}: {sensing.describe()}")
    with out.board({"solve/config": f"# {args.frames.name}\n{settings}"}) as writer:
        result = sensing.solve(TensorBoard(writer), sys.stderr.isatty())
    seconds = round(time.perf_counter() - began, 2)
    out.discard(REPORT)
    report = {"version": REPORT_VERSION, "frames": str(args.frames), "seconds": seconds}
    report |= sensing.save(result, out)
    out.write_config(settings)
    out.write_json(REPORT, report)
    lines, advice = sensing.in_words(report)
    lines |= {"time": f"{seconds:.1f} s", "picture": out / "preview.png"}
    print(out.summary(lines), *advice, sep="\n")


def _open(args: argparse.Namespace, checkpoint: Checkpoint) -> Output:
    """The folder of a new run, or of the one to go on with."""
    if checkpoint.steps:
        out = Output(args.out)
        print(f"resuming after step {checkpoint.steps}")
    else:
        if args.out and (args.out / checkpoints.NAME).exists() and not args.overwrite:
            raise ValueError(f"{args.out} holds a run; pass --resume, --overwrite or another --out")
        if args.resume and not any(args.out.glob("events.*")):
            raise ValueError(f"{args.out} holds no run to resume; leave out --resume to begin one")
        args.overwrite |= args.resume  # a run that ended before its first checkpoint
        out = Output.create(args, "reconstruct")
        out.discard(checkpoints.NAME)
    out.discard(*(path.name for path in out.folder.glob(".partial-*")))  # of a run that was killed
    checkpoint.folder = out.folder
    return out


@contextlib.contextmanager
def _losing_nothing(checkpoint: Checkpoint, out: Output) -> Iterator[None]:
    """Whatever ends the run early, its last whole step is stored first."""
    try:
        yield
    except BaseException as error:
        if advice := checkpoint.rescue():
            print(advice, file=sys.stderr)
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            raise OSError(
                f"there is no room for the results in {out.folder}: {error.strerror}"
            ) from error
        raise


def _settings(config: ReconstructConfig) -> dict[str, Any]:
    """By their dotted names, the settings that a resumed run must share with its beginning."""
    flat: dict[str, Any] = {}
    for section, values in config.model_dump(mode="json").items():
        named = isinstance(values, dict) and section not in _FREE_TO_CHANGE
        flat |= {f"{section}.{k}": v for k, v in values.items()} if named else {section: values}
    return {name: value for name, value in flat.items() if name not in _FREE_TO_CHANGE}
