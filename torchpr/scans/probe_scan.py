"""A pass through a shipped scan, with a step of its own for each kind of unknown."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchpr.operators.scanning import Layout, Scan, Scanning, illumination
from torchpr.parts.maps import adjoint_of_all, apply_all
from torchpr.problem.validation import Fit
from torchpr.scans import steps
from torchpr.scans.batches import Batch
from torchpr.scans.problem import Misfits, ScanProblem
from torchpr.scans.through_slices import SliceSteps
from torchpr.solvers.loop.state import Shared
from torchpr.tensors import complex_dtype

_ROUGH_PASSES, _ROUGH_FIT = 3, 0.1  # so early, at such a residual, a part of a pixel is no matter


@dataclass(kw_only=True)
class ProbeScan(ScanProblem):
    """The problem of one probe that moves over one canvas."""

    unit: Tensor | float = 1.0  # moved from the probe to the canvas, which frees both of units

    @property
    def scanner(self) -> Scanning:
        return cast(Scanning, self.op)

    @cached_property
    def layout(self) -> Layout:
        return self.scanner.layout()

    def canvas(self, x: Tensor) -> Tensor:
        """The picture over which the probe moves, as a new tensor."""
        z = apply_all(self.layout.canvas, x[0].to(complex_dtype(x.dtype)))
        return (z * self.unit).contiguous()

    def signal(self, canvas: Tensor) -> Tensor:
        """The x of a canvas."""
        x = adjoint_of_all(self.layout.canvas, canvas / self.unit)[None]
        return x.real if self.real else x

    def scan(self) -> Scan:
        """The operator's values, in this problem's units."""
        scan, scale = self.scanner.scan(), self.scale.view(())
        background = scan.background / scale / scale
        return scan._replace(probe=scan.probe / self.unit, background=background)

    def set_scan(self, scan: Scan) -> None:
        """Write them back."""
        background = scan.background * self.scale.view(()) ** 2
        self.scanner.set_scan(scan._replace(probe=scan.probe * self.unit, background=background))
        self.refresh()

    def _measure(self, x: Tensor, misfits: Misfits) -> None:
        Batch(self, self.layout, self.canvas(x), self.scan(), misfits).add(self.used)


class Pass(NamedTuple):
    x: Tensor
    y: Tensor  # before the last pass
    scan: Shared[Scan]
    before: Shared[Scan]
    length: float
    run: int  # passes since the residual last rose
    fit: Fit  # as the last pass found it, frame by frame
    slopes: Shared[Tensor]  # by each position, in the last pass
    reach: Shared[Tensor]  # of each position's step


def begin(problem: ProbeScan, x: Tensor, fit: Fit) -> Pass:
    scan = problem.scan()
    still = torch.zeros_like(scan.positions)
    return Pass(x, x, scan, scan, 1.0, 0, fit, still, still + 1)


def take_pass(problem: ProbeScan, state: Pass, x: Tensor, plan: steps.Plan) -> Pass:
    op, layout = problem.scanner, problem.layout
    unknowns = {"canvas", *(op.scan_names[name] for name in op.learned())}
    canvas, scan = problem.canvas(x), steps.carried_on(state.scan, state.before, plan.momentum)
    rough = plan.number < _ROUGH_PASSES and plan.residual > _ROUGH_FIT
    if rough or not plan.number:  # an empty sample says nothing about the positions
        unknowns.discard("positions")

    misfits, thick = Misfits.zeros(problem), bool(layout.propagators)
    light = illumination(scan._replace(probe=layout.beam(scan.probe)), layout.shape, problem.used)
    projection, slices = canvas, None
    if thick:  # momentum would outrun the probe, and run away in the dim rim of the scan
        projection, slices = canvas.prod(0), SliceSteps(canvas, plan, wait=True)
    damping = steps.damping(light / len(plan.batches), plan.length, plan.residual)
    if layout.band is not None:
        damping = torch.where(layout.band, damping, torch.inf)
    if "probe" in unknowns and layout.aperture is not None:
        pupil_damping = steps.pupil_damping(layout, scan, canvas, plan)
    elif "probe" in unknowns:
        boost = steps.boost(projection, light)
    for frames in plan.batches:
        batch = Batch(
            problem, layout, canvas, scan, misfits, unknowns, rough=rough, projection=projection
        ).add(frames)
        if slices is None:
            steps.canvas(batch, damping)
        else:
            slices.take(batch.slope["canvas"], batch.curvature["canvas"] + damping)
        share = plan.length * min(len(frames) / steps.BATCH, 1)
        if "probe" in unknowns and layout.aperture is not None:
            steps.pupil(batch, pupil_damping)
        elif "probe" in unknowns:
            steps.probe(batch, share, boost)
        if "background" in unknowns:
            steps.background(batch, share)

    problem.source.add_up(*misfits)
    slopes, reach = misfits.slopes[:, :2], state.reach
    if "gains" in unknowns:
        steps.gains(scan, misfits)
    if "positions" in unknowns:
        each = light / len(canvas) if thick else light
        reach = steps.positions(scan, projection, each, slopes, state.slopes, reach)
    if slices is not None and op.depth_regularization:
        slices.regularize(light / len(plan.batches), damping, op.depth_regularization)
    problem.set_scan(scan)
    x, fit = problem.signal(canvas), misfits.fit()
    return state._replace(x=x, scan=scan, before=state.scan, fit=fit, slopes=slopes, reach=reach)
