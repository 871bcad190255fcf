"""Choosing the solver for an experiment, running it, and checking it on frames it has not seen."""

import copy
import warnings
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchpr as pr
from torchpr.experiment.checkpoint import Checkpoint
from torchpr.experiment.instruments import Setup
from torchpr.experiment.results import well_lit
from torchpr.experiment.settings import ReconstructConfig
from torchpr.io.counts import listed
from torchpr.limits import require_memory
from torchpr.metrics.resolution import RingCorrelation
from torchpr.operators.scanning import Scanning
from torchpr.operators.separable import has_closed_form
from torchpr.running.processes import Process
from torchpr.scans.minibatch import VALIDATION
from torchpr.solvers.results import Callback
from torchpr.tensors import divide

MAX_STEPS = 1000  # unless the config says: far more than a fit takes to stop by itself

_COPIES = 24  # of b, in a solve that takes all the frames at once
_CANVASES = 16  # of the signal, in one that takes a batch at a time
_HELD = 2**28  # bytes of frames up to which they are all held, as floats
_ROOM = 2**30  # bytes that those canvases and the counts kept of a longer scan may fill
_FEWEST_FOR_BATCHES = 24  # frames of an operator of the user's: two batches
_FEWEST_FOR_HALVES = 16  # frames
_SEARCHES = {"hybrid_input_output": pr.HybridInputOutput, "raar": pr.RAAR}


class Reconstruction:
    """An experiment whose frames have all been read once, and found sound.

    Attributes:
        solver: "MinibatchPIE", "refine", "Shrinkwrap" or "AlternatingGradient". A resumed run keeps
            its own.
        numbers: The place in the file of each frame of b. None if it is the same.
        held_out: True for each frame that `solver.hold_out` keeps from the fit.
        checksum: Of the frames, by which a resumed run knows them again.
    """

    def __init__(
        self, config: ReconstructConfig, setup: Setup, process: Process, solver: str | None = None
    ) -> None:
        self.config, self.process, self.op = config, process, setup.op.to(process.device)
        settings, frames = config.solver, setup.frames
        self.noise = config.camera.for_frames(frames) if config.camera else settings.noise
        reason = pr.MinibatchPIE.cannot_solve(self.op)
        if reason is None and len(self.op.measurement_shape) != 3:
            reason = "is given one stack of pictures here"
        if reason is None and config.priors.learned:
            reason = "cannot tell priors.learned how much noise to remove"
        unknowns = any(p.requires_grad for p in self.op.parameters())
        at_once = "refine" if unknowns else "AlternatingGradient"
        at_once = "Shrinkwrap" if settings.search == "shrinkwrap" else at_once
        own_scan = config.instrument.kind == "python" and len(frames) >= _FEWEST_FOR_BATCHES
        asked = process.total > 1 or isinstance(settings.batch, int)
        shipped = has_closed_form(self.op) or (isinstance(self.op, Scanning) and not self.op.linear)
        suits = settings.batch != "all" and (asked or own_scan or shipped)
        self.solver = solver or ("MinibatchPIE" if suits and not reason else at_once)
        self.in_batches = self.solver == "MinibatchPIE"
        self.pixel = setup.pixel
        own = config.instrument.kind == "python" or frames.shape != self.op.measurement_shape
        self.numbers = None if own else frames.numbers.tolist()
        count = self.op.measurement_shape[:-2].numel()
        if asked and not self.in_batches:
            raise ValueError(
                "torchrun and solver.batch need a scan that is solved in batches, but "
                + (f"that solver {reason}" if reason else "solver.batch is all")
            )
        if settings.hold_out and count < settings.hold_out:
            raise ValueError(
                f"solver.hold_out is {settings.hold_out}, but there are only {count} frames"
            )
        self.held_out = torch.arange(1, count + 1) % (settings.hold_out or 2**62) == 0

        size = frames.dtype.itemsize * self.op.measurement_shape.numel()
        canvases = _CANVASES * 2 * frames.dtype.itemsize * self.op.signal_shape.numel()
        lazy = self.in_batches and not settings.search and frames.shape == self.op.measurement_shape
        require_memory(
            canvases if lazy else _COPIES * size,
            f"Reconstructing frames of {'x'.join(map(str, frames.shape))}",
            "Set frames.region, or bin the frames.",
            process.device,
        )
        self.b: Any
        self.valid: Tensor | None = None
        if lazy and size > _HELD:
            self.b = frames.cached(max(_ROOM - canvases, 0))
            chunks = self.b.chunks()
        else:
            self.b, self.valid = setup.read(process.device)
            chunks = [self._frames(slice(None))]
        self.checksum, seen, lit = 0, 0, []
        for b, valid in chunks:
            self.checksum = zlib.crc32(b.contiguous().numpy(force=True), self.checksum)
            seen += int(valid.count_nonzero())
            lit += ((b > 0).flatten(1).any(1) | ~valid.flatten(1).any(1)).tolist()
        self.valid_fraction = seen / self.op.measurement_shape.numel()
        if (
            isinstance(self.op, pr.Ptychography)
            and len(lit) == len(frames)
            and any(lit)
            and not all(lit)
        ):
            warnings.warn(
                f"There is no light in {listed(np.sort(frames.numbers[~np.array(lit)]))}, which "
                "will be drawn as an opaque spot. If the beam was lost, use frames.skip.",
                stacklevel=1,
            )

    def describe(self) -> str:
        sizes = ("x".join(map(str, s)) for s in (self.op.measurement_shape, self.op.signal_shape))
        return "frames {}, signal {}".format(*sizes)

    def solve(self, callback: Callback | None = None, progress: bool = False) -> pr.Result:
        op, settings, prior = self.op, self.config.solver, self.config.priors.module()
        known: dict[str, Any] = {
            "real": settings.real,
            "prior": prior and prior.to(self.process.device),
        }
        watch: dict[str, Any] = {"tol": settings.tol, "progress": progress}
        b, x0, valid, searched = self.b, None, self._valid(~self.held_out), 0
        if settings.search in _SEARCHES:
            search = _SEARCHES[settings.search](op, **known)
            watcher = callback
            if isinstance(callback, Checkpoint):  # which keeps the steps after the search alone
                watcher = None if callback.steps else callback.watcher
            found = search.solve(
                b, None, valid, max_steps=settings.search_steps, callback=watcher, **watch
            )
            x0, searched = found.x, int(found.steps)

        known["noise"] = self.noise
        watch |= {
            "max_steps": self.max_steps(),
            "validation": self.validation(),
            "callback": callback,
        }
        if self.in_batches:
            result = self._batched(op, **known).solve(b, x0, valid, **watch)
        elif self.solver == "Shrinkwrap":
            solver = pr.Shrinkwrap(op, **settings.shrinkwrap.model_dump(), **known)
            result = solver.solve(b, x0, valid, **watch)
        elif self.solver == "refine":
            result = pr.refine(op, b, x0, valid, **known, **watch)
        else:
            result = pr.AlternatingGradient(op, **known).solve(b, x0, valid, **watch)
        result.steps.add_(searched)
        return result

    def max_steps(self) -> int:
        given = self.config.solver.max_steps
        return MAX_STEPS if given is None else given

    def validation(self) -> float:
        """The share of the pixels to stop by. A lone diffraction pattern has none to spare."""
        settings = self.config.solver
        if settings.validation is not None:
            return settings.validation
        lone = self.config.instrument.kind == "diffraction" or self.solver == "Shrinkwrap"
        open_ended = settings.max_steps is None and not lone
        return VALIDATION if self.in_batches or open_ended else 0.0

    @torch.no_grad()
    def held_out_residual(self, x: Tensor) -> float | None:
        """The residual of the frames that the fit did not see, each given its best gain."""
        if not self.held_out.any():
            return None
        frames, sums = self.held_out.nonzero().flatten(), x.real.new_zeros(2)
        op: Any = self.op
        apart = self.in_batches or (isinstance(op, Scanning) and op.comes_apart())
        for few in frames.split(8 if apart else len(frames)):
            b, valid = self._frames(few)
            a = op.subset(few)(x) if apart else op(x).flatten(0, -3)[few]
            predicted, measured = a.sqrt() * valid.to(a), b.to(a).clamp_min(0).sqrt()
            overlap, power = ((predicted * t).sum((1, 2), True) for t in (measured, predicted))
            miss = torch.where(power > 0, overlap / power, 0) * predicted - measured
            sums += torch.stack([miss.norm(), measured.norm()]).square()
        return divide(*sums.sqrt()).item()

    def ring_correlation(self, whole: pr.Result) -> RingCorrelation | None:
        """That of the odd and the even frames, each solved afresh on the fitted instrument.

        Of slices, it is that of their product.
        """
        wanted = self.config.output.resolution and isinstance(self.op, Scanning)
        frames = (~self.held_out).nonzero().flatten()
        steps = 0 if whole.status == "diverged" else int(whole.steps)
        if not wanted or len(frames) < _FEWEST_FOR_HALVES or not steps:
            return None
        op = copy.deepcopy(self.op).requires_grad_(False)
        if pr.MinibatchPIE.cannot_solve(op):
            return None
        solver = self._batched(op, real=self.config.solver.real, noise=self.noise)
        lit, halves = well_lit(op)[0] if op._sliced else well_lit(op), []
        rows, columns = (lit.any(axis).nonzero() for axis in (1, 0))
        box = slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)
        for half in (frames[::2], frames[1::2]):
            valid = self._valid(torch.zeros_like(self.held_out).index_fill(0, half, True))
            limits = {"tol": self.config.solver.tol, "max_steps": steps}
            x = solver.solve(self.b, None, valid, **limits).x
            halves.append((x.prod(0) if op._sliced else x)[box].clone())
        height, width = self.pitch() or (1.0, 1.0)
        return pr.fourier_ring_correlation(*halves, region=lit[box], pixel=(height, width))

    def pitch(self) -> list[float] | None:
        """That of the signal, in metres. It follows a distance that is fitted."""
        return None if self.pixel is None else self.pixel().tolist()

    def _frames(self, chosen: Tensor | slice) -> tuple[Tensor, Tensor]:
        """b and `valid` of some frames, as (frames, rows, columns) for any operator."""
        if self.valid is None:
            return self.b.read(chosen)
        b, valid = (
            t.flatten(0, -3)[chosen] for t in torch.atleast_3d(self.b[None], self.valid[None])
        )
        return b, valid

    def _batched(self, op: pr.Operator, **known: Any) -> pr.MinibatchPIE:
        batch = self.config.solver.batch
        group = torch.distributed.group.WORLD if self.process.total > 1 else None
        return pr.MinibatchPIE(op, **known, batch=None if batch == "all" else batch, group=group)

    def _valid(self, frames: Tensor) -> Tensor | None:
        """The valid pixels of the frames flagged."""
        if frames.all():
            return self.valid if self.valid_fraction < 1 else None
        flags = frames.view(*self.op.measurement_shape[:-2], 1, 1)
        return flags if self.valid is None else self.valid & flags.to(self.valid.device)
