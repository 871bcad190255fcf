"""Electron scans of thick crystals, simulated by abTEM, and the error of an estimate of them.

abTEM takes thinner slices, on a grid that is twice as fine and twice as wide as that of a
reconstruction. No method is therefore given the model that made its data.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.fft import fft2, fftfreq, ifft2

FRAME, SCAN = 64, 16  # pixels along a frame, and positions along the raster
ELECTRONS = 200_000  # in a frame
MISFOCUS = 1.15  # the defocus that the methods are told, over the true one
VIBRATION = 0.08  # Å


@dataclass(frozen=True)
class Crystal:
    """Lengths are in Å, and `defocus` is abTEM's: positive with the focus past the entrance."""

    kilovolts: float
    mrad: float
    defocus: float
    step: float
    width: float  # of the simulation, which is two windows of the probe
    slices: int
    spacing: float
    finer: int  # abTEM's slices in one of those


CRYSTALS = {
    "SrTiO3": Crystal(200, 25, -60, 0.7, 24, 6, 3 * 3.905, 6),  # the one that is reported
    "GaN": Crystal(300, 21, 150, 0.6, 22, 8, 2 * 5.185, 2),  # the one for choosing our defaults
}


@dataclass(frozen=True)
class Scan:
    crystal: Crystal
    frames: Tensor  # with the beam in the middle
    positions: Tensor  # of the window's corner, in pixels
    probe: Tensor  # a start, at the first slice, with the light of a frame
    phase: Tensor  # the truth, (slices, rows, columns)
    wavelength: float

    @property
    def pixel(self) -> float:
        return self.crystal.width / 2 / FRAME

    def few(self) -> "Scan":
        return replace(self, frames=self.frames[: 2 * SCAN], positions=self.positions[: 2 * SCAN])

    def error(self, x: Tensor) -> float:
        """The relative error of the slices' phases, where the scan went.

        The frames fix neither a slice's mean phase and ramp nor a shift of the whole.
        """
        first, last = (int(each) + FRAME // 2 for each in self.positions.aminmax())
        inner = (..., slice(first, last), slice(first, last))
        phase = (x * x[inner].mean((-2, -1), keepdim=True).conj()).angle().nan_to_num()
        found = _levelled(phase[inner])
        rows, columns = fftfreq(2 * FRAME)[:, None], fftfreq(2 * FRAME)
        spectrum = fft2(self.phase)

        def moved(shift: Tensor, spectrum: Tensor) -> Tensor:
            ramp = torch.exp(-2j * math.pi * (rows * shift[0] + columns * shift[1]))
            return _levelled(ifft2(spectrum * ramp).real[inner])

        best, total = torch.zeros(2), spectrum.sum(0)
        for size in (1, 0.5, 0.25, 0.12, 0.06):
            tried = best + size * torch.cartesian_prod(*[torch.arange(-1.0, 2)] * 2)
            best = min(tried, key=lambda shift: (moved(shift, total) - found.sum(0)).norm())
        truth = moved(best, spectrum)
        return ((found - truth).norm() / truth.norm()).item()


def _levelled(phase: Tensor) -> Tensor:
    """Without the plane that fits each slice best."""
    ramp = torch.linspace(-1, 1, phase.shape[-1])
    for term in (torch.ones(1, 1), ramp[:, None], ramp[None]):
        share = (phase * term).mean((-2, -1), keepdim=True) / term.square().mean()
        phase = phase - share * term
    return phase


def load(name: str, folder: Path) -> Scan:
    """The scan of this crystal, which is simulated once and kept in `folder`."""
    path = folder / f"{name}.npz"
    if not path.exists():
        np.savez_compressed(path, **_simulate(name))
    with np.load(path) as file:
        arrays = {key: torch.from_numpy(file[key]) for key in file}
    return Scan(CRYSTALS[name], **arrays | {"wavelength": arrays["wavelength"].item()})


def _atoms(name: str, crystal: Crystal):
    """A bicrystal: the lower half is twisted about the beam, so that depth matters."""
    from ase import Atoms
    from ase.build import bulk

    if name == "SrTiO3":
        sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
        cell = Atoms("SrTiO3", scaled_positions=sites, cell=[3.905] * 3)
    else:
        cell = bulk("GaN", "wurtzite", a=3.189, c=5.185)
    size = np.array([crystal.width, crystal.width, crystal.slices * crystal.spacing])
    layers, halves = round(size[2] / cell.cell[2, 2] / 2), []
    for index, twist in enumerate((4, 21)):
        half = cell.repeat((24, 24, layers))
        half.center(about=(0, 0, 0))
        half.rotate(twist, "z")
        half.translate(size * (0.5, 0.5, 0.25 + 0.5 * index))
        halves.append(half[((half.positions > 0) & (half.positions < size)).all(axis=1)])
    atoms = halves[0] + halves[1]
    atoms.set_cell(size)
    return atoms


def _simulate(name: str) -> dict[str, np.ndarray]:
    import abtem
    from abtem.core.energy import energy2sigma, energy2wavelength

    abtem.config.set({"diagnostics.progress_bar": False, "fftw.planning_effort": "FFTW_ESTIMATE"})
    crystal, fine = CRYSTALS[name], CRYSTALS[name].finer
    volts, atoms, pixel = 1e3 * crystal.kilovolts, _atoms(name, crystal), crystal.width / 2 / FRAME
    sigmas = dict.fromkeys(atoms.get_chemical_symbols(), VIBRATION)
    potential = abtem.Potential(
        atoms,
        gpts=4 * FRAME,
        slice_thickness=(crystal.spacing / fine,) * (fine * crystal.slices),
        parametrization=abtem.parametrizations.LobatoParametrization(sigmas=sigmas),
    ).build(lazy=False)
    optics = {"energy": volts, "semiangle_cutoff": crystal.mrad}
    line = crystal.width / 2 + crystal.step * (np.arange(SCAN) - (SCAN - 1) / 2)
    centres = np.stack(np.meshgrid(line, line, indexing="ij"), -1)
    probe, lines = abtem.Probe(**optics, defocus=crystal.defocus), []
    for each in centres:
        waves = probe.multislice(potential, scan=abtem.CustomScan(each), lazy=False)
        spectrum = np.fft.fftshift(np.abs(np.fft.fft2(waves.array)) ** 2, (-2, -1))
        spectrum /= spectrum.sum((-2, -1), keepdims=True)
        lines.append(4 * spectrum[:, FRAME : 3 * FRAME : 2, FRAME : 3 * FRAME : 2])
    frames = np.random.default_rng(0).poisson(ELECTRONS * np.concatenate(lines))

    phase = potential.array.reshape(crystal.slices, fine, 4 * FRAME, -1).sum(1)
    seen = np.fft.fftshift(np.fft.fft2(energy2sigma(volts) * phase), (-2, -1))
    seen = np.fft.ifftshift(seen[:, FRAME : 3 * FRAME, FRAME : 3 * FRAME], (-2, -1))
    defocus = MISFOCUS * crystal.defocus - crystal.spacing / 2
    start = abtem.Probe(**optics, defocus=defocus, gpts=FRAME, sampling=pixel).build(lazy=False)
    light = frames.sum((1, 2)).mean()
    return {
        "frames": frames.astype(np.float32),
        "positions": (centres.reshape(-1, 2) / pixel - FRAME / 2).astype(np.float32),
        "probe": (start.array * light**0.5 / np.linalg.norm(start.array)).astype(np.complex64),
        "phase": (np.fft.ifft2(seen).real / 4).astype(np.float32),
        "wavelength": np.array(energy2wavelength(volts)),
    }
