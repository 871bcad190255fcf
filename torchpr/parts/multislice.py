"""A thick sample, as thin slices with free space between them."""

import math
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.kernels import Optics
from torchpr.kernels.eager import is_eager
from torchpr.limits import require_memory
from torchpr.parts.base import Incoming, Part, Value
from torchpr.parts.coefficients import Coefficients
from torchpr.parts.elements import Multiply
from torchpr.parts.maps import Cutout, Linear, Product, Shape, Transform, expanded, is_uniform
from torchpr.parts.optics import frequencies, transfer_function
from torchpr.parts.quantities import Quantities, Quantity
from torchpr.parts.regions import Probe
from torchpr.parts.slices import OnlySlice, Passes, Slices
from torchpr.parts.waves import depth_of_focus
from torchpr.tensors import complex_dtype, readable

_THICKEST = 100  # times the depth over which the steepest wave crosses a frame
_THICK = 10  # times the same: nanometres written as micrometres are seldom less
_THINNEST = 0.1  # of the grid's depth of focus: the slices of a thinner sample act as one
_COPIES = 12  # of the volume, which a solver holds at the least


class Multislice(Part):
    """A thick sample: the wave that leaves slices t₁ … t_S is t_S · H(… t₂ · H(t₁ · light)).

    The signal is the stack of their transmissions, (slices, rows, columns), and H is free space
    in the medium, as in `Propagate`. This is the first part of its chain. With two slices or more
    the chain is not linear.

    Args:
        depths: Of the slices, rising along the light's path. Only their differences count.
        wavelength: λ in vacuum.
        pixel: The pitch of a slice: a number, or one for rows and one for columns.
        medium_index: The refractive index between the slices.
        light: What reaches the first slice: a `Probe`, or a `Multiply` with a wave for each frame.
            By default, a plane wave.
        tilts: (frames, 2): the sines, in air, by which each frame's light is tilted towards the
            rows and the columns. H is tilted instead, so the grid need not resolve that wave.
        depth_regularization: How strongly solvers keep the slices alike where the frames leave
            that open. It is a factor on a weight that follows the misfit; 0 turns it off.
        learn: "depths" makes each depth a parameter, and "spacing" only their mean distance,
            with the first slice held in place.

    Example:
        >>> optics = dict(wavelength=500e-9, pixel=1e-6)
        >>> waves = pr.parts.Multiply(torch.exp(6j * torch.rand(8, 16, 16)))
        >>> sample = pr.parts.Multislice([0, 20e-6, 40e-6], light=waves, **optics)
        >>> op = pr.Chain((3, 16, 16), sample, pr.parts.Fourier())
        >>> op.measurement_shape, op.linear
        (torch.Size([8, 16, 16]), False)
    """

    def __init__(
        self,
        depths: Quantity | Value,
        *,
        wavelength: Quantity | Value,
        pixel: Quantity | Value,
        medium_index: Quantity | Value = 1.0,
        light: Probe | Multiply | None = None,
        tilts: Quantity | Value | None = None,
        depth_regularization: float = 1.0,
        learn: bool | str | Collection[str] = (),
    ) -> None:
        super().__init__()
        if not isinstance(light, Probe | Multiply | None):
            raise TypeError("light is a parts.Probe, or a parts.Multiply with the incoming waves.")
        values = {"depths": depths, "spacing": None, "wavelength": wavelength, "pixel": pixel}
        given = Quantities.of_part(values | {"medium_index": medium_index, "tilts": tilts}, learn)
        self.depths, self.wavelength = held_depths(given), given.wavelength()
        self.pixel = given.real("pixel", (), (2,), positive=True)
        self.medium_index = given.real("medium_index", positive=True)
        self.tilts, self.light = given.optional("tilts", (-1, 2)), light
        self.depth_regularization = as_regularization(depth_regularization)
        if given.learn:
            focus = depth_of_focus(self.wavelength(), self.pixel())
            given.limit_steps(depths=focus, spacing=focus / len(self.depths()))

    @property
    def linear(self) -> bool:  # type: ignore[override]
        return len(self.depths()) == 1

    def check(self, field: Incoming) -> None:
        picture = self._picture(field)
        if self.light is not None:
            if self.light.batch_shape():
                raise ValueError("Its light cannot differ from item to item. Build one for each.")
            self.light.check(picture)
        frame = self._lit(picture)[1].target[-2:]
        check_depths(self.depths(), frame, self.wavelength() / self.medium_index(), self.pixel())
        require_room(field.shape, field.zeros(()))

    def maps(self, field: Incoming) -> Sequence[Linear]:
        picture = self._picture(field)
        cutout, lit, rest = self._lit(picture)
        if self.linear and self.light is None and self.tilts is None:
            return [OnlySlice(field.shape, picture.shape)]
        if self.linear:
            return [OnlySlice(field.shape, picture.shape), *filter(None, [cutout]), lit, *rest]
        target, frame = lit.target, lit.target[-2:]
        *_, modes, frames = (1, 1, *target[:-2])
        waves = lit.factor.to(complex_dtype(picture.zeros(()).dtype))
        waves = waves.reshape((1,) * (4 - waves.ndim) + waves.shape)
        masks = expanded(waves, frame).expand(modes, -1, -1, -1).transpose(0, 1)[None]
        rows, columns = cutout.indices if cutout else (None, None)
        first = Optics(masks, (frame[0], frame[1]), rows, columns)
        passes = Passes(first, [*self.propagators(frame), None], frames)
        slices = Slices(
            field.shape, target, passes, self.depth_regularization, is_uniform(waves, 2)
        )
        return [slices, Transform(target, target, 2, inverse=True), *rest]

    def propagators(self, frame: Sequence[int]) -> list[Tensor]:
        """H for each gap, (frames or 1, *frame). Even gaps share one."""
        depths, across = self.depths(), self.free_space(frame)
        if _are_even(depths):
            return [across((depths[-1] - depths[0]) / (len(depths) - 1))] * (len(depths) - 1)
        return [across(gap) for gap in depths.diff()]

    def free_space(self, frame: Sequence[int]) -> Callable[[Tensor], Tensor]:
        """From a distance in the medium to its H."""
        wavelength, index = self.wavelength(), self.medium_index()
        tilts = wavelength.new_zeros(1, 2) if self.tilts is None else self.tilts()
        axes = zip(frequencies(frame, tilts), self.pixel().expand(2), tilts.T, strict=True)
        down, across = (
            abs2((wavelength / pixel * f + tilt[:, None, None]) / index) for f, pixel, tilt in axes
        )
        sines = down + across
        return lambda z: transfer_function(sines, z * index / wavelength, fresnel=False)

    def _picture(self, field: Incoming) -> Incoming:
        """One slice of the signal."""
        if field.shape[:-2] != (count := len(self.depths()),):
            raise ValueError(
                f"It takes a signal of ({count}, rows, columns), with a slice for each of its "
                f"depths, but {field.shape} reaches it."
            )
        return Incoming(field.shape[1:], 2, field.zeros)

    def _lit(self, picture: Incoming) -> tuple[Cutout | None, Product, list[Linear]]:
        """The light's windows if it has any, its waves, and whatever maps follow those."""
        maps: list[Any] = [Product(picture.shape, picture.shape, picture.zeros(()) + 1)]
        maps = maps if self.light is None else list(self.light.maps(picture))
        cutout = maps.pop(0) if isinstance(maps[0], Cutout) else None
        lit, frames = maps[0], () if self.tilts is None else self.tilts().shape[:1]
        if len(lit.target) > 4 or (frames and lit.target[-3:-2] not in ((), (1,), frames)):
            raise ValueError(
                f"Its light gives waves of {lit.target}. They must be (frames, rows, columns) or "
                "(modes, frames, rows, columns), with as many frames as there are tilts."
            )
        if frames and lit.target[-3:-2] != frames:
            lit = Product(lit.source, (*lit.target[:-3], *frames, *lit.target[-2:]), lit.factor)
        return cutout, lit, maps[1:]


class Spaced(Coefficients):
    """Depths that keep their proportions while their mean `spacing` is learned."""

    def __init__(self, depths: Tensor, spacing: Coefficients) -> None:
        super().__init__(depths.detach(), name="depths")
        self.spacing = spacing

    def forward(self) -> Tensor:
        first, offsets = self.values[0], self.values - self.values[0]
        return first + offsets * ((len(offsets) - 1) * self.spacing() / offsets[-1])


def held_depths(given: Quantities) -> Any:
    """The `depths` among an instrument's values, or None. `learn` may name their "spacing"."""
    learned = given.learn & {"depths", "spacing"}
    if given.values["depths"] is None:
        if learned:
            raise ValueError(f"To learn the {learned.pop()} of slices, give their depths.")
        return None
    depths = given.real("depths", (-1,))
    if "spacing" not in learned:
        return depths
    if len(learned) > 1 or len(values := depths().detach()) < 2:
        raise ValueError('learn="spacing" takes two depths or more, which are not learned too.')
    given.values["spacing"] = (values[-1] - values[0]) / (len(values) - 1)
    return Spaced(values, given.real("spacing"))


def as_regularization(strength: float) -> float:
    if not 0 <= strength < math.inf:
        raise ValueError(f"depth_regularization must be 0 or more, not {strength}")
    return float(strength)


def check_depths(
    depths: Tensor, frame: Shape, wavelength: Tensor, pixel: Tensor, *, from_zero: bool = False
) -> None:
    """Refuse depths that are out of order or cannot be in metres. `wavelength` is the medium's.

    With `from_zero`, light also travels between the slices and the depth 0.
    """
    if not readable(depths) or torch.compiler.is_compiling():
        return
    z, focus = depths.tolist(), depth_of_focus(wavelength, pixel).item()
    for k in range(len(z) - 1):
        if not z[k] < z[k + 1]:
            raise ValueError(
                f"depths must rise along the light's path, but slice {k} is at {z[k]:.4g} m and "
                f"slice {k + 1} at {z[k + 1]:.4g} m. Sort them, and give each depth once."
            )
    span = max(z[-1], 0) - min(z[0], 0) if from_zero else z[-1] - z[0]
    crossing = max(frame) * focus
    if span > _THICK * crossing:
        message = (
            f"depths span {span:.3g} m, but light spreads over a whole frame within "
            f"{crossing:.2g} m. Check their unit. Plain numbers are in metres: 20 µm is 20e-6."
        )
        if span > _THICKEST * crossing:
            raise ValueError(message)
        warnings.warn(message, stacklevel=3)
    if 0 < z[-1] - z[0] < _THINNEST * focus:
        warnings.warn(
            f"depths span {z[-1] - z[0]:.3g} m, and the depth of focus is at least {focus:.2g} m, "
            "so the frames cannot tell these slices apart. Check that depths are in metres.",
            stacklevel=3,
        )


def require_room(volume: Sequence[int], like: Tensor) -> None:
    """Refuse a stack of slices that no solver could hold, in the precision of `like`."""
    require_memory(
        _COPIES * complex_dtype(like.dtype).itemsize * math.prod(volume),
        f"A volume of {volume[0]} slices of {volume[1]}×{volume[2]} pixels",
        "Give fewer depths, or reconstruct a smaller region.",
        like.device,
    )


def _are_even(depths: Tensor) -> bool:
    """Whether the gaps are equal and not being learned, where it costs nothing to look."""
    if not (depths.is_cpu and is_eager() and readable(depths)):
        return False
    gaps, rounding = depths.diff(), 4 * torch.finfo(depths.dtype).eps * depths.abs().max()
    return not gaps.requires_grad and bool(gaps.max() - gaps.min() <= rounding)
