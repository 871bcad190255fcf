"""The parts that filter a wave: free space, a lens's pupil, and a sideways shift."""

from collections.abc import Collection, Sequence
from typing import Literal

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.parts.base import Incoming, Part, Value, broadcast, leading
from torchpr.parts.maps import Linear, Shape, filtering, with_axes
from torchpr.parts.optics import direction_sines, per_axis, transfer_function, translation
from torchpr.parts.quantities import Quantities, Quantity, in_pixels, one_pixel
from torchpr.tensors import as_choice, readable


class Propagate(Part):
    """Free space: x ↦ F⁻¹(H · Fx), with H = exp(2πi z (√(1/λ² − f²) − 1/λ)).

    The axial wave's phase is left out, as are evanescent waves. Light that leaves at one edge comes
    back at the other; a `Pad` before this part and a `Crop` after it prevent that.

    Args:
        distance: z, a number or a tensor. Its axes become frames, or match those that arrive.
        wavelength: λ in the medium, a number or a tensor that broadcasts against `distance`.
            Give one for each line of a spectrum, and add the lines with `Mix`.
        pixel: The pitch of the field: a number, or one for rows and one for columns.
        method: "angular_spectrum", or "fresnel" for H = exp(−iπ λ z f²).
        learn: The names of the lengths that become parameters. True stands for "distance".
        per_item: The first axis of `distance` is the batch.

    Example:
        >>> planes = pr.parts.Propagate([1e-4, 2e-4], wavelength=532e-9, pixel=2e-6)
        >>> pr.Chain((32, 32), planes).measurement_shape
        torch.Size([2, 32, 32])
    """

    def __init__(
        self,
        distance: Quantity | Value,
        *,
        wavelength: Quantity | Value,
        pixel: Quantity | Value,
        method: Literal["angular_spectrum", "fresnel"] = "angular_spectrum",
        learn: bool | str | Collection[str] = (),
        per_item: int = False,
    ) -> None:
        super().__init__()
        lengths = {"distance": distance, "wavelength": wavelength, "pixel": pixel}
        given = Quantities.of_part(lengths, learn)
        self.distance, self.wavelength = given.real("distance", None), given.wavelength(None)
        self.pixel = given.real("pixel", (), (2,), positive=True)
        self.method = as_choice(method, "method", ("angular_spectrum", "fresnel"))
        self.per_item = int(per_item)
        # This picks the form of AᴴA. Either stays a true bound if the lengths change later.
        self.drops_waves = method != "fresnel"
        if self.drops_waves and not callable(pixel):
            self.drops_waves = has_evanescent_waves(self.wavelength(), self.pixel())
        if given.learn:
            given.limit_steps(distance=depth_of_focus(self.wavelength(), self.pixel()))

    def batch_shape(self) -> Shape:
        return leading(self.distance(), self.per_item)

    def maps(self, field: Incoming) -> Sequence[Linear]:
        ndim = min(field.ndim, 2)
        wavelength, distance = self.wavelength(), self.distance()
        distance = broadcast("distance", distance, self.per_item, tuple(wavelength.shape))[0]
        sines = direction_sines(field.shape[-ndim:], wavelength, self.pixel())
        waves = with_axes(distance / wavelength, 0, ndim)
        transfer = transfer_function(sines, waves, fresnel=self.method == "fresnel")
        name = "With an axis for distance and wavelength, the transfer function"
        transfer, target = broadcast(name, transfer, self.per_item, field.shape)
        return filtering(field.shape, target, transfer, ndim, phase_only=not self.drops_waves)


class Pupil(Part):
    """An imaging lens: x ↦ F⁻¹(P · Fx), where P is a circle of radius na/λ, times `pupil`.

    Args:
        pupil: A complex map of the field's shape, with the zero frequency in the centre. Give this,
            `na`, or both. Any axes in front broadcast, as frames.
        na: The numerical aperture. Its rim is sharp, or one frequency step wide if it is learned.
        wavelength: λ, with `na`.
        pixel: The pitch of the field, with `na`: a number or a pair.
        learn: "pupil", "na" or both become parameters. True stands for "pupil".
        per_item: The first axis of `pupil` is the batch.

    Example:
        >>> lens = pr.parts.Pupil(na=0.1, wavelength=500e-9, pixel=1e-6)
        >>> stripes = torch.tensor([1.0, -1.0]).repeat(8, 4)  # too fine for it
        >>> bool(pr.Chain((8, 8), lens)(stripes).max() < 1e-10)
        True
    """

    def __init__(
        self,
        pupil: Value | None = None,
        *,
        na: Quantity | None = None,
        wavelength: Quantity | None = None,
        pixel: Quantity | None = None,
        learn: bool | str | Collection[str] = (),
        per_item: int = False,
    ) -> None:
        super().__init__()
        if (na is None and pupil is None) or (
            na is not None and (wavelength is None or pixel is None)
        ):
            raise ValueError("A Pupil needs a map, or na with wavelength and pixel, or both.")
        values = {"pupil": pupil, "na": na, "wavelength": wavelength, "pixel": pixel}
        given = Quantities.of_part(values, learn)
        if unknown := [name for name in given.learn if values[name] is None]:
            raise ValueError(f"To learn {unknown[0]}, give it a value to start from.")
        self.pupil = None if pupil is None else given.complex("pupil", None)
        self.na = None if na is None else given.real("na", positive=True)
        if na is not None:
            self.wavelength = given.wavelength()
            self.pixel = given.real("pixel", (), (2,), positive=True)
        self.soft_rim, self.per_item = bool(given.learn - {"pupil"}), int(per_item)
        given.limit_steps()

    def batch_shape(self) -> Shape:
        return () if self.pupil is None else leading(self.pupil(), self.per_item, 1)

    def maps(self, field: Incoming) -> Sequence[Linear]:
        ndim, target = min(field.ndim, 2), field.shape
        gain: Tensor | None = None
        if self.pupil is not None:
            gain, target = broadcast("pupil", self.pupil(), self.per_item, field.shape)
            gain = torch.fft.ifftshift(gain, tuple(range(-min(ndim, gain.ndim), 0)))
        if self.na is not None:
            disc = aperture(field.shape[-ndim:], self.wavelength(), self.pixel(), self.na())
            disc = disc if self.soft_rim else (disc >= 0.5).to(disc.dtype)
            gain = disc if gain is None else disc * gain
        assert gain is not None
        return filtering(field.shape, target, gain, ndim)


class Shift(Part):
    """Moves the field sideways by Fourier interpolation, to a fraction of a pixel. It wraps.

    Args:
        offsets: (frames, axes): how far each frame moves along each of the last axes. One move
            for all is (axes,).
        pixel: The pitch of the field, if `offsets` are in metres and not in pixels.
        learn: Make `offsets` a parameter.
        per_item: The first axis of `offsets` is the batch.

    Example:
        >>> pr.Chain(4, pr.parts.Shift([[1], [2]]))(torch.tensor([1.0, 0, 0, 0])).round()
        tensor([[0., 1., 0., 0.],
                [0., 0., 1., 0.]])
    """

    def __init__(
        self,
        offsets: Quantity | Value,
        *,
        pixel: Quantity | Value | None = None,
        learn: bool | str | Collection[str] = (),
        per_item: int = False,
    ) -> None:
        super().__init__()
        given = Quantities.of_part({"offsets": offsets, "pixel": pixel}, learn)
        self.offsets = given.real("offsets", None)
        self.pixel = given.optional("pixel", (), (-1,), positive=True)
        self.per_item = int(per_item)
        if given.learn:
            given.limit_steps(offsets=one_pixel(self.pixel))

    def batch_shape(self) -> Shape:
        return leading(self.offsets(), self.per_item, 1)

    def maps(self, field: Incoming) -> Sequence[Linear]:
        offsets = in_pixels(self.offsets(), self.pixel)
        if (ndim := offsets.shape[-1]) > field.ndim:
            raise ValueError(
                f"offsets has {ndim} numbers for each move, but the signal has {field.ndim} axes. "
                "It is (frames, axes), such as (frames, 2) for rows and columns."
            )
        ramps = translation(field.shape[-ndim:], offsets)
        ramps = with_axes(ramps, ndim, field.ndim)
        ramps, target = broadcast("With its frames, the shift", ramps, self.per_item, field.shape)
        return filtering(field.shape, target, ramps, ndim, phase_only=True)


def aperture(shape: Shape, wavelength: Tensor, pixel: Tensor, na: Tensor) -> Tensor:
    """A lens's circle, in the FFT's order, with a rim that is one frequency step wide."""
    steps_per_sine = (per_axis(shape, pixel) * pixel / wavelength).mean()
    sines = direction_sines(shape, wavelength, pixel)
    return (0.5 + (na - sqrt(sines)) * steps_per_sine).clamp(0, 1)


def has_evanescent_waves(wavelength: Tensor, pixel: Tensor) -> bool:
    """Whether the finest detail of the grid does not propagate. True if that cannot be read."""
    steepest = abs2(wavelength.max() / (2 * pixel.expand(2))).sum()
    return not (readable(steepest) and not torch.compiler.is_compiling() and steepest < 1)


def depth_of_focus(wavelength: Tensor, pixel: Tensor) -> Tensor:
    """The distance over which the finest detail of the grid goes out of focus."""
    return 2 * pixel.min() ** 2 / wavelength.max()
