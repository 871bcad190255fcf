"""The images of a point through a pupil, for wavefront sensing."""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchpr import zernike
from torchpr.functional import abs2, sqrt
from torchpr.limits import require_memory
from torchpr.operators.chain import Instrument
from torchpr.parts import Matrix, Multiply
from torchpr.parts.base import Part
from torchpr.parts.optics import frame_shape, phasor
from torchpr.parts.quantities import Quantities, Quantity
from torchpr.tensors import as_count, as_tensor, readable

_PERIODS = 2.5  # frames from the image to its next copy; at 2, that one's tails can cost λ/100
_FEWEST_SAMPLES = 32  # across the pupil, so that its rim is round
_WIDEST_PIXEL = 8  # in λ/(2 NA): three Airy discs, so the magnification was probably left out
_WIDEST_SPREAD = 100  # frames; one would catch 1e-4 of the light, so a unit must be wrong


class PointSpread(Instrument):
    """(Ax)ⱼ = gⱼ F(P · Dⱼ · x): the image of a point through the pupil field x, in each frame j.

    x is a square grid that just holds the pupil's circle; x = exp(2πi W) for a wavefront W in
    waves. P is the aperture, and Dⱼ = exp(2πi (zⱼ (√(n² − NA²ρ²) − n)/λ + diversityⱼ)). F is
    the Fourier transform to the camera's pixels, at any sampling. With x = 1, a frame that
    catches all the light sums to gⱼ². Lengths are in metres.

    Args:
        shape: Rows and columns of a frame.
        wavelength: λ, in vacuum.
        na: The numerical aperture. For a telescope of focal ratio N it is 1/(2N).
        pixel: The camera's pitch divided by the magnification, a number or a pair.
        defocus: zⱼ, from the focus to each frame's plane, along the light's path. With
            (items, frames), each item of a batch has its own.
        medium_index: The refractive index n in which `defocus` is measured.
        diversity: Each frame's known wavefront in waves: maps (frames, samples, samples), or
            Zernike coefficients (frames, terms) in Noll's order.
        obscuration: The diameter of a central stop, as a fraction of the pupil's.
        aperture: Your own square map of the pupil's amplitude, in place of the circle.
        samples: Across the pupil. By default, 2.5 times the width of a frame in units of λ/(2 NA).
        center: The (row, column) of the optical axis. By default, half of `shape`, rounded down.
        gains: gⱼ, the square root of each frame's brightness and exposure.
        background: An intensity added to every pixel: a number, or one for each frame.
        blur: The RMS width, along each axis, of what smears the image, such as a bead's size or
            a pixel's area (pixel/√12). The field then has 4 modes, shifted by ±blur each way.
        learn: The names of the arguments that become parameters, such as `"defocus"`.
        dtype: The precision, if not that of the tensors given.

    Example:
        >>> op = pr.PointSpread(
        ...     (32, 32), wavelength=600e-9, na=0.8, pixel=150e-9, defocus=[-1e-6, 0, 1e-6]
        ... )
        >>> op(op.pupil(torch.tensor([0, 0, 0, 0, 0.1]))).shape  # astigmatism
        torch.Size([3, 32, 32])
    """

    def __init__(
        self,
        shape: Sequence[int],
        *,
        wavelength: Quantity,
        na: Quantity,
        pixel: Quantity,
        defocus: Quantity = 0.0,
        medium_index: Quantity = 1.0,
        diversity: Quantity | None = None,
        obscuration: float = 0.0,
        aperture: Tensor | None = None,
        samples: int | None = None,
        center: Quantity | None = None,
        gains: Quantity | None = None,
        background: Quantity | None = None,
        blur: Quantity | None = None,
        learn: str | Collection[str] = (),
        dtype: torch.dtype | None = None,
    ) -> None:
        frame = frame_shape(shape)
        values = {
            "wavelength": wavelength,
            "na": na,
            "pixel": pixel,
            "defocus": defocus,
            "medium_index": medium_index,
            "diversity": [[0.0]] if diversity is None else diversity,
            "aperture": aperture,
            "center": [n // 2 for n in frame] if center is None else center,
            "gains": gains,
            "background": background,
            "blur": blur,
        }
        given = Quantities(values, learn, dtype)
        light, slope = given.wavelength(), given.real("na", positive=True)
        pitch = given.real("pixel", (), (2,), positive=True)
        planes, known = (
            given.real("defocus", (), (-1,), (-1, -1)),
            given.real("diversity", (-1, -1), (-1, -1, -1)),
        )
        batch, depths = planes().shape[:-1], planes().shape[-1:].numel()
        frames = max(depths, len(known()))
        if samples is None and (aperture is not None or known().ndim == 3):
            samples = (known() if aperture is None else as_tensor(aperture, "aperture")).shape[-1]
        widths = (2 * slope() / light() * pitch() * pitch().new_tensor(frame)).detach()
        samples = _samples(samples, widths, frame)
        super().__init__(
            (samples, samples),
            (frames, *frame),
            batch_shape=batch,
            modes=None if blur is None else 4,
        )
        require_memory(
            6 * given.dtype.itemsize * frames * max(samples, *frame) ** 2,
            f"A pupil of {samples} samples across",
            "Crop the frames, and check that pixel is in metres, at the sample.",
            given.device,
        )
        if depths not in (1, frames) or len(known()) not in (1, frames):
            raise ValueError(f"defocus describes {depths} frames and diversity {len(known())}")
        if known().ndim == 3:
            known = given.real("diversity", (-1, samples, samples))
        if aperture is None:
            values["aperture"] = _annulus(samples, obscuration)
        elif obscuration:
            raise ValueError("Leave obscuration out, and draw the stop into your aperture.")
        if gains is None:
            values["gains"] = [1.0] * frames
        self.wavelength, self.na, self.pixel = light, slope, pitch
        self.defocus, self.diversity = planes, known
        self.medium_index = given.real("medium_index", positive=True)
        self.aperture = given.real("aperture", (samples, samples))
        self.center = given.real("center", (2,))
        self.gains = given.real("gains", (frames,))
        self.background = None if background is None else given.real("background", (), (frames,))
        self.blur = None if blur is None else given.real("blur")
        if given.learn & {name for name, value in values.items() if value is None}:
            raise ValueError("To learn the background or the blur, give it a value to start from.")
        if readable(self.aperture()) and not self.aperture().any():
            raise ValueError("aperture lets no light through: it is 0 everywhere")
        if readable(slope()) and slope() > self.medium_index():
            raise ValueError(
                f"na is {slope().item():g}, above medium_index. Give the index of the immersion "
                "medium: 1.33 for water, 1.515 for oil."
            )
        given.limit_steps(defocus=light() / (2 * slope() ** 2), blur=pitch().min())
        farthest = planes().abs().max()
        spread = 2 * farthest * slope() / self.medium_index() / (pitch().max() * max(frame))
        if readable(spread) and spread > _WIDEST_SPREAD:
            raise ValueError(
                f"A defocus of {farthest.item():g} m spreads the light over {spread.item():,.0f} "
                "frame widths. All lengths are in metres: 300 nm is 300e-9."
            )

    def build(self) -> Sequence[Part]:
        known = self.diversity()
        if known.ndim == 2:
            known = zernike.wavefront(known, self.signal_shape[0])
        turns = (
            self.defocus().reshape(*self.batch_shape, -1, 1, 1) * self.defocus_wavefront() + known
        )
        pupils = Multiply(
            lambda: self._amplitudes() * phasor(turns), per_item=len(self.batch_shape)
        )
        if self.blur is None:
            rows, columns = self._transform(self.center())
        else:
            signs = self.center().new_tensor([[-1, -1], [-1, 1], [1, -1], [1, 1]])
            rows, columns = self._transform(
                self.center() + signs[:, None] * self.blur() / self.pixel()
            )
            rows = rows / 2
        down, across = Matrix(lambda: rows, axis=-2), Matrix(lambda: columns, axis=-1)
        # The product from the right is the faster, so it gets the larger array.
        return (pupils, down, across) if rows.shape[-2] > rows.shape[-1] else (pupils, across, down)

    def guess(self, b: Tensor) -> Tensor:
        """A flat wavefront."""
        return b.new_ones(b.shape[:-3] + self.signal_shape)

    def detector_background(self) -> Tensor | None:
        return None if self.background is None else self.background()[..., None, None]

    def pupil(self, coefficients: Tensor) -> Tensor:
        """x = exp(2πi W) for Zernike `coefficients` (*batch, terms): waves, in Noll's order."""
        like = self.aperture()
        coefficients = as_tensor(coefficients, "coefficients", like.device)
        return phasor(zernike.wavefront(coefficients * like.new_ones(1), len(like)))

    def coefficients(self, x: Tensor, order: int = 7) -> Tensor:
        """The Zernike coefficients of the unwrapped phase of x, as `pupil` takes them."""
        x = as_tensor(x, "x", self._device())
        self._check(x, "x", self.signal_shape)
        return zernike.fit(self.aperture() * x + 0j, order)

    def strehl(self, x: Tensor) -> Tensor:
        """The intensity on the axis at the focus, over that of the same amplitude with no phase."""
        field = self.aperture() * x
        return abs2(field.sum((-2, -1)) / sqrt(abs2(field)).sum((-2, -1)))

    def defocus_wavefront(self) -> Tensor:
        """(√(n² − NA²ρ²) − n)/λ: the waves that a metre of defocus adds across the pupil."""
        t = zernike.grid(self.signal_shape[0], self.na())
        index = self.medium_index()
        sines = abs2(self.na() / index) * (abs2(t[:, None]) + abs2(t))
        return -index / self.wavelength() * sines / (1 + sqrt(1 - sines))

    def _amplitudes(self) -> Tensor:
        aperture = self.aperture()
        return self.gains()[:, None, None] * aperture / aperture.norm()

    def _transform(self, centers: Tensor) -> list[Tensor]:
        samples = self.signal_shape[0]
        t = zernike.grid(samples, self.na())
        cycles = (self.na() * self.pixel() / self.wavelength()).expand(2)  # a pixel, at the rim
        matrices = []
        for size, center, rate in zip(
            self.measurement_shape[1:], centers.unbind(-1), cycles, strict=True
        ):
            pixels = torch.arange(size, dtype=t.dtype, device=t.device) - center[..., None]
            matrices.append(phasor(-rate * pixels[..., None] * t) * (2 * rate / samples).sqrt())
        return matrices


def _samples(samples: int | None, widths: Tensor, frame: Sequence[int]) -> int:
    """Check or choose the samples across the pupil, for frames of `widths` in λ/(2 NA)."""
    if not readable(widths):
        return as_count(samples, "samples")
    width = round(widths.max().item(), 3)
    if samples is None:
        if (coarseness := (widths / widths.new_tensor(frame)).max().item()) > _WIDEST_PIXEL:
            raise ValueError(
                f"pixel is {coarseness:.3g} times the resolution λ/(2 NA). Give the camera's pitch "
                "divided by the magnification, in metres; or set samples, if this is meant."
            )
        return max(math.ceil(_PERIODS * width), _FEWEST_SAMPLES)
    if as_count(samples, "samples", least=2) < width:
        raise ValueError(
            f"With {samples} samples across the pupil, the image repeats within a frame. Use at "
            f"least {math.ceil(width)}, and better {math.ceil(_PERIODS * width)}, or crop."
        )
    return samples


def _annulus(samples: int, obscuration: float) -> Tensor:
    """The share of each sample that lies between the stop and the rim."""
    if not 0 <= obscuration < 1:
        raise ValueError(f"obscuration is a fraction of the diameter, in [0, 1), not {obscuration}")
    t = zernike.grid(samples, torch.empty(0, dtype=torch.float64))
    radius = torch.hypot(t[:, None], t)
    disc, stop = (((edge - radius) * samples / 2 + 0.5).clamp(0, 1) for edge in (1, obscuration))
    return disc - stop if obscuration else disc
