"""Free-space propagation, for in-line holography."""

import math
from collections.abc import Collection, Sequence
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.limits import require_memory
from torchpr.operators.chain import Instrument
from torchpr.operators.transport import rough_phase
from torchpr.parts import Crop, Fourier, Matrix, Propagate
from torchpr.parts.base import Part
from torchpr.parts.optics import frame_shape, phasor, zoom
from torchpr.parts.quantities import Quantities, Quantity
from torchpr.parts.waves import depth_of_focus, has_evanescent_waves
from torchpr.tensors import as_choice, as_count, complex_dtype, readable

_CLOSE = 1 / 3  # of the plain start's residual, to be beaten; at 1/2, steps in the phase get by


class Propagation(Instrument):
    """(Ax)ⱼ = F⁻¹(Hⱼ · Fx) and Aᴴu = Σⱼ F⁻¹(H̄ⱼ · Fuⱼ): the field x seen from each distance zⱼ.

    Hⱼ = exp(2πi zⱼ (√(n²/λ² − f²) − n/λ)), or exp(−iπ λ zⱼ f²/n) in Fresnel's approximation. The
    axial wave's phase exp(2πi n zⱼ/λ) is left out, as are evanescent waves. Lengths are in metres.

    Args:
        shape: Rows and columns of a frame.
        wavelength: λ: in vacuum if `medium_index` is given, and otherwise in the medium.
        pixel: The pixel pitch: a number, or one for rows and one for columns.
        distance: From the sample to the camera: a number, or one for each frame. With
            (items, frames), each item of a batch has its own.
        medium_index: The refractive index n between the sample and the camera.
        source_distance: R, from a point source to the sample: a number, or one for each frame.
            A frame is then magnified by M = 1 + z/R and blurred as at z/M, and is in units of
            its empty beam. The signal has the pitch of the most magnified frame.
        method: "angular_spectrum" or "fresnel".
        margin: Pixels of signal beyond each edge of the frame. With none, light that leaves at
            one edge comes back at the other; λz/(2·pixel²) prevents that entirely.
        learn: The names of the lengths, or of `medium_index`, that become parameters.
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
        medium_index: Quantity | None = None,
        source_distance: Quantity | None = None,
        method: Literal["angular_spectrum", "fresnel"] = "angular_spectrum",
        margin: int = 0,
        learn: str | Collection[str] = (),
        dtype: torch.dtype | None = None,
    ) -> None:
        values = {"wavelength": wavelength, "pixel": pixel, "distance": distance}
        # What is not given stays out of the state dict.
        optional = {"medium_index": medium_index, "source_distance": source_distance}
        given = Quantities(
            values | {k: v for k, v in optional.items() if v is not None}, learn, dtype
        )
        distances, sources = given.real("distance", (), (-1,), (-1, -1)), None
        batch, frames, spread = distances().shape[:-1], distances().shape[-1:].numel(), 1.0
        if source_distance is not None:
            if batch:
                raise ValueError(
                    "With source_distance, the distances set the signal's pitch, so all items "
                    "must share them. Give distance as a number, or one for each frame."
                )
            sources = given.real("source_distance", (), (-1,), positive=True)
            frames, spread = _cone(distances(), sources())
        frame, margin = frame_shape(shape), as_count(margin, "margin", least=0)
        signal = [math.ceil(round(n * spread, 3)) + 2 * margin for n in frame]
        super().__init__(signal, (frames, *frame), batch_shape=batch)
        require_memory(
            6 * given.dtype.itemsize * batch.numel() * frames * self.signal_shape.numel(),
            f"Propagating a field of shape {tuple(self.signal_shape)}",
            "Use a smaller frame or margin.",
            given.device,
        )
        self.wavelength = given.wavelength()
        self.pixel = given.real("pixel", (), (2,), positive=True)
        self.distance, self.source_distance = distances, sources
        self.medium_index = (
            None if medium_index is None else given.real("medium_index", positive=True)
        )
        self.method = as_choice(method, "method", ("angular_spectrum", "fresnel"))
        self.margin = margin
        self._zooms = sources is not None and frames > 1  # each frame has its own magnification
        wavelength, pitch = self._plane_wave()[0], self.signal_pixel()
        self._drops_waves = method != "fresnel" and has_evanescent_waves(wavelength, pitch)
        depth = depth_of_focus(wavelength, pitch)
        given.limit_steps(distance=depth, source_distance=depth)

    def build(self) -> Sequence[Part]:
        wavelength, distance, magnification = self._plane_wave()
        free_space = Propagate(
            lambda: distance.reshape(*self.batch_shape, -1),
            wavelength=lambda: wavelength,
            pixel=self.signal_pixel,
            method=self.method,
            per_item=len(self.batch_shape),
        )
        free_space.drops_waves = self._drops_waves
        if not self._zooms:
            return free_space, Crop(self.measurement_shape[1:])
        pitches = magnification.max() / magnification
        sizes = zip(self.signal_shape, self.measurement_shape[1:], strict=True)
        rows, columns = (partial(zoom, *each, pitches) for each in sizes)
        return free_space, Fourier(), Matrix(columns, axis=-1), Matrix(rows, axis=-2)

    def guess(self, b: Tensor) -> Tensor:
        """The frames sent back to the sample, with a flat field beyond their edges.

        They take the phase that the transport of intensity gives, if that explains them much
        better than a flat one. It does where the planes are close for the detail of the sample.
        """
        linear, amplitude, frames = self.freeze(), sqrt(b), self.measurement_shape[0]
        level = amplitude.mean((-2, -1), keepdim=True)
        plain = linear.adjoint((amplitude - level).to(complex_dtype(b.dtype))) + level.sum(-3)
        if frames == 1 or self._zooms:
            return plain

        wavelength, distance, _ = self._plane_wave()
        phase = rough_phase(b, wavelength * distance, self.signal_pixel(), self.margin)
        turn = phasor(phase / (2 * math.pi))
        first, (rows, columns) = level.mean(-3) * turn, b.shape[-2:]
        seen = turn[..., None, self.margin :, self.margin :][..., :rows, :columns]
        transported = frames * first + linear.adjoint(amplitude * seen - linear.field(first))
        with torch.no_grad():
            errors = (
                abs2(linear.field(x)).sqrt() / frames - amplitude for x in (plain, transported)
            )
            before, after = ((abs2(e) * (b > 0)).sum((-3, -2, -1)) for e in errors)
        return torch.where((after < _CLOSE**2 * before)[..., None, None], transported, plain)

    def signal_pixel(self) -> Tensor:
        """The pitch of the signal's rows and of its columns, in metres."""
        return self.pixel().expand(2) / self._plane_wave()[2].max()

    def _plane_wave(self) -> tuple[Tensor, Tensor, Tensor]:
        """The wavelength, distances and magnifications at which a plane wave gives our frames."""
        wavelength, distance = self.wavelength(), self.distance()
        if self.medium_index is not None:
            wavelength = wavelength / self.medium_index()
        if self.source_distance is None:
            return wavelength, distance, torch.ones_like(distance)
        magnification = 1 + distance / self.source_distance()
        return wavelength, distance / magnification, magnification


def _cone(distance: Tensor, source: Tensor) -> tuple[int, float]:
    """The number of frames, and the highest of their magnifications over the lowest."""
    if len({distance.numel(), source.numel()} - {1}) > 1:
        raise ValueError(
            f"distance has {distance.numel()} values and source_distance {source.numel()}. "
            "Give one for all frames, or one for each."
        )
    magnification = 1 + distance.detach() / source.detach()
    if not readable(magnification):
        return magnification.numel(), 1.0
    if not (magnification > 0).all():
        raise ValueError("A negative distance puts a frame at or behind the source.")
    return magnification.numel(), (magnification.max() / magnification.min()).item()
