"""The misfit of a batch of a scan's frames, with its slope and curvature in each unknown."""

from collections.abc import Collection
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchpr import kernels
from torchpr.functional import abs2
from torchpr.operators.scanning import Scan
from torchpr.operators.shifts import FourierShift, LinearShift, NoShift, shift_derivatives
from torchpr.parts.optics import translation
from torchpr.problem.problem import Problem
from torchpr.problem.validation import Fit
from torchpr.scans.streamed import StreamedProblem
from torchpr.tensors import divide, full_precision

Shift = FourierShift | LinearShift | NoShift

_DARK = 1e-4  # of the mean intensity: below it, a pixel has next to no light
# 1 − √(b/a), eased where the field is so faint that its phase is only rounding
_AMPLITUDE = kernels.Weighting(predicted=1.0, floor=_DARK**0.5, roots=True)


class Misfits(NamedTuple):
    """A row for each frame of the scan, filled in as a pass comes to it."""

    sums: Tensor  # Σ(√a − √b)² and Σb over the fitted pixels, the same over those left out, and Σa
    slopes: Tensor  # by the position's row and column, and by the logarithm of the gain

    @classmethod
    def zeros(cls, problem: Problem) -> "Misfits":
        count = problem.op.measurement_shape[0]
        return cls(problem.b.new_zeros(count, 5), problem.b.new_zeros(count, 3))

    def fit(self) -> Fit:
        totals = self.sums.sum(0, keepdim=True)
        return Fit(*(divide(totals[:, k], totals[:, k + 1]).sqrt() for k in (0, 2)))


class Batch:
    """Adds up, over some frames, what a step in the `unknowns` needs.

    Those are "canvas" and the names in `Scan`. With no unknowns it only fills in `misfits`. With
    `rough`, a probe stays at whole pixels, which saves half of the transforms.

    Attributes:
        slope: Half the gradient of Σ(√a − √b)², for the canvas, the probe and the background.
        curvature: The diagonal of AᴴA, or its like, for the same three. It allows only roughly
            for the shifts by less than a pixel.
    """

    def __init__(
        self,
        problem: StreamedProblem,
        canvas: Tensor,
        scan: Scan,
        misfits: Misfits,
        unknowns: Collection[str] = (),
        *,
        rough: bool = False,
    ) -> None:
        self.problem, self.canvas, self.scan, self.misfits = problem, canvas, scan, misfits
        self.unknowns, self.frame = set(unknowns), scan.background.shape
        self.microscope = problem.layout.aperture is not None
        exact = not (self.microscope or rough)
        self.spectrum = torch.fft.fft2(scan.probe, norm="ortho") if exact else None
        values = {"canvas": canvas, "probe": scan.probe, "background": scan.background}
        self.slope = {k: torch.zeros_like(t) for k, t in values.items() if k in unknowns}
        shapes = {"canvas": canvas.shape, "probe": self.frame, "background": self.frame}
        self.curvature = {k: scan.gains.new_zeros(shapes[k]) for k in self.slope}

    def add(self, frames: Tensor) -> "Batch":
        """Take in these frames, and the other processes' shares of them."""
        # In the order of their rows, a chunk of frames touches only a strip of a large canvas.
        rows = self.scan.positions[frames, 0].cpu()
        for chunk in self.problem.source.chunks(frames[rows.argsort(stable=True)]):
            self._add_chunk(chunk)
        self.problem.source.add_up(*self.slope.values(), *self.curvature.values())
        return self

    def _add_chunk(self, frames: Tensor) -> None:
        layout, (height, width) = self.problem.layout, self.frame
        positions, gains = self.scan.positions[frames], self.scan.gains[frames]
        corners = _corners_of(positions, layout.shape, self.frame)
        offsets, places = positions - corners, corners.tolist()
        strip = slice(min(row for row, _ in places), max(row for row, _ in places) + height)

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
        near = layout.transfer
        optics = kernels.Optics(
            probes[None],
            (height, width),
            rows=corners[:, :1] - strip.start + torch.arange(height, device=corners.device),
            columns=corners[:, 1:] + torch.arange(width, device=corners.device),
            filter=None if near is None else near * translation(self.frame, -offsets),
            inverse=self.microscope,
            offset=(-(height // 2), -(width // 2)) if layout.centered else (0, 0),
        )
        found = self._sweep(optics, self.canvas[None, strip], frames)

        if found.x is not None:
            self.slope["canvas"][strip] += found.x[0]
        if found.background is not None:
            self.slope["background"] += found.background[0, 0]
        if found.masks is not None:
            self._add_probe_slopes(shift, probes, found.masks[0], frames)
        if near is not None and found.filter is not None:
            turns = cast(Tensor, optics.filter).conj() * found.filter
            changes = shift_derivatives(torch.ones_like(near))
            self.misfits.slopes[frames, :2] -= _overlaps(turns, changes)
        self._add_curvatures(places, gains.square().tolist())

    def _sweep(self, optics: kernels.Optics, canvas: Tensor, frames: Tensor) -> kernels.Sweep:
        """Take the frames to the detector and back, and note their misfits on the way."""
        part, noise = self.problem.part(frames), self.problem.noise
        shape = (1, len(frames), *self.frame)
        b, valid = part.b.view(shape), part.valid.view(shape)  # type: ignore[union-attr]
        background, stray = None, noise.stray_light(part)
        if self.problem.scanner.background is not None or stray is not None:
            background = self.scan.background + (0 if stray is None else stray)
            background = background.reshape(1, 1, *self.frame)
        needs = {"canvas": "x", "probe": "masks", "positions": "masks", "gains": "masks"}
        want = {needs.get(name, name) for name in self.unknowns}
        if "positions" in self.unknowns and optics.filter is not None:
            want.add("filter")

        def sweep(b: Tensor, weighting: kernels.Weighting | None, *want: str) -> kernels.Sweep:
            given = {"valid": valid, "background": background, "want": want}
            return kernels.sweep(optics, canvas, b, weighting, **given)  # type: ignore[arg-type]

        if noise.fits_amplitudes or not want:
            seen = found = sweep(b, _AMPLITUDE, "intensity", "misfit", *want)
        else:  # a noise model's misfit is twice as steep as that of the amplitudes
            seen = sweep(b, None, "intensity", "misfit")
            weights = part.slope(seen.intensity.view(part.b.shape)) / 2
            found = sweep(weights.view(shape), None, *want)

        a = seen.intensity[0]
        self._note(part, frames, a, seen.misfit[0])
        if "background" in self.unknowns:
            self.curvature["background"] += torch.div(valid[0], a.add_(_DARK), out=a).sum(0) / 2
        return found

    def _note(self, part: Problem, frames: Tensor, a: Tensor, misfit: Tensor) -> None:
        noise, b, expected = part.noise, part.b.view_as(a), a.view_as(part.b)
        light = (b.clamp_min(0) if noise.signed else b).sum((1, 2))
        if not part.has_plain_residual:  # a residual of its own, shared out among the frames
            counts = part.valid.view_as(a).sum((1, 2))  # type: ignore[union-attr]
            misfit = counts * part.residual_of_intensity(expected).view(()) ** 2
            light, expected = counts if part.robust else light, noise.expected(expected, part)
        held_out = (0 * misfit,) * 2
        if part.held_out is not None:
            held_out = part.held_out.sums(expected, robust=bool(part.robust))
        self.misfits.sums[frames] = torch.stack([misfit, light, *held_out, a.sum((1, 2))], dim=1)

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

    def _add_curvatures(self, corners: list[list[int]], weights: list[float]) -> None:
        height, width = self.frame
        if "canvas" in self.unknowns:
            _add_light(self.curvature["canvas"], self.scan.probe, corners, weights)
        if "probe" in self.unknowns:
            pairs = torch.view_as_real(self.canvas)
            squares = pairs.new_zeros(height, width, 2)
            for (row, column), weight in zip(corners, weights, strict=True):
                window = pairs[row : row + height, column : column + width]
                squares.addcmul_(window, window, value=weight)
            self.curvature["probe"] += squares[..., 0] + squares[..., 1]


def illumination(scan: Scan, shape: torch.Size, frames: Tensor | slice = slice(None)) -> Tensor:
    """The light that these frames bring to each pixel of a canvas."""
    light = scan.gains.new_zeros(shape)
    corners = _corners_of(scan.positions[frames], shape, scan.probe.shape[1:])
    _add_light(light, scan.probe, corners.tolist(), scan.gains[frames].square().tolist())
    return light


def widened(t: Tensor) -> Tensor:
    """The largest of each pixel and its eight neighbours."""
    for axis in (0, 1):
        t = torch.maximum(t, torch.maximum(t.roll(1, axis), t.roll(-1, axis)))
    return t


def _corners_of(positions: Tensor, canvas: torch.Size, frame: torch.Size) -> Tensor:
    """Where the windows begin: at whole pixels, and inside the canvas."""
    last = positions.new_tensor([n - size for n, size in zip(canvas, frame, strict=True)])
    return positions.nan_to_num().round().clamp_min(0).minimum(last).long()


def _add_light(
    light: Tensor, probe: Tensor, corners: list[list[int]], weights: list[float]
) -> None:
    """Add the probe's intensity, weighted, at each of the corners."""
    intensity, (height, width) = abs2(probe).sum(0), probe.shape[1:]
    intensity = torch.lerp(intensity, widened(intensity), 0.5)  # a shift fills in fine speckle
    for (row, column), weight in zip(corners, weights, strict=True):
        light[row : row + height, column : column + width].add_(intensity, alpha=weight)


@full_precision
def _overlaps(slopes: Tensor, changes: Tensor) -> Tensor:
    """Re⟨change, slope⟩, for every slope (rows) and every change (columns)."""
    return torch.view_as_real(slopes).flatten(1) @ torch.view_as_real(changes).flatten(1).T
