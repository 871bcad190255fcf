"""Coded diffraction: the far field of a signal seen through several masks."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from torchpr.limits import require_memory
from torchpr.operators.chain import Instrument
from torchpr.parts import Fourier, Multiply
from torchpr.parts.base import Part
from torchpr.parts.coefficients import Coefficients, Learn
from torchpr.tensors import as_choice, as_count, as_shape, as_tensor, real_dtype


class CodedDiffraction(Instrument):
    """(Ax)ₗ = F(mₗ · x) and Aᴴu = Σₗ m̄ₗ · F⁻¹uₗ, with F the unitary FFT over the signal's axes.

    Args:
        masks: The masks mₗ, of shape (L, *signal_shape), real or complex.
        learn: True, "phase" or "amplitude" makes the masks, or that part of them, a parameter.
        centered: Frames have the zero frequency in the centre, as after `torch.fft.fftshift`.
        ndim: The signal's rank. Give it when masks differ per item: (*batch, L, *signal_shape).

    Example:
        >>> op = pr.CodedDiffraction(torch.rand(4, 32, 48))
        >>> op(torch.rand(3, 32, 48)).shape
        torch.Size([3, 4, 32, 48])
        >>> op.masks().shape
        torch.Size([4, 32, 48])
    """

    structured = False

    def __init__(
        self,
        masks: Tensor,
        *,
        learn: Learn = False,
        centered: bool = False,
        ndim: int | None = None,
    ) -> None:
        masks = as_tensor(masks, "masks")
        ndim = max(masks.ndim - 1, 1) if ndim is None else as_count(ndim, "ndim")
        if masks.ndim <= ndim:
            raise ValueError(
                f"masks has shape {tuple(masks.shape)}, but needs an axis of masks before the "
                f"signal's {ndim}: (L, *signal_shape). For a single mask, pass mask[None]."
            )
        super().__init__(
            masks.shape[-ndim:], masks.shape[-ndim - 1 :], batch_shape=masks.shape[: -ndim - 1]
        )
        self.masks = Coefficients(masks, learn, name="masks")
        self.centered = centered

    @classmethod
    def random(
        cls,
        signal_shape: int | Sequence[int],
        num_masks: int = 6,
        *,
        kind: Literal["octanary", "phase"] = "octanary",
        generator: torch.Generator | None = None,
        learn: Learn = False,
        centered: bool = False,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> "CodedDiffraction":
        """Draw masks with independent entries of mean power 1.

        An "octanary" entry is 1, i, −1 or −i, times √3 with probability 1/5 and otherwise √2/2.
        A "phase" entry is uniform on the unit circle.

        Example:
            >>> pr.CodedDiffraction.random((64, 64), num_masks=4, kind="phase").measurement_shape
            torch.Size([4, 64, 64])
        """
        as_choice(kind, "kind", ("octanary", "phase"))
        shape = (as_count(num_masks, "num_masks"), *as_shape(signal_shape, "signal_shape"))
        precision = real_dtype(dtype or torch.get_default_dtype())
        require_memory(
            6 * precision.itemsize * math.prod(shape),
            f"Drawing masks of shape {shape}",
            "Use fewer masks, or split the signal into tiles.",
            device,
        )
        source = device if generator is None else generator.device
        if kind == "phase":
            angle = 2 * math.pi * torch.rand(shape, generator=generator, device=source)
            masks = torch.complex(angle.to(precision).cos(), angle.to(precision).sin())
        else:
            sizes = [math.sqrt(3)] + 4 * [math.sqrt(0.5)]
            entries = [(s * re, s * im) for s in sizes for re, im in _QUARTER_TURNS]
            table = torch.view_as_complex(torch.tensor(entries, dtype=precision, device=source))
            masks = table[torch.randint(len(entries), shape, generator=generator, device=source)]
        return cls(masks.to(device), learn=learn, centered=centered)

    def build(self) -> Sequence[Part]:
        masks = Multiply(self.masks, per_item=len(self.batch_shape))
        return masks, Fourier(centered=self.centered)

    def extra_repr(self) -> str:
        return super().extra_repr() + (", centered=True" if self.centered else "")


_QUARTER_TURNS = ((1, 0), (0, 1), (-1, 0), (0, -1))
