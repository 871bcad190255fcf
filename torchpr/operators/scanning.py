"""What the two kinds of ptychography share: one probe, moved over one canvas, frame by frame."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, cast

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.kernels import Optics
from torchpr.operators.chain import Instrument
from torchpr.operators.passes import KernelForm, last_pass
from torchpr.parts.base import Incoming, Part, linear_maps
from torchpr.parts.coefficients import Coefficients
from torchpr.parts.maps import Linear
from torchpr.parts.multislice import Multislice, as_regularization, held_depths, require_room
from torchpr.parts.quantities import Quantities
from torchpr.parts.regions import corners_of, windows
from torchpr.parts.slices import OnlySlice
from torchpr.tensors import magnitude, sent

_AT_ONCE = 2**23  # pixels of windows that a GPU adds in one launch


class Scan(NamedTuple):
    """The values of a scanning instrument that can be fitted a few frames at a time."""

    probe: Tensor  # (modes, rows, columns)
    positions: Tensor  # (frames, 2): of the probe's top-left corner, in pixels of the canvas
    gains: Tensor  # (frames,)
    background: Tensor  # (rows, columns)


class Layout(NamedTuple):
    """The rest of it: frame j is Σ |D(gⱼ · probe · canvas[window j])|² + background."""

    canvas: tuple[Linear, ...]  # from the signal to the canvas; their adjoints lead back
    shape: torch.Size  # of the canvas
    to_detector: Sequence[Linear]  # D, for one frame: the maps of the operator's own last part
    optics: Optics  # the same in the kernel's form
    aperture: Tensor | None = None  # the probe is a pupil, open this far
    band: Tensor | None = None  # the part of the canvas that is seen
    propagators: Sequence[Tensor] = ()  # between slices, which are then the canvas's first axis

    def beam(self, probe: Tensor) -> Tensor:
        """A probe whose intensity is the sum of this one's at all the slices of an empty sample."""
        if not self.propagators:
            return probe
        spectrum, power = torch.fft.fft2(probe), abs2(probe).sum(0)
        for propagator in self.propagators:
            spectrum = propagator * spectrum
            power = power + abs2(torch.fft.ifft2(spectrum)).sum(0)
        return power.sqrt()[None]


class Scanning(Instrument):
    """An operator whose frames come apart, so that a solver can take a few at a time."""

    # The name in `Scan` of each value that `set_scan` writes.
    scan_names: ClassVar[dict[str, str]]
    gains: Coefficients | None
    background: Coefficients | None
    depths: Coefficients | None
    medium_index: Coefficients

    @abstractmethod
    def scan(self) -> Scan:
        """The values as they are now."""

    @abstractmethod
    def layout(self) -> Layout: ...

    @abstractmethod
    def set_scan(self, scan: Scan) -> None:
        """Write these values into those that are learned."""

    def learned(self) -> set[str]:
        """The names of the values that are parameters, and not frozen."""
        return {name.split(".")[0] for name, p in self.named_parameters() if p.requires_grad}

    def comes_apart(self) -> bool:
        """Whether `scan` and `layout` describe it: not if a subclass has added physics."""
        author = next(base for base in type(self).__mro__ if "scan" in vars(base))
        names = ("build", "field", "adjoint", "detect", "detector_background")
        inherited = all(getattr(type(self), name) is getattr(author, name) for name in names)
        return inherited and not self.batch_shape and not any(name in vars(self) for name in names)

    def has_layout(self) -> bool:
        """Whether `layout` holds all of its optics."""
        return True

    def detector_background(self) -> Tensor | None:
        """`background`, whose sign is ignored, so that no optimiser can make it negative."""
        if self.background is None:
            return None
        return magnitude(self.background())

    @abstractmethod
    def _to_detector(self) -> Part:
        """The last part: the way from the lit window to the detector."""

    @torch.no_grad()
    def _way_to_detector(self) -> tuple[list[Linear], Optics]:
        frame = tuple(self.measurement_shape[1:])
        maps = linear_maps([self._to_detector()], Incoming(frame, len(frame), self._zeros))
        like = torch.zeros((), device="cpu")  # only masks are made from it, which a batch replaces
        return maps, cast(KernelForm, last_pass(maps, (), 0, like)).optics

    def _add_background(self, given: Quantities) -> None:
        """A background that is learned has a value for each pixel."""
        frame, level = tuple(self.measurement_shape[1:]), given.values["background"]
        if "background" in given.learn:
            given.values["background"] = 0.0 if level is None else level
            level = given.real("background", (), frame)().detach()
            given.values["background"] = level.expand(frame)
        self.background = None if level is None else given.real("background", (), frame)

    def _add_slices(self, given: Quantities, regularization: float) -> None:
        """With `depths`, the signal becomes a stack of pictures of the shape that it has now."""
        self.depths, self.depth_regularization = (
            held_depths(given),
            as_regularization(regularization),
        )
        if self.depths is None:
            if "medium_index" in given.learn or given.values["medium_index"] is not None:
                raise ValueError("medium_index is that between the slices, so it needs depths.")
            return
        if self.batch_shape:
            raise ValueError(
                "An instrument with depths cannot differ from item to item. Build one for each."
            )
        if given.values["medium_index"] is None:
            given.values["medium_index"] = 1.0
        self.medium_index, count = given.real("medium_index", positive=True), len(self.depths())
        self.signal_shape, self._sliced = torch.Size((count, *self.signal_shape)), True
        if count > 1:
            self.linear = False
        require_room(self.signal_shape, self.depths())

    def _slices(self, pixel: Any, **light: Any) -> Multislice:
        assert self.depths is not None
        optics = {"wavelength": self.wavelength, "medium_index": self.medium_index, "pixel": pixel}
        return Multislice(
            self.depths, depth_regularization=self.depth_regularization, **optics, **light
        )

    def _only_slice(self) -> tuple[Linear, ...]:
        """The maps from a signal of one slice to its picture."""
        shape = tuple(self.signal_shape)
        return (OnlySlice(shape, shape[1:]),) if self._sliced and self.linear else ()

    def _scan(self, probe: Tensor, positions: Tensor) -> Scan:
        gains = torch.ones_like(positions[:, 0]) if self.gains is None else self.gains()
        level = self.detector_background()
        level = gains.new_zeros(()) if level is None else level
        values = (probe, positions, gains, level.expand(self.measurement_shape[1:]))
        return Scan(*(t.detach().clone(memory_format=torch.contiguous_format) for t in values))

    @torch.no_grad()
    def _write(self, **values: Any) -> None:
        for name in self.learned() & set(values):
            stored = getattr(self, name)()
            stored.copy_(values[name].reshape(stored.shape))


def illumination(scan: Scan, shape: torch.Size, frames: Tensor | None = None) -> Tensor:
    """The light that these frames, or all, bring to each pixel of a canvas or its first slice."""
    shape = shape[-2:]
    rows = slice(None) if frames is None else sent(frames, scan.gains.device)
    light = scan.gains.new_zeros(shape)
    corners = corners_of(scan.positions[rows], shape, scan.probe.shape[1:])
    add_light(light, scan.probe, corners, scan.gains[rows].square())
    return light


def add_light(light: Tensor, probe: Tensor, corners: Tensor, weights: Tensor) -> None:
    """Add the probe's intensity, weighted, at each of the corners."""
    intensity, (height, width) = abs2(probe).sum(0), probe.shape[1:]
    intensity = torch.lerp(intensity, widened(intensity), 0.5)  # a shift fills in fine speckle
    if light.is_cpu:  # where slices are faster than a scatter
        for (row, column), weight in zip(corners.tolist(), weights.tolist(), strict=True):
            light[row : row + height, column : column + width].add_(intensity, alpha=weight)
        return
    count = max(_AT_ONCE // (height * width), 1)
    for places, shares in zip(corners.split(count), weights.split(count), strict=True):
        cutout = windows(tuple(light.shape), places, (height, width))
        light += cutout.adjoint(shares[:, None, None] * intensity)


def window_power(canvas: Tensor, frame: torch.Size, corners: Tensor, weights: Tensor) -> Tensor:
    """Σ weight · |canvas[window]|², over the windows at these corners."""
    (height, width), pairs = frame, torch.view_as_real(canvas)
    if not canvas.is_cpu:
        cutout = windows(tuple(canvas.shape), corners, (height, width))
        return (weights[:, None, None] * abs2(cutout.apply(canvas))).sum(0)
    squares = pairs.new_zeros(height, width, 2)
    for (row, column), weight in zip(corners.tolist(), weights.tolist(), strict=True):
        window = pairs[row : row + height, column : column + width]
        squares.addcmul_(window, window, value=weight)
    return squares[..., 0] + squares[..., 1]


def widened(t: Tensor) -> Tensor:
    """The largest of each pixel and its eight neighbours."""
    for axis in (0, 1):
        t = torch.maximum(t, torch.maximum(t.roll(1, axis), t.roll(-1, axis)))
    return t
