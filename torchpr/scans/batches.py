"""The slopes and curvatures of a batch of a shipped scan's frames, in closed form.

They are those that autograd finds through the operator, at a fraction of the cost. The way to the
detector is the operator's own last part, in the form that the kernel takes.
"""

from collections.abc import Collection
from typing import cast

import torch
from torch import Tensor

from torchpr import kernels
from torchpr.operators.scanning import Layout, Scan, add_light, window_power
from torchpr.operators.shifts import FourierShift, LinearShift, NoShift, shift_derivatives
from torchpr.parts.optics import translation
from torchpr.parts.regions import corners_of
from torchpr.parts.slices import Passes
from torchpr.scans.problem import DARK, EASED_AMPLITUDE, Misfits, ScanProblem
from torchpr.tensors import full_precision, sent

Shift = FourierShift | LinearShift | NoShift


class Batch:
    """Adds up, over some frames, what a step in the `unknowns` needs.

    Those are "canvas" and the names in `Scan`. With no unknowns it only fills in `misfits`. With
    `rough`, a probe stays at whole pixels, which saves half of the transforms. For a canvas
    of slices, `projection` is their product, which is what the probe sees of them.

    Attributes:
        slope: Half the gradient of Σ(√a − √b)², for the canvas, the probe and the background.
        curvature: The diagonal of AᴴA, or its like, for the same three. It allows only roughly
            for the shifts by less than a pixel.
    """

    def __init__(
        self,
        problem: ScanProblem,
        layout: Layout,
        canvas: Tensor,
        scan: Scan,
        misfits: Misfits,
        unknowns: Collection[str] = (),
        *,
        rough: bool = False,
        projection: Tensor | None = None,
    ) -> None:
        self.problem, self.canvas, self.scan, self.misfits = problem, canvas, scan, misfits
        self.unknowns, self.frame = set(unknowns), scan.background.shape
        self.layout, self.projection = layout, canvas if projection is None else projection
        self.beam = layout.beam(scan.probe) if "canvas" in unknowns else scan.probe
        self.microscope = layout.aperture is not None
        exact = not (self.microscope or rough)
        self.spectrum = torch.fft.fft2(scan.probe, norm="ortho") if exact else None
        values = {"canvas": canvas, "probe": scan.probe, "background": scan.background}
        self.slope = {k: torch.zeros_like(t) for k, t in values.items() if k in unknowns}
        shapes = {"canvas": layout.shape, "probe": self.frame, "background": self.frame}
        self.curvature = {k: scan.gains.new_zeros(shapes[k]) for k in self.slope}

    def add(self, frames: Tensor) -> "Batch":
        """Take in these frames, and the other processes' shares of them."""
        if self.canvas.is_cpu:  # in the order of their rows, a chunk touches only a strip of it
            frames = frames[self.scan.positions[frames, 0].argsort(stable=True)]
        for chunk in self.problem.source.chunks(frames):
            self._add_chunk(chunk)
        self.problem.source.add_up(*self.slope.values(), *self.curvature.values())
        return self

    def _add_chunk(self, frames: Tensor) -> None:
        height, width = self.frame
        rows = sent(frames, self.canvas.device)
        positions, gains = self.scan.positions[rows], self.scan.gains[rows]
        corners = corners_of(positions, self.layout.shape, self.frame)
        offsets, strip = positions - corners, slice(0, None)
        if self.canvas.is_cpu:  # elsewhere, the host would have to wait for the corners
            strip = slice(int(corners[:, 0].min()), int(corners[:, 0].max()) + height)

        shift: Shift
        if self.microscope:
            shift = LinearShift(offsets, gains)
            probes = shift.apply(self.scan.probe[0])[:, None]
        elif self.spectrum is None:
            shift, offsets = NoShift(gains), 0 * offsets
            probes = shift.apply(self.scan.probe)
        else:
            shift = FourierShift(self.frame, offsets, gains)
            probes = shift.apply(self.spectrum)
        # In the near field the detector stays with the probe, so the probe's shift is undone.
        near = self.layout.optics.filter
        optics = self.layout.optics._replace(
            masks=probes[None],
            rows=corners[:, :1] - strip.start + torch.arange(height, device=corners.device),
            columns=corners[:, 1:] + torch.arange(width, device=corners.device),
            filter=None if near is None else near * translation(self.frame, -offsets),
        )
        through = self._through_slices if self.layout.propagators else self._sweep
        found = through(optics, self.canvas[None, ..., strip, :], frames)

        if found.x is not None:
            self.slope["canvas"][..., strip, :] += found.x[0]
        if found.background is not None:
            self.slope["background"] += found.background[0, 0]
        if found.masks is not None:
            self._add_probe_slopes(shift, probes, found.masks[0], rows)
        if near is not None and found.filter is not None:
            turns = cast(Tensor, optics.filter).conj() * found.filter
            changes = shift_derivatives(torch.ones_like(near[0]))
            self.misfits.slopes[rows, :2] -= _overlaps(turns, changes)
        if "canvas" in self.unknowns:
            add_light(self.curvature["canvas"], self.beam, corners, gains.square())
        if "probe" in self.unknowns:
            self.curvature["probe"] += window_power(
                self.projection, self.frame, corners, gains.square()
            )

    def _through_slices(
        self, optics: kernels.Optics, canvas: Tensor, frames: Tensor
    ) -> kernels.Sweep:
        """`_sweep` for the last slice, with the passes through the others before and after it."""
        first = kernels.Optics(optics.masks, optics.shape, optics.rows, optics.columns)
        passes = Passes(first, self.layout.propagators, len(frames))
        back = ("x", "masks") if self.unknowns else ()
        waves = list(passes.waves(canvas)) if back else [passes.field(canvas)]
        found = self._sweep(optics._replace(masks=waves[-1]), canvas[:, -1], frames, *back)
        if not back:
            return found
        to_light = bool(self.unknowns & {"probe", "positions", "gains"})
        slices, masks = passes.back(canvas, waves, found.masks, to_light=to_light)
        return found._replace(x=torch.stack([*slices, found.x], 1), masks=masks)

    def _sweep(
        self, optics: kernels.Optics, canvas: Tensor, frames: Tensor, *also: str
    ) -> kernels.Sweep:
        """Take the frames to the detector and back, and note their misfits on the way."""
        part, noise = self.problem.data(frames), self.problem.noise
        shape = (1, len(frames), *self.frame)
        b, valid = part.b.view(shape), part.valid.view(shape)  # type: ignore[union-attr]
        background, stray = None, noise.stray_light(part)
        if self.problem.op.background is not None or stray is not None:
            background = self.scan.background + (0 if stray is None else stray)
            background = background.reshape(1, 1, *self.frame)
        needs = {"canvas": "x", "probe": "masks", "positions": "masks", "gains": "masks"}
        want = {needs.get(name, name) for name in self.unknowns} | set(also)
        if "positions" in self.unknowns and optics.filter is not None:
            want.add("filter")

        def sweep(b: Tensor, weighting: kernels.Weighting | None, *want: str) -> kernels.Sweep:
            given = {"valid": valid, "background": background, "want": want}
            return kernels.sweep(optics, canvas, b, weighting, **given)  # type: ignore[arg-type]

        if noise.fits_amplitudes or not want:
            seen = found = sweep(b, EASED_AMPLITUDE, "intensity", "misfit", *want)
        else:  # a noise model's misfit is twice as steep as that of the amplitudes
            seen = sweep(b, None, "intensity", "misfit")
            weights = part.slope(seen.intensity.view(part.b.shape)) / 2
            found = sweep(weights.view(shape), None, *want)

        a = seen.intensity[0]
        self.misfits.note(part, frames, a, seen.misfit[0])
        if "background" in self.unknowns:
            self.curvature["background"] += torch.div(valid[0], a.add_(DARK), out=a).sum(0) / 2
        return found

    @full_precision
    def _add_probe_slopes(
        self, shift: Shift, probes: Tensor, slopes: Tensor, frames: Tensor
    ) -> None:
        """Carry the slope by each frame's own probe on to the probe, positions and gains."""
        if not isinstance(shift, FourierShift):
            pairs = (torch.view_as_real(t).flatten(1) for t in (probes, slopes))
            if "gains" in self.unknowns:
                self.misfits.slopes[frames, 2] = torch.linalg.vecdot(*pairs)
            if "probe" in self.unknowns:
                self.slope["probe"] += shift.adjoint(slopes.squeeze(1))
            return
        assert self.spectrum is not None
        shares = shift.adjoint(slopes)
        if "probe" in self.unknowns:
            total = torch.stack([mode.sum(0) for mode in shares])
            self.slope["probe"] += torch.fft.ifft2(total, norm="ortho")
        if self.unknowns & {"positions", "gains"}:
            changes = torch.cat([shift_derivatives(self.spectrum), self.spectrum[None]])
            self.misfits.slopes[frames] = sum(map(_overlaps, shares, changes.unbind(1)))


@full_precision
def _overlaps(slopes: Tensor, changes: Tensor) -> Tensor:
    """Re⟨change, slope⟩, for every slope (rows) and every change (columns)."""
    return torch.view_as_real(slopes).flatten(1) @ torch.view_as_real(changes).flatten(1).T
