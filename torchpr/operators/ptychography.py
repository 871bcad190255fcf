"""Ptychography: a probe scanned across the sample, seen in the far or the near field."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.limits import require_memory
from torchpr.operators.chain import Chain
from torchpr.operators.probes import MOST_MODES, grown, orthogonal
from torchpr.operators.scanning import Layout, Scan, Scanning
from torchpr.parts import Fourier, Probe, Propagate
from torchpr.parts.base import Part
from torchpr.parts.coefficients import Coefficients
from torchpr.parts.multislice import check_depths
from torchpr.parts.optics import (
    direction_sines,
    frame_shape,
    per_axis,
    transfer_function,
)
from torchpr.parts.quantities import Quantities, Quantity, shared_batch
from torchpr.parts.waves import depth_of_focus
from torchpr.tensors import as_choice, as_count, as_tensor, complex_dtype, readable, real_dtype


class Ptychography(Scanning):
    """(Ax)ⱼ = gⱼ D(P · x[window j]) and Aᴴu = Σⱼ (gⱼ P̄ · Dᴴuⱼ) added into window j.

    D is the unitary FFT in the far field, and Fresnel propagation in the near field. A window
    starts at a whole pixel; the rest of its position moves the probe, by Fourier interpolation.
    Lengths are in metres.

    Args:
        probe: P, the illumination at the sample, of the shape of a frame. A partly coherent beam
            is a stack of modes, (modes, rows, columns), whose intensities add.
        positions: (frames, 2): the row and column of the probe's top-left corner, measured from
            the signal's top-left corner. A stage that moves the sample has the opposite sign.
        wavelength: λ.
        distance: z, from the sample to the detector.
        pixel: The detector's pitch, a number or a pair. The signal's is the same in the near
            field, and λz/(frame size · pixel) in the far field. For a cone beam in the near field,
            divide `pixel` and `distance` by the magnification.
        regime: "far" or "near".
        centered: Far-field frames have the direct beam in the centre, as a detector records it.
        modes: Grow an unknown probe of one mode into this many, by adding weak ones.
        per_item: The first axis of `probe` is the batch: each item has its own probe. For their
            own `positions`, `gains` or `distance`, give those a first axis of items.
        gains: gⱼ, the square root of each frame's brightness.
        background: An intensity that is added to every frame: a number, or a frame.
        depths: Of the slices of a thick sample, which make the signal (slices, rows, columns). The
            probe is that at the first slice, and `distance` counts from the last. See `Multislice`.
        medium_index: The refractive index between the slices; 1 by default.
        depth_regularization: As for `Multislice`.
        shape: The signal's rows and columns. By default, the fewest that hold every window.
        learn: The names of the arguments that become parameters, such as `("probe", "positions")`.
            "spacing" is the mean distance between the slices.
        dtype: The precision, if not that of the tensors given.

    Example:
        >>> steps = torch.arange(4) * 85e-9
        >>> op = pr.Ptychography(
        ...     torch.rand(32, 32), torch.cartesian_prod(steps, steps),
        ...     wavelength=1e-10, distance=0.5, pixel=75e-6,
        ... )
        >>> op.signal_shape, op.measurement_shape
        (torch.Size([44, 44]), torch.Size([16, 32, 32]))
    """

    scan_names: ClassVar = {name: name for name in Scan._fields}

    def __init__(
        self,
        probe: Tensor,
        positions: Quantity,
        *,
        wavelength: Quantity,
        distance: Quantity,
        pixel: Quantity,
        regime: Literal["far", "near"] = "far",
        centered: bool = False,
        modes: int | None = None,
        per_item: bool = False,
        gains: Quantity | None = None,
        background: Quantity | None = None,
        depths: Quantity | None = None,
        medium_index: Quantity | None = None,
        depth_regularization: float = 1.0,
        shape: Sequence[int] | None = None,
        learn: str | Collection[str] = (),
        dtype: torch.dtype | None = None,
    ) -> None:
        lengths = {"wavelength": wavelength, "distance": distance, "pixel": pixel}
        values = {"probe": probe, "positions": positions, "gains": gains, "background": background}
        slices = {"depths": depths, "spacing": None, "medium_index": medium_index}
        given = Quantities(values | lengths | slices, learn, dtype)
        beam = _beam(given, modes, per_item)
        scan = given.real("positions", (-1, 2), (-1, -1, 2))
        own_probes = per_item or beam().ndim == 4
        *stacked, rows, columns = beam().shape[own_probes:]
        count, gap = scan().shape[-2], given.real("distance", (), (-1,), positive=regime == "far")
        if gains is None and "gains" in given.learn:
            given.values["gains"] = torch.ones(count)
        brightness = given.optional("gains", (count,), (-1, count))
        batch = shared_batch(
            probe=beam().shape[:own_probes],
            positions=scan().shape[:-2],
            distance=gap().shape,
            gains=() if brightness is None else brightness().shape[:-1],
        )
        frames, depth = (count, rows, columns), stacked[0] if stacked else None
        super().__init__((rows, columns), frames, batch_shape=batch, modes=depth)
        self._probe_per_item = own_probes
        self._may_be_items = modes is None and not own_probes and (depth or 1) > 1
        if self._may_be_items and batch == (depth,):
            raise ValueError(
                f"probe is a stack of {depth}, in an instrument for {depth} items. Pass "
                f"per_item=True if each item has its own probe, or modes={depth} if they are modes."
            )
        self.regime = as_choice(regime, "regime", ("far", "near"))
        if centered and regime == "near":
            raise ValueError("centered applies to the far field: near-field frames are images.")
        self.centered = centered
        self.probe, self.positions = beam, scan
        self.wavelength = given.wavelength()
        self.distance = gap
        self.pixel = given.real("pixel", (), (2,), positive=True)
        self.signal_shape = self._canvas(shape)
        self.gains = brightness
        self._add_background(given)
        pitch = self.signal_pixel()
        self._add_slices(given, depth_regularization)
        focus = depth_of_focus(self.wavelength(), pitch)
        if self.depths is not None:
            wavelength = self.wavelength() / self.medium_index()
            check_depths(self.depths(), (rows, columns), wavelength, pitch)
        given.limit_steps(positions=pitch.min(), distance=focus, depths=focus, spacing=focus)

    @classmethod
    def from_frames(
        cls,
        b: Tensor,
        positions: Quantity,
        *,
        valid: Tensor | None = None,
        defocus: float = 0.0,
        **options: Any,
    ) -> "Ptychography":
        """Start an unknown probe as the one that would give the mean frame of an empty sample.

        `b` is (frames, rows, columns). Far-field frames do not show how wide the probe is, so give
        a rough `defocus`, from the focus downstream to the sample. The options are those of the
        constructor, with `learn="probe"` as the default. Pass the result to `refine`.
        """
        b = as_tensor(b, "b")
        if b.ndim != 3:
            raise ValueError(f"b must be (frames, rows, columns), not of shape {tuple(b.shape)}")
        b = b.to(real_dtype(b.dtype))
        seen = b.isfinite() if valid is None else b.isfinite() & as_tensor(valid, "valid").bool()
        total, count = torch.where(seen, b, 0).sum(0), seen.sum(0).to(b.dtype)
        nearby = torch.nn.functional.avg_pool2d(torch.stack([total, count]), 5, 1, 2)
        mean = torch.where(count > 0, total / count, nearby[0] / nearby[1]).nan_to_num()

        options = {"learn": "probe", **options}
        one_mode: dict[str, Any] = options | {"modes": None}
        blank = cls(torch.ones_like(mean), positions, **one_mode)
        if (stray := blank.detector_background()) is not None:
            mean = (mean - stray.detach()).clamp_min(0)
        with torch.no_grad():
            probe = sqrt(mean).to(complex_dtype(b.dtype))
            probe = Chain(mean.shape, blank._to_detector()).adjoint(probe)
            if blank.regime == "far":  # this is the focus: centre it, and take it to the sample
                sines = direction_sines(mean.shape, blank.wavelength(), blank.signal_pixel())
                onward = transfer_function(sines, defocus / blank.wavelength(), fresnel=True)
                probe = torch.fft.fftshift(torch.fft.ifft2(onward * torch.fft.fft2(probe)))
            elif defocus:
                raise ValueError(
                    "defocus applies to the far field: near-field frames show the probe."
                )
        return cls(probe.reshape(mean.shape), positions, **options)

    def build(self) -> Sequence[Part]:
        def positions() -> Tensor:
            return self.positions() / self.signal_pixel().unsqueeze(-2)

        lit = Probe(self.probe, positions, gains=self.gains, per_item=self._probe_per_item)
        if self.depths is None:
            return lit, self._to_detector()
        return self._slices(self.signal_pixel, light=lit), self._to_detector()

    def scan(self) -> Scan:
        probe = self.probe().reshape(-1, *self.measurement_shape[1:])
        return self._scan(probe, self.positions() / self.signal_pixel())

    @torch.no_grad()
    def layout(self) -> Layout:
        layout = Layout(self._only_slice(), self.signal_shape[-2:], *self._way_to_detector())
        if self.linear:
            return layout
        between = self._slices(self.signal_pixel).propagators(self.measurement_shape[1:])
        return layout._replace(propagators=between)

    def set_scan(self, scan: Scan) -> None:
        """Write these values into those that are learned. Modes are made orthogonal."""
        probe = orthogonal(scan.probe) if len(scan.probe) > 1 else scan.probe
        positions = scan.positions * self.signal_pixel()
        self._write(**scan._replace(probe=probe, positions=positions)._asdict())

    def per_frame(self) -> tuple[str, ...]:
        return ("positions",) if self.gains is None else ("positions", "gains")

    def guess(self, b: Tensor) -> Tensor:
        """An empty sample."""
        return b.new_ones(*b.shape[:-3], *self.signal_shape, dtype=complex_dtype(b.dtype))

    def signal_pixel(self) -> Tensor:
        """The pitch of the signal's rows and of its columns, in metres."""
        if self.regime == "near":
            return self.pixel().expand(2)
        frame = per_axis(self.measurement_shape[1:], self.pixel())
        return self.wavelength() * self.distance()[..., None] / (frame * self.pixel())

    def _to_detector(self) -> Part:
        if self.regime == "far":
            return Fourier(centered=self.centered)
        lengths: dict[str, Any] = {"wavelength": self.wavelength, "pixel": self.pixel}
        return Propagate(self.distance, **lengths, method="fresnel", per_item=self.distance().ndim)

    def _check(self, t: Tensor, name: str, shape: torch.Size) -> torch.Size:
        batch = super()._check(t, name, shape)
        if self._may_be_items and batch == self._mode_axis and not torch.compiler.is_compiling():
            warnings.warn(
                f"probe is a stack of {batch[0]}, and {name} is a batch of as many. The stack is "
                "taken for incoherent modes, which all light every item. For a probe for each "
                f"item, pass per_item=True. If they are modes, say modes={batch[0]}.",
                stacklevel=2,
            )
        return batch

    def _canvas(self, shape: Sequence[int] | None) -> torch.Size:
        """The signal's shape, checked to hold every window."""
        corners = (self.positions() / self.signal_pixel().unsqueeze(-2)).detach().round()
        if shape is not None and not readable(corners):
            return frame_shape(shape)
        if corners.min() < 0:
            raise ValueError(
                "positions are measured from the signal's top-left corner and cannot be negative. "
                "Subtract the least of each column."
            )
        sizes = zip(
            corners.flatten(0, -2).amax(0).tolist(), self.measurement_shape[1:], strict=True
        )
        needed = [int(corner) + size for corner, size in sizes]
        pitch = f"They are in metres, and the signal's pixel is {self.signal_pixel().min():.3g} m."
        require_memory(
            64.0 * needed[0] * needed[1],
            f"A scan over {needed} pixels",
            f"Check positions. {pitch}",
        )
        canvas = frame_shape(needed if shape is None else shape)
        if canvas[0] < needed[0] or canvas[1] < needed[1]:
            raise ValueError(f"positions need a signal of {needed}, not {list(canvas)}. {pitch}")
        return canvas

    def extra_repr(self) -> str:
        centered = ", centered=True" if self.centered else ""
        modes = f", modes={self._mode_axis[0]}" if self._mode_axis else ""
        return f"{super().extra_repr()}, regime={self.regime!r}{centered}{modes}"


def _beam(given: Quantities, modes: int | None, per_item: bool) -> Coefficients:
    """The probe, with the number of modes asked for."""
    beam = given.complex("probe", *[(-1,) * rank for rank in range(2 + per_item, 5)])
    items = int(per_item or beam().ndim == 4)
    have = beam().shape[items:-2].numel()
    if modes is None or as_count(modes, "modes") == have:
        return beam
    if modes > MOST_MODES:
        raise ValueError(f"modes must be at most {MOST_MODES}, not {modes}")
    if have > 1 or items or "probe" not in given.learn:
        raise ValueError(
            f"modes is {modes}, but the probe has {have}. Give a stack of {modes}, or a single "
            "mode that is learned."
        )
    given.values["probe"] = grown(beam().detach().reshape(beam().shape[-2:]), modes)
    return given.complex("probe", (-1, -1, -1))
