"""The Fourier transform between any two grids, as a product of matrices."""

import torch
from torch import Tensor

from torchpr.parts.optics import phasor

_POWER = 16  # of MᴴM; its row sums then overestimate ‖M‖² by a few percent


class Separable:
    """x ↦ rows · x · columnsᵀ. The matrices may have leading axes, such as one for each frame."""

    def __init__(self, rows: Tensor, columns: Tensor) -> None:
        self.rows, self.columns = rows, columns
        self._adjoints = rows.mH.resolve_conj(), columns.conj().resolve_conj()

    def apply(self, x: Tensor) -> Tensor:
        return _product(self.rows, x, self.columns.mT)

    def adjoint(self, u: Tensor) -> Tensor:
        return _product(self._adjoints[0], u, self._adjoints[1])

    def bound(self) -> Tensor:
        """An upper bound of the squared norm, for each frame, with two axes of size 1."""
        along_rows, along_columns = (
            torch.linalg.matrix_power(m.mH @ m, _POWER).abs().sum(-1).amax(-1) ** (1 / _POWER)
            for m in (self.rows, self.columns)
        )
        return (along_rows * along_columns)[..., None, None]

    def passband(self) -> Tensor:
        """True at the entries of x that each frame takes."""
        rows, columns = ((m != 0).any(-2) for m in (self.rows, self.columns))
        return rows[..., None] & columns[..., None, :]


def _product(left: Tensor, x: Tensor, right: Tensor) -> Tensor:
    dtype = torch.promote_types(x.dtype, left.dtype)
    left, x, right = left.to(dtype), x.to(dtype), right.to(dtype)
    # The product from the right is the faster, so it gets the larger array.
    return left @ x @ right if left.shape[-2] > left.shape[-1] else left @ (x @ right)


def zoom(samples: int, pixels: int, pitches: Tensor) -> Tensor:
    """From the unitary FFT of `samples` to `pixels` about their middle, at each of `pitches`.

    Frequencies too fine for a pitch are dropped. The shape is (pitches, pixels, samples).
    """
    index = torch.arange(max(samples, pixels), dtype=pitches.dtype, device=pitches.device)
    cycles = (index[:samples] + samples // 2) % samples - samples // 2
    pitches = pitches[:, None, None]
    places = (index[:pixels, None] - (pixels - 1) / 2) * pitches + (samples - 1) / 2
    band = (samples / pitches + 1e-3).floor()
    resolved = (2 * cycles >= -band) & (2 * cycles < band)
    return phasor(places * cycles / samples % 1) * resolved / samples**0.5
