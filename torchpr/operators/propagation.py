"""Free-space propagation, for in-line holography."""

from collections.abc import Collection, Sequence
from typing import Literal, cast

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.limits import require_memory
from torchpr.operators.gram import DiagonalGram, FourierGram, Gram
from torchpr.operators.optics import (
    Quantities,
    Quantity,
    direction_sines,
    frame_shape,
    transfer_function,
)
from torchpr.operators.parts import Adjoint, Chain, Fourier, Multiply, Pad, Part, Repeat
from torchpr.tensors import as_choice, as_count, complex_dtype, readable


class Propagation(Chain):
    """(Ax)ⱼ = F⁻¹(Hⱼ · Fx) and Aᴴu = Σⱼ F⁻¹(H̄ⱼ · Fuⱼ): the field x seen from each distance zⱼ.

    Hⱼ = exp(2πi zⱼ (√(1/λ² − f²) − 1/λ)), or exp(−iπ λ zⱼ f²) in Fresnel's approximation. The
    axial wave's phase exp(2πi zⱼ/λ) is left out, as are evanescent waves. Lengths are in metres.

    Args:
        shape: Rows and columns of a frame.
        wavelength: λ, in the medium.
        pixel: The pixel pitch: a number, or one for rows and one for columns.
        distance: From the sample to the camera: a number, or one for each frame.
        method: "angular_spectrum" or "fresnel".
        margin: Pixels of signal beyond each edge of the frame. With none, light that leaves at
            one edge comes back at the other; λz/(2·pixel²) prevents that entirely.
        learn: Which of "wavelength", "pixel" and "distance" become parameters.
        dtype: The precision, if not that of the tensors given.

    Example:
        >>> op = pr.Propagation((64, 64), wavelength=633e-9, pixel=5e-6, distance=[1e-3, 2e-3])
        >>> op(torch.ones(64, 64)).shape
        torch.Size([2, 64, 64])
    """

    def __init__(
        self,
        shape: Sequence[int],
        *,
        wavelength: Quantity,
        pixel: Quantity,
        distance: Quantity,
        method: Literal["angular_spectrum", "fresnel"] = "angular_spectrum",
        margin: int = 0,
        learn: str | Collection[str] = (),
        dtype: torch.dtype | None = None,
    ) -> None:
        values = {"wavelength": wavelength, "pixel": pixel, "distance": distance}
        given = Quantities(values, learn, dtype)
        distances = given.real("distance", (), (-1,))
        frame, margin = frame_shape(shape), as_count(margin, "margin", least=0)
        super().__init__([n + 2 * margin for n in frame], (distances().numel(), *frame))
        require_memory(
            6 * given.dtype.itemsize * distances().numel() * self.signal_shape.numel(),
            f"Propagating a field of shape {tuple(self.signal_shape)}",
            "Use a smaller frame or margin.",
            given.device,
        )
        self.wavelength = given.wavelength()
        self.pixel = given.real("pixel", (), (2,), positive=True)
        self.distance = distances
        self.method = as_choice(method, "method", ("angular_spectrum", "fresnel"))
        self.margin = margin
        # This picks the form of AᴴA. Either stays a true bound if the lengths change later.
        steepest = abs2(self.wavelength() / (2 * self.pixel())).expand(2).sum()
        known = readable(steepest) and not torch.compiler.is_compiling()
        self._has_evanescent_waves = method != "fresnel" and not (known and steepest < 1)

    def build(self) -> Sequence[Part]:
        crop = Pad([-self.margin] * 2, [-self.margin] * 2)
        return Fourier(), Repeat(), Multiply(self._transfer()), Adjoint(Fourier()), crop

    def gram_of(self, parts: Sequence[Part]) -> Gram:
        """Exact without a margin, and an upper bound with one."""
        if self._has_evanescent_waves:
            return FourierGram(abs2(cast(Multiply, parts[2]).factor).sum(0))
        return DiagonalGram(self.wavelength().new_full((), self.measurement_shape[0]))

    def guess(self, b: Tensor) -> Tensor:
        """The frames' amplitudes sent back to the sample, with a flat field beyond their edges."""
        amplitude = sqrt(b).to(complex_dtype(b.dtype))
        level = amplitude.mean((-2, -1), keepdim=True)
        return self.adjoint(amplitude - level) + level.sum(-3)

    def signal_pixel(self) -> Tensor:
        """The pitch of the signal's rows and of its columns, in metres."""
        return self.pixel().expand(2)

    def _transfer(self) -> Tensor:
        sines = direction_sines(self.signal_shape, self.wavelength(), self.pixel())
        waves = self.distance().reshape(-1, 1, 1) / self.wavelength()
        return transfer_function(sines, waves, fresnel=self.method == "fresnel")
