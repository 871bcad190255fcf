"""Oversampled Fourier magnitudes of an isolated object, as in coherent diffraction imaging."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.limits import require_memory
from torchpr.operators.assembly import check_parts
from torchpr.operators.chain import Instrument
from torchpr.parts import Blur, Fourier, Multiply, Pad
from torchpr.parts.base import Part
from torchpr.parts.coefficients import Coefficients
from torchpr.parts.optics import phasor
from torchpr.tensors import as_shape, as_tensor, readable, real_dtype, scramble


class OversampledFourier(Instrument):
    """Ax = F(pad(s · x)) and Aᴴu = s · crop(F⁻¹u), with F the unitary FFT and s the support.

    The intensities do not change when the object is shifted or replaced by its twin, the conjugate
    of its mirror image: compare results with `twin_error`. The problem has many local minima, so
    use `HybridInputOutput` or `RAAR` with a tight support, or `Shrinkwrap` with an outer bound.
    One pixel of the signal is wavelength · distance/(frame size · detector pixel).

    Args:
        support: Of the signal's shape, in any rank: nonzero where the object may be.
        shape: The shape of the pattern. By default, twice the support's along each axis.
        centered: The pattern has the direct beam in the centre, as a detector records it.
        blur: A `parts.Blur` of the pattern, for a beam that is only partly coherent.
        dtype: The precision, if not that of the support.

    Example:
        >>> op = pr.OversampledFourier(torch.ones(16, 24).tril())
        >>> op(torch.rand(16, 24)).shape
        torch.Size([32, 48])
    """

    def __init__(
        self,
        support: Tensor,
        shape: Sequence[int] | None = None,
        *,
        centered: bool = False,
        blur: Blur | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        support = as_tensor(support, "support")
        signal = as_shape(support.shape, "the shape of support")
        super().__init__(signal, [2 * n for n in signal] if shape is None else shape)
        pattern = self.measurement_shape
        if len(pattern) != len(signal) or any(m < n for m, n in zip(pattern, signal, strict=True)):
            raise ValueError(f"A support of {tuple(signal)} does not fit in {tuple(pattern)}.")
        require_memory(
            32 * pattern.numel(), f"A pattern of {tuple(pattern)}", "Crop it.", support.device
        )
        inside = support != 0
        if readable(inside) and not 0 < 2 * int(inside.sum()) <= pattern.numel():
            raise ValueError(
                f"The support has {int(inside.sum())} pixels and the pattern {pattern.numel()}. To "
                "fix the phases it must be nonzero somewhere, and on at most half as many."
            )
        self.support = Coefficients(inside.to(real_dtype(dtype or support.dtype)), name="support")
        self.centered = centered
        if blur is not None:
            if not isinstance(blur, Blur) or blur.per_item:
                raise TypeError("blur must be one parts.Blur for all items, as in Blur(kernel).")
            self.detector = blur.to(self.support())
            check_parts(self.build(), [blur], self._incoming(), False)

    def build(self) -> Sequence[Part]:
        pad = Pad(self.measurement_shape, centered=False)
        return Multiply(self.support), pad, Fourier(centered=self.centered)

    def guess(self, b: Tensor) -> Tensor:
        """The measured magnitudes with scrambled phases: a symmetric start would stay symmetric."""
        return self.adjoint(sqrt(b) * phasor(scramble(self.measurement_shape, b.dtype, b.device)))

    def extra_repr(self) -> str:
        return super().extra_repr() + (", centered=True" if self.centered else "")
