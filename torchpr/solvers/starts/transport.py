"""The phase from close planes, by the transport of intensity equation (Teague, 1983)."""

import math
from typing import Literal

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.limits import require_memory
from torchpr.operators.transport import Transport, mirrored
from torchpr.parts.quantities import Quantities, Quantity
from torchpr.problem.inputs import as_mask, require_finite
from torchpr.solvers.krylov import conjugate_gradients
from torchpr.tensors import as_choice, as_count, as_tensor, readable, real_dtype

_COPIES = 16  # of b, mirrored


def transport_of_intensity(
    b: Tensor,
    *,
    wavelength: Quantity,
    pixel: Quantity,
    distance: Quantity,
    medium_index: Quantity = 1.0,
    valid: Tensor | None = None,
    boundary: Literal["mirror", "periodic"] = "mirror",
    largest: Quantity | None = None,
    steps: int = 8,
) -> Tensor:
    """Solve −∇·(I∇φ) = (2πn/λ) ∂I/∂z for the phase φ at the mean distance of the frames.

    The phase comes unwrapped, in radians, with a mean of 0, and is differentiable in every
    argument. The equation holds for detail wider than √(λΔz/n), where Δz is the depth of the
    stack. Lengths are in metres.

    Args:
        b: Intensities, (*batch, frames, rows, columns). Each frame may have its own exposure.
        wavelength: λ, in vacuum.
        pixel: The pixel pitch at the sample: a number, or one for rows and one for columns.
        distance: z of each frame, along the light's path. At least two must differ.
        medium_index: The refractive index n between the planes.
        valid: True for the pixels to use; broadcasts against b. A pixel that is not valid in
            some frame is taken not to change with z.
        boundary: "mirror" lets no light cross the frame's edges. "periodic" lets it come back
            at the other side, as `Propagation` does without a margin.
        largest: Damp periods longer than this, at which noise grows into clouds.
        steps: Of conjugate gradients. One is enough where the intensity is uniform.

    Example:
        >>> phase = 3 * torch.sin(torch.arange(64) * torch.pi / 32).expand(64, 64)
        >>> optics = dict(wavelength=500e-9, pixel=1e-6, distance=[-2e-6, 2e-6])
        >>> b = pr.Propagation((64, 64), **optics)(torch.exp(1j * phase))
        >>> found = pr.transport_of_intensity(b, **optics, boundary="periodic")
        >>> bool((found - phase).abs().max() < 0.01)
        True
    """
    b = as_tensor(b, "b")
    if b.is_complex():
        raise TypeError("b is complex, but intensities are real. Pass field.abs() ** 2.")
    b = b.to(real_dtype(b.dtype))
    values = {"wavelength": wavelength, "pixel": pixel, "distance": distance}
    given = Quantities(values | {"medium_index": medium_index, "largest": largest}, (), b.dtype)
    given.device = b.device
    z, pitch = given.real("distance", (-1,))(), given.real("pixel", (), (2,), positive=True)()
    if b.ndim < 3 or b.shape[-3] != len(z):
        raise ValueError(
            f"b has shape {tuple(b.shape)}, but for {len(z)} distances it must end in "
            f"({len(z)}, rows, columns)"
        )
    if readable(z) and not (z != z[:1]).any():
        raise ValueError("The phase comes from how b changes with z: give two different distances.")
    require_memory(_COPIES * b.nbytes, "Transport of intensity", "Pass fewer items.", b.device)
    valid = as_mask(b.new_ones((), dtype=torch.bool) if valid is None else valid, b.shape, b.device)
    require_finite(torch.where(valid, b, 0), "b", "Mark such pixels with valid=b.isfinite().")

    if not b.numel():  # the FFT refuses an empty batch
        return b.sum(-3)
    _require_light(b, valid)
    rows, columns = b.shape[-2:]
    if as_choice(boundary, "boundary", ("mirror", "periodic")) == "mirror":
        b, valid = mirrored(b), mirrored(valid)
    reach = z * given.wavelength()() / given.real("medium_index", positive=True)()
    equation = Transport.of(b, valid, reach, pitch)
    steps = as_count(steps, "steps")
    phase = conjugate_gradients(equation.apply, equation.source, equation.invert, 2, steps)
    if largest is not None:
        lowest = 2 * math.pi * pitch.expand(2)[0] / given.real("largest", positive=True)()
        fourth = abs2(abs2(equation.wavenumbers / lowest).sum(0))
        phase = torch.fft.ifft2(torch.fft.fft2(phase) * fourth / (1 + fourth)).real
    return phase[..., :rows, :columns]


def _require_light(b: Tensor, valid: Tensor) -> None:
    """Refuse a blank frame among lit ones, which would pass for a steep change with z."""
    lit = (valid & (b > 0)).flatten(-2).any(-1)
    blank = ~lit & lit.any(-1, keepdim=True)
    if readable(b) and blank.any():
        raise ValueError(
            f"Frame {blank.nonzero()[0, -1].item()} has no light in any valid pixel. "
            "Leave it out of both b and distance."
        )
