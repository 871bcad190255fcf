"""The scans on which benchmarks/scans.py races, and the judge of every method's result.

All are put in one form: frame j is Σ |D(probe · x[window j])|² over the probe's modes. Fourier
ptychography is that too, for the conjugates of the pupil and of the sample's centred spectrum.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.io
import torch
from torch import Tensor
from torch.fft import fft2, fftshift, ifft2

import torchpr as pr
from torchpr.metrics.resolution import faded, register

MARGIN = 8  # pixels round the scan, into which positions may be corrected
LEFT_OUT = 10  # one frame in this many is kept from every method


@dataclass
class Estimate:
    x: Tensor
    probe: Tensor  # (modes, rows, columns)
    positions: Tensor  # of each fitted frame's top-left corner, in pixels
    background: Tensor | float = 0.0
    linear: bool = False  # the probe moves by linear interpolation, not by Fourier's


@dataclass
class Scan:
    frames: Tensor  # in the far field, with the beam in the corner
    start: Estimate  # the same for every method
    valid: Tensor  # (rows, columns)
    optics: dict  # in the near field: wavelength, distance, pixel
    microscope: dict | None = None  # the arguments of pr.FourierPtychography
    truth: Estimate | None = None
    unseen: "Scan | None" = None

    def split(self) -> "Scan":
        """Leave out every tenth frame, except at the rim, where no other frame shows the sample."""
        positions = self.start.positions
        reach = (positions - positions.mean(0)).abs()
        inner = reach < 0.85 * reach.amax(0)
        out = (torch.arange(len(positions)) % LEFT_OUT == LEFT_OUT - 1) & inner.all(1)
        return replace(self._only(~out), unseen=self._only(out))

    def few(self) -> "Scan":
        """A scan of the first few frames, for a method to warm up on."""
        few = self._only(torch.arange(len(self.frames)) < 32)
        return replace(few, unseen=self.unseen and self.unseen.few())

    def _only(self, kept: Tensor) -> "Scan":
        start = replace(self.start, positions=self.start.positions[kept])
        microscope = self.microscope and self.microscope | {"leds": self.microscope["leds"][kept]}
        return replace(self, frames=self.frames[kept], start=start, microscope=microscope)

    def transfer(self) -> Tensor:
        f = torch.fft.fftfreq(self.frames.shape[-1], self.optics["pixel"])
        reach = self.optics["wavelength"] * self.optics["distance"]
        return torch.exp(-1j * math.pi * reach * (f[:, None] ** 2 + f**2))

    def predict(self, estimate: Estimate, positions: Tensor) -> Tensor:
        n = self.frames.shape[-1]
        corners = positions.round()
        rest, f = (positions - corners)[..., None], torch.fft.fftfreq(n)
        ramps = torch.exp(-2j * math.pi * rest * f)
        if estimate.linear:
            ramps = 1 - rest.abs() + rest.abs() * torch.exp(-2j * math.pi * rest.sign() * f)
        ramp = (ramps[:, 0, :, None] * ramps[:, 1, None, :])[:, None]
        padded = torch.nn.functional.pad(estimate.x, (n,) * 4, value=1.0)
        windows = [padded[r : r + n, c : c + n] for r, c in (corners.long() + n).tolist()]
        u = fft2(ifft2(fft2(estimate.probe) * ramp) * torch.stack(windows)[:, None], norm="ortho")
        if self.optics:
            u = ifft2(u * self.transfer() * ramp.conj(), norm="ortho")
        return (u.real**2 + u.imag**2).sum(1)

    def error(self, estimate: Estimate) -> float:
        if not (estimate.x.isfinite().all() and estimate.positions.isfinite().all()):
            return math.inf
        return self._against_truth(estimate) if self.truth else self._on_unseen(estimate)

    def _against_truth(self, estimate: Estimate) -> float:
        """The relative error of the sample, over the area that the probe's centre swept."""
        centres = self.truth.positions.long() + self.frames.shape[-1] // 2
        region = torch.zeros(self.truth.x.shape)
        (top, left), (bottom, right) = centres.amin(0), centres.amax(0)
        region[top:bottom, left:right] = 1
        weight = faded(region)
        miss = register(estimate.x, self.truth.x, weight) - self.truth.x
        return ((weight * miss).norm() / (weight * self.truth.x).norm()).item()

    def _on_unseen(self, estimate: Estimate) -> float:
        """The residual of the frames left out, each at its best gain and position."""
        measured = self.unseen.frames.sqrt() * self.valid

        def misses(positions: Tensor) -> Tensor:
            light = self.predict(estimate, positions)
            plain = (light + estimate.background).sqrt() * self.valid
            gain = (plain * measured).sum((1, 2), True) / plain.square().sum((1, 2), True)
            fitted = (gain**2 * light + estimate.background).sqrt() * self.valid
            return (fitted - measured).flatten(1)

        positions = self.unseen.start.positions
        nearest = torch.cdist(positions, self.start.positions).topk(4, largest=False).indices
        positions = positions + (estimate.positions - self.start.positions)[nearest].mean(1)
        miss, step = misses(positions), 0.02
        best = miss.square().sum(1)
        for _ in range(3):  # Gauss–Newton
            slopes = torch.stack([misses(positions + e) - miss for e in step * torch.eye(2)], 2)
            normal = slopes.mT @ slopes + 1e-12 * torch.eye(2)
            move = torch.linalg.solve_ex(normal, slopes.mT @ miss[..., None])[0][..., 0] * step
            positions = positions - move.nan_to_num().clamp(-0.7, 0.7)
            miss = misses(positions)
            best = torch.fmin(best, miss.square().sum(1))
        return (best.sum().sqrt() / measured.norm()).nan_to_num(math.inf).item()


def _scan(frames: Tensor, positions: Tensor, probe: Tensor, modes: int, **rest) -> Scan:
    """Start from an empty sample, with the probe scaled to the frames and given its modes."""
    positions = (positions - positions.amin(0) + MARGIN).float()
    size = positions.amax(0).ceil().long() + frames.shape[-1] + MARGIN
    probe = probe * (frames.sum((1, 2)).mean() / probe.abs().square().sum()).sqrt()
    r = torch.linspace(-1, 1, frames.shape[-1])
    weak = [probe * shape for shape in (r[:, None], r, r[:, None] * r)[: modes - 1]]
    probes = torch.stack([probe, *(0.15 * probe.norm() / each.norm() * each for each in weak)])
    start = Estimate(torch.ones(*size.tolist(), dtype=torch.complex64), probes, positions)
    rest = {"valid": torch.ones(frames.shape[1:], dtype=torch.bool), "optics": {}} | rest
    return Scan(frames, start, **rest)


def far_star(folder: Path) -> Scan:
    data = np.load(folder / "star_far_field.npz")
    frames = torch.from_numpy(data["intensity"].astype(np.float32))
    positions, probe = (torch.from_numpy(data[key]) for key in ("positions_rowcol_px", "probe"))
    return _scan(frames, positions, probe, modes=2).split()


def near_star(folder: Path) -> Scan:
    data = np.load(folder / "petra.npz")
    valid = ~torch.from_numpy(data["bad_pixels"])
    frames = torch.from_numpy(data["intensity"]).float().clamp(min=0) * valid
    positions = torch.from_numpy(data["positions_rowcol_px"])
    optics = {key: float(data[key]) for key in ("wavelength", "distance", "pixel")}
    op = pr.Ptychography.from_frames(
        frames,
        positions * optics["pixel"],
        valid=valid,
        regime="near",
        **optics,
        dtype=frames.dtype,
    )
    return _scan(frames, positions, op.probe().detach(), 2, valid=valid, optics=optics).split()


def smear(folder: Path) -> Scan:
    amplitudes = scipy.io.loadmat(folder / "bloodsmear_green.mat")["imlow_HDR"]
    frames = torch.from_numpy(amplitudes).float().permute(2, 0, 1).contiguous() ** 2
    leds = pr.FourierPtychography.led_grid((15, 15), 4e-3, order="spiral", offset=(0.35e-3, 0))
    microscope = {"shape": (128, 128), "leds": leds, "height": 90.88e-3, "wavelength": 532e-9}
    microscope |= {"pixel": 1.845e-6, "na": 0.1, "defocus": 10e-6, "upsampling": 4}
    microscope |= {"slide_thickness": 1e-3, "slide_index": 1.52}
    op = pr.FourierPtychography(**microscope)
    x = op.guess(frames[:9])
    start = from_microscope(op, x * (frames.sum() / op(x).sum()).sqrt())
    return Scan(frames, start, torch.ones(128, 128, dtype=torch.bool), {}, microscope).split()


def from_microscope(op: pr.FourierPtychography, x: Tensor) -> Estimate:
    spectrum = fftshift(fft2(x, norm="ortho")).conj().resolve_conj()
    pupil = op.transfer().detach().conj()[None] / op.upsampling
    corner = (len(x) - pupil.shape[-1]) // 2
    return Estimate(spectrum, pupil, op.shifts().detach() + corner, linear=True)


def simulated(_: Path, size: int = 128, count: int = 18, photons: float = 1e6) -> Scan:
    """A photograph as a sample of 2 rad, under an aberrated zone plate, in the far field."""
    from skimage import data

    generator = torch.Generator().manual_seed(0)
    f = torch.fft.fftfreq(size)
    radius = f[:, None] ** 2 + f**2

    def probe(defocus: float, coma: float) -> Tensor:
        phase = defocus * radius + coma * radius * (f[:, None] + 0.5 * f)
        return fftshift(ifft2((radius < 0.2**2) * torch.exp(1j * size * phase)))

    grid = torch.cartesian_prod(*[torch.arange(count) * size / 10] * 2)
    positions = grid + size / 20 * torch.rand(grid.shape, generator=generator)
    level = torch.full((1, size, size), photons / size**2)
    truth = _scan(level, positions, probe(3.5, 4.0), modes=1)
    picture = torch.from_numpy(data.camera())[None, None] / 255
    picture = torch.nn.functional.interpolate(picture, truth.start.x.shape, mode="area")[0, 0]
    truth.start.x = (0.6 + 0.4 * picture.flip(0, 1)) * torch.exp(2j * picture)
    frames = torch.poisson(truth.predict(truth.start, truth.start.positions), generator)
    scan = _scan(frames, positions, probe(3.0, 0.0), modes=1, truth=truth.start)
    scan.start.positions += 0.5 * torch.randn(grid.shape, generator=generator)
    return scan


SETS = {"far-star": far_star, "near-star": near_star, "smear": smear, "simulated": simulated}
