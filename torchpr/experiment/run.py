"""A reconstruction with a results folder: begun or resumed, solved, written and reported."""

import json
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torchpr as pr
from torchpr.experiment import results, uncertainty
from torchpr.experiment.checkpoint import FRAMES, Checkpoint, Stored
from torchpr.experiment.inputs import changed_contents, changed_settings, checksums, named_files
from torchpr.experiment.instruments import Files, Setup
from torchpr.experiment.isolated import transfer_function
from torchpr.experiment.report import in_words, make_report
from torchpr.experiment.settings import ReconstructConfig
from torchpr.experiment.solving import Reconstruction
from torchpr.experiment.wavefront import WavefrontSensing
from torchpr.io.atomic import EVENT_FILES, NO_ROOM
from torchpr.monitor import TensorBoard
from torchpr.running.config import load_config, validated
from torchpr.running.folder import CHECKPOINT, CONFIG, Destination, Output, no_room
from torchpr.running.messages import log
from torchpr.running.processes import Process
from torchpr.solvers.results import Callback

REPORT, REPORT_VERSION = "report.json", 1  # it is written last, and so marks a finished run

_NAME = "reconstruct"
_FIRST_LINE, _LONGEST_SILENCE = 5.0, 60.0  # seconds
_WAVEFRONT_FILES = ["result.npy", "wavefront.tif", "amplitude.tif", "psf.tif", "preview.png"]
_WAVEFRONT_FILES += ["zernike_noll.csv", "zernike_ansi.csv"]
_FREE_TO_CHANGE = ("solver.max_steps", "solver.tol", "solver.checkpoint_every", "output", "device")


class Finished(NamedTuple):
    """A result, and what there is to tell of it."""

    result: pr.Result
    summary: str


class Run:
    """One reconstruction of an experiment. The operator is fitted in place."""

    def __init__(
        self,
        config: ReconstructConfig,
        setup: Setup,
        files: Files,
        process: Process,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> None:
        assert files.frames is not None
        self.config, self.setup, self.files, self.path = config, setup, files, files.frames
        self.process, self.callback, self.progress = process, callback, progress
        self.wavefront = config.instrument.kind == "wavefront"

    def in_memory(self) -> pr.Result:
        """Solve, and write nothing."""
        if self.wavefront:
            sensing = WavefrontSensing(self.config, self.setup)
            with _keeping_the_offset(sensing):
                return sensing.solve(self.callback, self.progress)
        fit = Reconstruction(self.config, self.setup, self.process)
        return self._normalized(fit.solve(self.callback, self.progress))

    def into(self, destination: Destination) -> Finished:
        """Solve, and write the results. Under torchrun, only the leading process writes."""
        return self._sense(destination) if self.wavefront else self._reconstruct(destination)

    def _sense(self, destination: Destination) -> Finished:
        if destination.resume:
            raise ValueError("kind: wavefront has no use for --resume. Leave it out.")
        sensing = WavefrontSensing(self.config, self.setup)
        with self._claim(destination) as out, _keeping_the_offset(sensing):
            log.info(f"{self.path.name}: {sensing.describe()}")
            began = time.perf_counter()
            with self._watching(out) as watcher:
                result = sensing.solve(watcher, self.progress)
            report = self._heading(began) | sensing.save(result, out)
            out.write_json(REPORT, report)
        return Finished(result, _summary(out, report, *sensing.in_words(report)))

    def _reconstruct(self, destination: Destination) -> Finished:
        fit, checkpoint = self._begin(destination)
        if self.config.output.samples:
            uncertainty.require_sampling(fit)
        if not self.process.leads:
            result = fit.solve(checkpoint)
            fit.ring_correlation(result)
            return Finished(result, "")

        with self._claim(destination) as out:
            if checkpoint.steps:
                log.info(f"resuming after step {checkpoint.steps}")
            log.info(f"{self.path.name}: {fit.describe()}")
            with _losing_nothing(checkpoint, out):
                began = time.perf_counter()
                with self._watching(out, checkpoint.steps) as checkpoint.watcher:
                    result = fit.solve(checkpoint, self.progress)
                report = self._heading(began) | {"checksums": checkpoint.stored.checksums}
                rings = fit.ring_correlation(result)
                report |= make_report(fit, result, rings)
                if self.setup.stage is not None:
                    report["origin"] = self.setup.stage.origin.tolist()
                result = self._normalized(result)

                out.discard(REPORT, *results.OPTIONAL_FILES * destination.resume)
                curve = rings or transfer_function(result, fit.op, fit.pitch())
                results.write_results(
                    out.folder, result.x, self.setup, fit.pitch(), curve, self.config
                )
                if self.config.output.samples and result.status != "diverged":
                    log.info(f"drawing {self.config.output.samples} samples")
                    report["uncertainty"] = uncertainty.write(out, fit, result, self.progress)
                if result.status == "max_steps" and checkpoint.steps:
                    checkpoint.store(out.folder)
                out.write_json(REPORT, report)
            if result.status != "max_steps":
                out.discard(CHECKPOINT)
        return Finished(result, _summary(out, report, *in_words(report, self.config)))

    def _begin(self, destination: Destination) -> tuple[Reconstruction, Checkpoint]:
        """Read and check the frames, and with `--resume` the run that they are to go on with."""
        folder, earlier = destination.folder if destination.resume else None, None
        if folder is not None and (folder / CHECKPOINT).exists():
            earlier = Stored.read(folder / CHECKPOINT)
        elif folder and not any(map(any, map(folder.glob, (REPORT, EVENT_FILES, "replaced-*")))):
            raise ValueError(f"{folder} holds no run to resume; leave out --resume to begin one")
        fit = Reconstruction(
            self.config, self.setup, self.process, earlier.solver if earlier else None
        )
        sums = {FRAMES: fit.checksum, **checksums(self.config, self.files), **self._unnamed()}
        stored = Stored(fit.solver, self.config.model_dump(mode="json"), sums, {}, {})
        if earlier is not None:
            then = validated(ReconstructConfig, earlier.settings, CHECKPOINT)
            if changes := self._changes(then, earlier.checksums, sums):
                raise ValueError(
                    f"cannot resume the run in {folder}: {changes}. Put that back, or begin again "
                    "with --overwrite."
                )
            stored = stored._replace(state=earlier.state, instrument=earlier.instrument)
        elif folder is not None and (folder / REPORT).exists():
            raise ValueError(self._why_finished(folder, sums))
        return fit, Checkpoint(fit.op, stored, self.config.solver.checkpoint_every)

    def _unnamed(self) -> dict[str, int]:
        """An operator that a script has given has no file, so its values are summed instead."""
        if isinstance(getattr(self.config.instrument, "factory", ""), str):
            return {}
        tensors = self.setup.op.state_dict().values()
        return {
            "the operator": zlib.crc32(b"".join(t.numpy(force=True).tobytes() for t in tensors))
        }

    def _changes(self, then: ReconstructConfig, old: dict[str, Any], new: dict[str, Any]) -> str:
        # Settings that give the same frames may differ, as the defaults of two releases do.
        free = _FREE_TO_CHANGE + ("frames",) * (old.get(FRAMES) == new[FRAMES])
        settings = changed_settings(then, self.config, free)
        return "; ".join(settings or changed_contents(old, new))

    def _why_finished(self, folder: Path, sums: dict[str, Any]) -> str:
        """A run that was killed before it took the folder leaves another run's results there."""
        report = _report_in(folder)
        other = f"{folder} holds the results of {report.get('frames', 'another run')}"
        if "checksums" not in report or not (folder / CONFIG).exists():
            return f"{other}, and nothing to resume. Pass --overwrite to replace them."
        then = load_config(ReconstructConfig, folder / CONFIG)
        if changes := self._changes(then, report["checksums"], sums):
            return f"{other}, and not of this run: {changes}. Pass --overwrite to replace them."
        return f"the run in {folder} has finished; there is nothing to resume"

    @contextmanager
    def _claim(self, destination: Destination) -> Iterator[Output]:
        """The results of an earlier run are replaced, whichever kind of instrument it had."""
        kinds = {self.wavefront}
        if destination.folder and (earlier := _report_in(destination.folder)):
            kinds.add(earlier.get("kind") == "wavefront")
        names = [name for kind in kinds for name in (_WAVEFRONT_FILES if kind else results.FILES)]
        inputs = [self.path, *named_files(self.config, self.files)]
        with destination.claim(_NAME, [REPORT, CHECKPOINT, CONFIG, *names], inputs=inputs) as out:
            out.write_config(self.config.to_yaml())
            yield out

    @contextmanager
    def _watching(self, out: Output, start: int = 0) -> Iterator[Callback]:
        shown = f"# {self.path.name}\n{self.config.to_yaml()}"
        lines = None if self.progress else _ProgressLines()
        with out.board({"solve/config": shown}, start=start) as writer:
            yield _Watchers(filter(None, [TensorBoard(writer), self.callback, lines]))

    def _heading(self, began: float) -> dict[str, Any]:
        seconds = round(time.perf_counter() - began, 2)
        return {"version": REPORT_VERSION, "frames": str(self.path), "seconds": seconds}

    def _normalized(self, result: pr.Result) -> pr.Result:
        return replace(result, x=results.normalized(result.x, self.setup.op, self.config.output))


class _Watchers(list[Callback]):
    """Several callbacks as one."""

    def __call__(self, step: pr.Step) -> None:
        for watcher in self:
            watcher(step)

    def finish(self, step: pr.Step) -> None:
        for watcher in self:
            if finish := getattr(watcher, "finish", None):
                finish(step)


class _ProgressLines:
    """Shows that a long fit is alive where no progress bar can be drawn, as in a log file."""

    def __init__(self) -> None:
        self.began, self.due = time.perf_counter(), _FIRST_LINE

    def __call__(self, step: pr.Step) -> None:
        if (seconds := time.perf_counter() - self.began) >= self.due:
            residual = step.residual.max().item()
            log.info(f"  step {step.index}, after {seconds:.0f} s: residual {residual:.4f}")
            self.due = seconds + min(seconds, _LONGEST_SILENCE)


@contextmanager
def _keeping_the_offset(sensing: WavefrontSensing) -> Iterator[None]:
    """The fit takes the camera's offset off b. Put it into the operator, which then predicts b."""
    yield
    assert sensing.op.background is not None
    sensing.op.background.values.detach().add_(sensing.offset)


@contextmanager
def _losing_nothing(checkpoint: Checkpoint, out: Output) -> Iterator[None]:
    """Whatever ends the run early, its last whole step is stored first."""
    checkpoint.folder = out.folder
    try:
        yield
    except BaseException as error:
        if advice := checkpoint.rescue():
            if isinstance(error, OSError) and error.errno in NO_ROOM:
                raise no_room(out.folder, error, advice) from error
            log.warning(advice)
        raise


def _report_in(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / REPORT).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _summary(
    out: Output, report: dict[str, Any], lines: dict[str, object], advice: list[str]
) -> str:
    lines |= {"time": f"{report['seconds']:.1f} s", "picture": out / "preview.png"}
    return "\n".join([out.summary(lines), *advice])
