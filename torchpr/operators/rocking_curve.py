"""A crystal's Bragg peak, recorded frame by frame as the crystal is rocked through it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpr.limits import require_memory
from torchpr.operators.oversampled import OversampledFourier
from torchpr.parts import Blur
from torchpr.tensors import as_choice, as_shape, as_tensor

Direction = str | Sequence[float]

DIRECTIONS = ("+x", "-x", "+y", "-y", "+z", "-z")

_FLATTEST = 0.02  # a cell's volume over that of a box with the same edges
_FINER = 4  # times, the Fourier interpolation that comes before the linear one
_MARGIN = 2  # voxels around the crystal


class RockingCurve(OversampledFourier):
    """Bragg coherent diffraction: the frames of a rocking curve are one oversampled 3-D pattern.

    The signal is ρ·exp(−iQ·u), with ρ the crystal's density, u the displacement of its lattice and
    Q the scattering vector. Its grid is skewed, since rocking does not move the detector along its
    own normal. `orthogonal` resamples it.

    The laboratory's z axis is along the beam, y is up, and x = y × z is to the left as the beam
    sees it. The detector's arm turns by `delta` towards +x, and then rises by `gamma`.

    Args:
        shape: (frames, rows, columns), with the peak in the middle. The signal has half of it.
        wavelength: In metres, as all lengths are.
        pixel: The detector's pitch, or that of its rows and of its columns.
        distance: From the crystal to the detector.
        delta: In radians, as all angles are.
        gamma: The detector's elevation.
        step: The crystal's turn from one frame to the next, right-handed about `axis`.
        axis: Of the rocking: "+y", "-x" and so on, or a vector (x, y, z).
        rows: The direction in which the row's number rises, when both angles are 0.
        columns: The same for the column's number.
        blur: A `parts.Blur` of the pattern, for a beam that is only partly coherent.
        dtype: The precision.

    Example:
        >>> op = pr.RockingCurve(
        ...     (64, 64, 64), wavelength=1.4e-10, pixel=55e-6, distance=0.5,
        ...     delta=0.56, gamma=0.22, step=8.7e-5,
        ... )
        >>> (1e9 * op.voxel().norm(dim=0)).round().tolist()
        [49.0, 20.0, 20.0]
    """

    def __init__(
        self,
        shape: Sequence[int],
        *,
        wavelength: float,
        pixel: float | tuple[float, float],
        distance: float,
        delta: float,
        gamma: float,
        step: float,
        axis: Direction = "+y",
        rows: str = "-y",
        columns: str = "+x",
        blur: Blur | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        shape = as_shape(shape, "shape")
        if len(shape) != 3 or min(shape) < 2:
            raise ValueError(f"shape must be (frames, rows, columns), not {tuple(shape)}")
        pitches = (pixel, pixel) if isinstance(pixel, int | float) else tuple(pixel)
        if not all(0 < length < math.inf for length in (wavelength, distance, *pitches)):
            raise ValueError("wavelength, pixel and distance must be positive lengths in metres.")
        if not max(abs(delta), abs(gamma), abs(step) * shape[0]) <= math.pi:
            raise ValueError("delta, gamma and step are in radians here. Use math.radians.")
        if {as_choice(d, "rows and columns", DIRECTIONS[:4])[1] for d in (rows, columns)} != {
            *"xy"
        }:
            raise ValueError(f"rows={rows!r} and columns={columns!r} must be along x and y.")
        bound = torch.ones(()).expand([n // 2 for n in shape])
        super().__init__(bound, shape, centered=True, blur=blur, dtype=dtype)

        arm = _rotation(_vector("+y"), delta) @ _rotation(_vector("-x"), gamma)
        scattering = (arm @ _vector("+z") - _vector("+z")) / wavelength
        # To the crystal, the beams turn the other way.
        steps = [-step * torch.linalg.cross(_vector(axis), scattering)]
        for direction, pitch in zip((rows, columns), pitches, strict=True):
            steps.append(arm @ _vector(direction) * pitch / (wavelength * distance))
        cell = torch.stack(steps, 1)  # of the pattern, in cycles per metre
        if not cell.det().abs() > _FLATTEST * cell.norm(dim=0).prod():
            raise ValueError(
                f"Rocking about {axis} by this step does not carry the peak through the detector, "
                "so the frames span no volume. Check step, delta and gamma. The axis must stand "
                "across the plane of the two beams: y for a detector at delta, x for one at gamma."
            )
        # Plain numbers, which keep their precision whatever the operator is cast to.
        self._voxel = (cell * cell.new_tensor(shape)).inverse().T.tolist()
        self._scattering = (2 * math.pi * scattering).tolist()

    def voxel(self) -> Tensor:
        """The edges of a voxel of the signal, in metres: column k is (x, y, z) along axis k."""
        return torch.tensor(self._voxel, dtype=torch.float64, device="cpu")

    def scattering_vector(self) -> Tensor:
        """Q at the middle of the pattern, (x, y, z), in radians per metre."""
        return torch.tensor(self._scattering, dtype=torch.float64, device="cpu")

    def orthogonal(self, x: Tensor, *, pitch: float | None = None) -> tuple[Tensor, float]:
        """One signal on a grid of cubes, with the axes (z, y, x), and the edge of a cube.

        The grid holds the region where x is not 0, and a margin. The crystal is turned as it was
        in the middle frame. `pitch` is by default the finest spacing of the signal's own grid.
        """
        x, voxel = as_tensor(x, "x"), self.voxel()
        if x.shape != self.signal_shape or not x.any():
            raise ValueError(f"x must be one signal of {tuple(self.signal_shape)}, and not all 0.")
        if pitch is None:
            pitch = 1 / voxel.inverse().norm(dim=1).max().item()
        elif not pitch > 0:
            raise ValueError(f"pitch must be a positive length in metres, not {pitch}")
        filled = x.detach().cpu().nonzero().to(voxel)
        places, margin = filled @ voxel.T, _MARGIN * voxel.abs().amax(1)
        low, high = places.amin(0) - margin, places.amax(0) + margin
        sizes = ((high - low) / pitch).ceil().long().add(1).tolist()
        first = (filled.amin(0) - _MARGIN).long().tolist()
        last = (filled.amax(0) + _MARGIN).long().tolist()
        needed = 100 * math.prod(sizes) + 24 * _FINER**3 * math.prod(map(int.__sub__, last, first))
        require_memory(needed, f"A grid of {sizes[::-1]}", "Use a larger pitch.", x.device)

        fine = x + 0j
        for size, start, stop in zip(x.shape, first, last, strict=True):  # each goes to the end
            wanted = torch.arange(_FINER * start, _FINER * stop + 1).to(voxel) / _FINER
            weights = torch.sinc(wanted - torch.arange(size).to(voxel)[:, None])
            fine = fine.movedim(0, -1) @ weights.to(fine.real.dtype).to(fine)
        lines = [a + pitch * torch.arange(n).to(voxel) for a, n in zip(low, sizes, strict=True)]
        points = torch.stack(torch.meshgrid(lines[::-1], indexing="ij")[::-1], -1)
        begin, end = voxel.new_tensor(first), voxel.new_tensor(last)
        grid = (2 * (points @ voxel.inverse().T - begin) / (end - begin) - 1).flip(-1)
        pair = torch.stack([fine.real, fine.imag])[None]
        grid = grid.to(pair.dtype).to(pair.device)[None]
        real, imaginary = torch.nn.functional.grid_sample(pair, grid, align_corners=True)[0]
        return torch.complex(real, imaginary) if x.is_complex() else real, pitch


def _vector(direction: Direction) -> Tensor:
    """A unit vector (x, y, z)."""
    if isinstance(direction, str):
        sign, name = as_choice(direction, "axis", DIRECTIONS)
        direction = [float(sign + "1") * (name == each) for each in "xyz"]
    vector = torch.as_tensor(direction, dtype=torch.float64, device="cpu")
    if vector.shape != (3,) or not 0 < vector.norm() < math.inf:
        raise ValueError(f"axis must be a name such as '+y' or a vector (x, y, z), not {direction}")
    return vector / vector.norm()


def _rotation(axis: Tensor, angle: float) -> Tensor:
    """The matrix of a right-handed turn."""
    cross = torch.linalg.cross(torch.eye(3).to(axis), axis.expand(3, 3))
    return torch.linalg.matrix_exp(angle * cross)
