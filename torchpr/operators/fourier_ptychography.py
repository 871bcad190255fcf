"""Fourier ptychography: a microscope whose sample is lit by one LED after another."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchpr.functional import abs2, sqrt
from torchpr.limits import require_memory
from torchpr.operators.scanning import Layout, Scan, Scanning
from torchpr.operators.shifts import LinearShift
from torchpr.parts import Crop, Fourier, Multiply, Windows
from torchpr.parts.base import Part
from torchpr.parts.coefficients import Coefficients
from torchpr.parts.maps import Cutout, Linear, Padding, Product, Transform
from torchpr.parts.multislice import check_depths
from torchpr.parts.optics import (
    direction_sines,
    frame_shape,
    frequencies,
    per_axis,
    transfer_function,
)
from torchpr.parts.quantities import Quantities, Quantity, shared_batch
from torchpr.parts.regions import Decimate, windows
from torchpr.parts.waves import aperture
from torchpr.tensors import as_choice, as_count, complex_dtype, gather, readable

_THIN = 0.01  # of the LEDs' height: a change in the slide's thickness that the frames show
_AT_ONCE = 2**21  # pixels of the frames whose apertures are laid out at once


class FourierPtychography(Scanning):
    """(Ax)ⱼ = gⱼ F⁻¹(P · (Fx)[window j]) and Aᴴu = F⁻¹ Σⱼ (gⱼ P̄ · Fuⱼ) added into window j.

    An LED in the direction sin θ centres its window on the frequency sin θ/λ. A window starts at a
    whole frequency; the rest moves the pupil, by linear interpolation. P is the objective's
    aperture, times the defocus, times `pupil`. An empty sample, x = 1, gives bright-field frames
    of intensity gⱼ². Frequencies of x beyond the synthetic aperture are not seen. Lengths are in
    metres. With a first axis of items, `leds`, `pupil`, `gains` and `defocus` differ from item
    to item.

    Args:
        shape: Rows and columns of a frame.
        leds: (frames, 2): each LED's offset from the optical axis, along the frames' rows and
            columns. See `led_grid`.
        height: From the LEDs to the slide: a number, or one for each LED of a dome.
        wavelength: λ.
        pixel: The camera's pitch divided by the magnification, a number or a pair.
        na: The objective's numerical aperture.
        defocus: From the sample to the plane in focus, along the light's path.
        pupil: The aberrations, of the shape of a frame with the zero frequency in the centre.
        gains: gⱼ, the square root of each frame's brightness and exposure.
        background: An intensity that is added to every frame: a number, or a frame.
        slide_thickness: Of the glass between the LEDs and the sample.
        slide_index: The refractive index of that glass.
        upsampling: Signal pixels per camera pixel. By default, the fewest that hold every window.
        depths: Of the slices of a thick sample, from the focus along the light's path. They make
            the signal (slices, rows, columns). See `Multislice`.
        medium_index: The refractive index between the slices and the focus; 1 by default.
        depth_regularization: As for `Multislice`.
        margin: Camera pixels by which the signal, and `pupil`, reach beyond each side of a frame.
            Light from deep slices enters the frames from there.
        learn: The names of the arguments that become parameters, such as `("pupil", "gains")`.
            "spacing" is the mean distance between the slices.
        dtype: The precision, if not that of the tensors given.

    Example:
        >>> leds = pr.FourierPtychography.led_grid((5, 5), pitch=4e-3)
        >>> op = pr.FourierPtychography(
        ...     (32, 32), leds, height=0.08, wavelength=532e-9, pixel=1.8e-6, na=0.1
        ... )
        >>> op.signal_shape, op.measurement_shape
        (torch.Size([64, 64]), torch.Size([25, 32, 32]))
    """

    scan_names: ClassVar = {"pupil": "probe", "gains": "gains", "background": "background"}
    gains: Coefficients
    _whole: tuple["FourierPtychography", ...] = ()  # the microscope that this is a subset of
    _known_band: tuple[Tensor, Tensor] | None = None  # and the geometry that it belongs to
    _held_band: Tensor | None = None

    def __init__(
        self,
        shape: Sequence[int],
        leds: Quantity,
        *,
        height: Quantity,
        wavelength: Quantity,
        pixel: Quantity,
        na: Quantity,
        defocus: Quantity = 0.0,
        pupil: Tensor | None = None,
        gains: Quantity | None = None,
        background: Quantity | None = None,
        slide_thickness: Quantity = 0.0,
        slide_index: Quantity = 1.5,
        upsampling: int | None = None,
        depths: Quantity | None = None,
        medium_index: Quantity | None = None,
        depth_regularization: float = 1.0,
        margin: int = 0,
        learn: str | Collection[str] = (),
        dtype: torch.dtype | None = None,
    ) -> None:
        frame, margin = frame_shape(shape), as_count(margin, "margin", least=0)
        grid = torch.Size([n + 2 * margin for n in frame])
        values = {"leds": leds, "height": height, "wavelength": wavelength, "pixel": pixel}
        values |= {"na": na, "defocus": defocus, "slide_thickness": slide_thickness}
        values |= {"slide_index": slide_index, "pupil": pupil, "gains": gains}  # type: ignore[dict-item]
        slices = {"depths": depths, "spacing": None, "medium_index": medium_index}
        given = Quantities(values | {"background": background} | slices, learn, dtype)
        lamps = given.real("leds", (-1, 2), (-1, -1, 2))
        count = lamps().shape[-2]
        given.values["pupil"] = torch.ones(grid) if pupil is None else pupil
        given.values["gains"] = torch.ones(count) if gains is None else gains
        focus, lens = (
            given.real("defocus", (), (-1,)),
            given.complex("pupil", tuple(grid), (-1, *grid)),
        )
        brightness = given.real("gains", (count,), (-1, count))
        batch = shared_batch(
            leds=lamps().shape[:-2],
            defocus=focus().shape,
            pupil=lens().shape[:-2],
            gains=brightness().shape[:-1],
        )
        super().__init__(frame, (count, *frame), batch_shape=batch)
        self.leds, self.margin, self._grid = lamps, margin, grid
        self.height = given.real("height", (), (count,), positive=True)
        self.wavelength = given.wavelength()
        self.pixel = given.real("pixel", (), (2,), positive=True)
        self.na = given.real("na", positive=True)
        self.defocus, self.pupil, self.gains = focus, lens, brightness
        self.slide_thickness = given.real("slide_thickness")
        self.slide_index = given.real("slide_index", positive=True)
        self._add_background(given)
        self.upsampling = self._upsampling(upsampling)
        self.signal_shape = torch.Size([self.upsampling * n for n in grid])
        require_memory(
            8 * given.dtype.itemsize * (self.signal_shape.numel() + count * frame.numel()),
            f"A signal of shape {tuple(self.signal_shape)} with {count} frames",
            "Reconstruct a smaller region of the frames.",
            given.device,
        )
        self._add_slices(given, depth_regularization)
        if self.depths is not None:
            wavelength, pitch = self.wavelength() / self.medium_index(), self.signal_pixel()
            check_depths(self.depths(), self.signal_shape[1:], wavelength, pitch, from_zero=True)
        focus = self.wavelength() / (2 * self.na() ** 2)
        given.limit_steps(
            leds=self.height().min() / self._steps_per_sine().max(),
            slide_thickness=_THIN * self.height().min(),
            **dict.fromkeys(("defocus", "depths", "spacing"), focus),
        )

    @staticmethod
    def led_grid(
        shape: Sequence[int],
        pitch: float,
        *,
        order: Literal["raster", "serpentine", "spiral"] = "raster",
        offset: Sequence[float] = (0.0, 0.0),
    ) -> Tensor:
        """The (row, column) offsets of a grid of LEDs whose centre is `offset` from the axis.

        "raster" lights it row by row, and "serpentine" runs every second row backwards. "spiral"
        starts at the centre of an odd square, goes one column up, then one row up, and on round.
        """
        rows, columns = frame_shape(shape)
        cells = [
            (r - (rows - 1) / 2, c - (columns - 1) / 2) for r in range(rows) for c in range(columns)
        ]
        if as_choice(order, "order", ("raster", "serpentine", "spiral")) == "serpentine":
            cells.sort(
                key=lambda cell: (cell[0], (-1) ** round(cell[0] + (rows - 1) / 2) * cell[1])
            )
        elif order == "spiral":
            if rows != columns or rows % 2 == 0:
                raise ValueError(f"A spiral needs a square of odd size, not {rows}×{columns}.")
            cells.sort(key=_place_in_spiral)
        return torch.tensor([(r * pitch + offset[0], c * pitch + offset[1]) for r, c in cells])

    def build(self) -> Sequence[Part]:
        shifts, frame, items = self.shifts(), self._grid, len(self.batch_shape)
        whole = shifts.detach().round()
        band = self._band() if self._whole else self._synthetic_aperture(whole, shifts - whole)
        crop = [Crop(self.measurement_shape[1:])] if self.margin else []
        if not self.linear and self.depths is not None:
            return [*self._through_slices(shifts, band), *crop]
        pupils = LinearShift(shifts - whole, self.gains() / self.upsampling).apply(self.transfer())
        return (
            *([] if self.depths is None else [self._slices(self.signal_pixel)]),
            Fourier(),
            Multiply(lambda: band, per_item=shifts.ndim - 2),
            Windows(lambda: whole, frame, spectrum=True),
            Multiply(lambda: torch.fft.ifftshift(pupils, (-2, -1)), per_item=items),
            self._to_detector(),
            *crop,
        )

    def has_layout(self) -> bool:
        return self.linear and not self.margin

    def scan(self) -> Scan:
        """The pupil is the probe. The canvas is the centred spectrum, padded by half a frame."""
        middle = [n // 2 for n in self.signal_shape[-2:]]
        return self._scan(
            self.transfer()[None] / self.upsampling,
            self.shifts() + self.shifts().new_tensor(middle),
        )

    @torch.no_grad()
    def layout(self) -> Layout:
        frame, shape = self._grid, tuple(self.signal_shape[-2:])
        wide = tuple(n + extra for n, extra in zip(shape, frame, strict=True))
        margin = Padding(shape, wide, tuple(n // 2 for n in frame))
        band = margin.apply(torch.fft.fftshift(self._band()))
        canvas: tuple[Linear, ...] = (
            Transform(shape, shape, 2, centered=True),
            margin,
            Product(wide, wide, band),
        )
        canvas = (*self._only_slice(), *canvas)
        return Layout(canvas, band.shape, *self._way_to_detector(), self._lens().abs(), band)

    def set_scan(self, scan: Scan) -> None:
        lens = self._lens().detach() / self.upsampling
        pupil = torch.where(lens != 0, scan.probe[0] / lens, self.pupil())
        self._write(pupil=pupil, gains=scan.gains, background=scan.background)

    def per_frame(self) -> tuple[str, ...]:
        return ("leds", "gains", "height") if self.height().ndim else ("leds", "gains")

    def subset(self, frames: Tensor) -> "FourierPtychography":
        """The microscope with some of its LEDs. It keeps the synthetic aperture of them all."""
        part = super().subset(frames)
        part._whole = self._whole or (self,)
        return part

    def guess(self, b: Tensor) -> Tensor:
        """The picture under all the LEDs at once, enlarged, with no phase; or an empty sample."""
        if not self.has_layout():
            return b.new_ones(*b.shape[:-3], *self.signal_shape, dtype=complex_dtype(b.dtype))
        picture = sqrt(b.sum(-3, keepdim=True)).to(complex_dtype(b.dtype))
        passed = torch.fft.ifftshift(self.transfer(), (-2, -1)).unsqueeze(-3) != 0
        centre = self._windows(torch.zeros(1, 2, dtype=torch.long, device=b.device))
        x = torch.fft.ifft2(centre.adjoint(passed * torch.fft.fft2(picture)))
        return x.unsqueeze(-3) if self._sliced else x

    def signal_pixel(self) -> Tensor:
        """The pitch of the signal's rows and of its columns, in metres."""
        return self.pixel().expand(2) / self.upsampling

    def shifts(self) -> Tensor:
        """(frames, 2): the centre of each window in the signal's spectrum, in frequency steps."""
        height, index = self.height().reshape(-1, 1), self.slide_index()
        slope = self.leds() / height
        for _ in range(10):  # Snell's law; each pass gains a factor of height/thickness or more
            bend = (index**2 + (index**2 - 1) * abs2(slope).sum(-1, keepdim=True)).rsqrt()
            slope = self.leds() / (height + self.slide_thickness() * bend)
        sines = slope * (1 + abs2(slope).sum(-1, keepdim=True)).rsqrt()
        return sines * self._steps_per_sine()

    def transfer(self) -> Tensor:
        """P, with the zero frequency in the centre. The aperture's rim is one step wide."""
        return self._lens() * self.pupil()

    def _to_detector(self) -> Part:
        return Fourier(inverse=True)

    def _through_slices(self, shifts: Tensor, band: Tensor) -> Sequence[Part]:
        """Each frame's own exit wave goes to the focus and through its pupil, on the fine grid."""
        whole, (rows, columns) = shifts.detach().round(), self.signal_shape[1:]
        tilts, gains = -shifts / self._steps_per_sine(), self.gains()
        light = Multiply(lambda: gains[:, None, None])
        slices = self._slices(self.signal_pixel, light=light, tilts=lambda: tilts)
        pupils = LinearShift(shifts - whole, torch.ones_like(gains)).apply(self.transfer())
        down, across = (  # where each frequency of the signal lies in a frame's centred pupil
            (torch.arange(n, device=whole.device) + m // 2 - centres[:, None]) % n
            for n, m, centres in zip((rows, columns), self._grid, whole.long().T, strict=True)
        )
        pupils = torch.nn.functional.pad(
            pupils, (0, columns - self._grid[1], 0, rows - self._grid[0])
        )
        index = down[:, :, None] * columns + across[:, None, :]
        pupils = gather(pupils.flatten(1), index.flatten(1)).view_as(index)
        to_focus = slices.free_space((rows, columns))(-slices.depths()[-1])
        lens = Multiply(lambda: pupils * band * to_focus)
        return slices, Fourier(), lens, self._to_detector(), Decimate(self.upsampling)

    def _lens(self) -> Tensor:
        sines = direction_sines(self._grid, self.wavelength(), self.pixel())
        disc = aperture(tuple(sines.shape), self.wavelength(), self.pixel(), self.na())
        waves = self.defocus()[..., None, None] / self.wavelength()
        lens = disc * transfer_function(sines, waves, fresnel=False)
        if self.linear and self.depths is not None:  # one slice is a thin sample, out of focus
            lens = lens * self._slices(self.pixel).free_space(self._grid)(-self.depths()[0])[0]
        return torch.fft.fftshift(lens, (-2, -1))

    @contextmanager
    def _holding_band(self) -> Iterator[None]:
        """Fix the band for a block, so that no batch waits to see if the LEDs have moved."""
        whole = self._whole[0] if self._whole else self
        whole._known_band = None
        whole._held_band = whole._band()
        try:
            yield
        finally:
            whole._held_band = None

    @torch.no_grad()
    def _band(self) -> Tensor:
        """The synthetic aperture of all the LEDs, in little memory. Batches ask for it often."""
        if self._whole:
            return self._whole[0]._band()
        if self._held_band is not None:
            return self._held_band
        shifts, known = self.shifts(), self._known_band
        geometry = torch.cat([shifts, (self.na() * self._steps_per_sine())[None]])
        if known is None or known[0].device != shifts.device or not known[0].equal(geometry):
            band = torch.zeros(self.signal_shape[-2:], dtype=torch.bool, device=shifts.device)
            for few in shifts.split(max(_AT_ONCE // self._grid.numel(), 1)):
                band = band | self._synthetic_aperture(few.round(), few - few.round())
            known = self._known_band = geometry, band
        return known[1]

    @torch.no_grad()
    def _synthetic_aperture(self, centres: Tensor, offsets: Tensor) -> Tensor:
        """The frequencies that some LED brings within the aperture.

        Beyond them only the faint edge of a rim lets light through, so a fit would fill with noise.
        """
        frame = self._grid
        down, across = (
            (f * n - offset[..., None, None]) / steps
            for f, n, offset, steps in zip(
                frequencies(frame, offsets),
                frame,
                offsets.unbind(-1),
                self._steps_per_sine(),
                strict=True,
            )
        )
        inside = abs2(across) <= self.na() ** 2 - abs2(down)
        return self._windows(centres).adjoint(inside.to(offsets.dtype)) > 0

    def _steps_per_sine(self) -> Tensor:
        return per_axis(self._grid, self.pixel()) * self.pixel() / self.wavelength()

    def _windows(self, centres: Tensor) -> Cutout:
        shapes = tuple(self.signal_shape[-2:]), tuple(self._grid)
        return windows(shapes[0], centres.long(), shapes[1], spectrum=True)

    def _upsampling(self, chosen: int | None) -> int:
        if chosen is not None and not readable(self.na()):
            return chosen
        coarsest = (self.wavelength() / (2 * self.na())).item()
        if self.pixel().max() > coarsest:
            raise ValueError(
                f"A pixel of {self.pixel().max():.3g} m undersamples the field, which needs "
                f"λ/(2·na) = {coarsest:.3g} m or less. Divide the camera's pitch by the "
                "magnification; if you have, interpolate the frames to a finer grid."
            )
        # A window may wrap round the spectrum only where the aperture is closed.
        reach = self.shifts().abs().flatten(0, -2).amax(0) + self.na() * self._steps_per_sine() + 2
        needed = math.ceil((2 * reach / reach.new_tensor(self._grid)).max().item())
        if chosen is not None and as_count(chosen, "upsampling") < needed:
            raise ValueError(f"upsampling must be at least {needed} for these LEDs, not {chosen}")
        return chosen or needed


def _place_in_spiral(cell: tuple[float, float]) -> tuple[float, float]:
    """The ring of a cell, and its angle from the corner at which that ring ends."""
    row, column = cell
    return max(abs(row), abs(column)), -(
        (math.atan2(-row - column, column - row) + 1e-9) % math.tau
    )
