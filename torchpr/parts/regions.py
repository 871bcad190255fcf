"""The parts that take a region of the field, or place it in a larger one."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchpr.parts.base import Incoming, Part, Value, broadcast, leading
from torchpr.parts.maps import (
    Cutout,
    Decimation,
    Linear,
    Padding,
    Product,
    Recentring,
    Shape,
    with_axes,
)
from torchpr.parts.optics import translation
from torchpr.parts.quantities import Quantities, Quantity, in_pixels, one_pixel
from torchpr.tensors import as_shape, joint_shape, readable

_NEARLY_WHOLE = 1e-3  # pixels: what single precision leaves of a whole position in metres


class Pad(Part):
    """Adds zeros round the field, up to `shape`.

    Args:
        shape: The new sizes of the last axes.
        centered: Keep the middle pixel in the middle. Otherwise the first pixel stays first.

    Example:
        >>> pr.Chain(2, pr.parts.Pad(6))(torch.ones(2))
        tensor([0., 0., 1., 1., 0., 0.])
    """

    grows = True

    def __init__(self, shape: int | Sequence[int], *, centered: bool = True) -> None:
        super().__init__()
        self.shape, self.centered = tuple(as_shape(shape, "shape")), centered

    def maps(self, field: Incoming) -> Sequence[Linear]:
        ndim = len(self.shape)
        sizes = list(zip(field.shape[-ndim:], self.shape, strict=False))
        if len(sizes) < ndim or any(m < n if self.grows else m > n for n, m in sizes):
            raise ValueError(
                f"shape is {self.shape}, and the field that reaches it is {field.shape}. Give the "
                "sizes of the result: at least the field's for a Pad, and at most for a Crop."
            )
        before = tuple(m // 2 - n // 2 if self.centered else 0 for n, m in sizes)
        target = field.shape[:-ndim] + self.shape
        return [] if target == field.shape else [Padding(field.shape, target, before)]

    def extra_repr(self) -> str:
        return f"{self.shape}" + ("" if self.centered else ", centered=False")


class Crop(Pad):
    """Keeps a region of `shape`: the middle of the field, or its first pixels if not `centered`.

    Example:
        >>> pr.Chain(4, pr.parts.Crop(2))(torch.tensor([1.0, 2, 3, 4]))
        tensor([4., 9.])
    """

    grows = False


class Decimate(Part):
    """Keeps one row and one column in `factor`, of a field that the coarser grid resolves."""

    def __init__(self, factor: int) -> None:
        super().__init__()
        self.factor = factor

    def maps(self, field: Incoming) -> Sequence[Linear]:
        target = (*field.shape[:-2], *(n // self.factor for n in field.shape[-2:]))
        return [Decimation(field.shape, target)] if self.factor > 1 else []


class Windows(Part):
    """Cuts a window for each frame out of the field, at whole pixels. `Probe` takes fractions too.

    Args:
        positions: (frames, axes): where each window begins. (items, frames, axes) gives each item
            its own. For a 1-D signal, (frames,) will do.
        shape: Of a window.
        pixel: The pitch of the field, if `positions` are in metres and not in pixels.
        spectrum: The field is a spectrum in the FFT's order, and so is each window. `positions`
            are then the frequencies at the windows' centres, in steps, and may be negative.

    Example:
        >>> pr.Chain(4, pr.parts.Windows([0, 2], 2))(torch.tensor([1.0, 2, 3, 4]))
        tensor([[ 1.,  4.],
                [ 9., 16.]])
    """

    def __init__(
        self,
        positions: Quantity | Value,
        shape: int | Sequence[int],
        *,
        pixel: Quantity | Value | None = None,
        spectrum: bool = False,
    ) -> None:
        super().__init__()
        given = Quantities.of_part({"positions": positions, "pixel": pixel}, ())
        self.shape, self.spectrum = tuple(as_shape(shape, "shape")), spectrum
        self.positions = given.real("positions", (-1,), (-1, -1), (-1, -1, -1))
        self.pixel = given.optional("pixel", (), (len(self.shape),), positive=True)

    def batch_shape(self) -> Shape:
        return tuple(self.positions().shape[:-2])

    def check(self, field: Incoming) -> None:
        places = _places(self, len(self.shape))
        if readable(places) and (places - places.round()).abs().max() > _NEARLY_WHOLE:
            raise ValueError(
                "positions must be whole pixels. Round them, or use Probe, which takes fractions. "
                "If they are in metres, give pixel."
            )
        if not self.spectrum:
            _require_inside(places, self.shape, field.shape)

    def maps(self, field: Incoming) -> Sequence[Linear]:
        corners = _places(self, len(self.shape)).detach().round().long()
        return [windows(field.shape, corners, self.shape, spectrum=self.spectrum)]


class Probe(Part):
    """A scanned illumination: frame j is gⱼ · probe · x[window j].

    A window starts at a whole pixel, and the rest of its position moves the probe, by Fourier
    interpolation. The parts that follow, and the detector, move with the probe.

    Args:
        probe: (rows, columns). A partly coherent beam is (modes, rows, columns), in a `Chain`
            with `modes=True`.
        positions: (frames, 2): where the probe's first pixel lies in the field. (items, frames, 2)
            gives each item its own.
        pixel: The pitch of the field, if `positions` are in metres and not in pixels.
        gains: gⱼ, the square root of each frame's brightness.
        learn: The names of the arguments that become parameters. True stands for "probe".
        per_item: The first axis of `probe` is the batch.

    Example:
        >>> scan = torch.cartesian_prod(*[torch.arange(4) * 2.5] * 2)
        >>> op = pr.Chain((16, 16), pr.parts.Probe(torch.rand(8, 8), scan), pr.parts.Fourier())
        >>> op.measurement_shape
        torch.Size([16, 8, 8])
    """

    def __init__(
        self,
        probe: Value,
        positions: Quantity | Value,
        *,
        pixel: Quantity | Value | None = None,
        gains: Quantity | Value | None = None,
        learn: bool | str | Collection[str] = (),
        per_item: int = False,
    ) -> None:
        super().__init__()
        values = {"probe": probe, "positions": positions, "pixel": pixel, "gains": gains}
        given = Quantities.of_part(values, learn)
        self.probe = given.complex("probe", None)
        self.positions = given.real("positions", (-1, -1), (-1, -1, -1))
        self.pixel = given.optional("pixel", (), (-1,), positive=True)
        if gains is None and "gains" in given.learn:
            given.values["gains"] = gains = torch.ones(self.positions().shape[:-1])
        self.gains = None if gains is None else given.real("gains", (-1,), (-1, -1))
        self.per_item = int(per_item)
        if given.learn:
            given.limit_steps(positions=one_pixel(self.pixel))

    def batch_shape(self) -> Shape:
        own = leading(self.probe(), self.per_item, self.positions().shape[-1])
        gains = () if self.gains is None else self.gains().shape[:-1]
        return tuple(joint_shape(own, self.positions().shape[:-2], gains))

    def check(self, field: Incoming) -> None:
        frames, ndim = self.positions().shape[-2:]
        if self.gains is not None and self.gains().shape[-1] != frames:
            raise ValueError(f"gains needs one value for each of the {frames} positions.")
        _require_inside(_places(self, ndim), tuple(self.probe().shape[-ndim:]), field.shape)

    def maps(self, field: Incoming) -> Sequence[Linear]:
        probe, positions = self.probe(), in_pixels(self.positions(), self.pixel)
        ndim = positions.shape[-1]
        frame, axes = tuple(probe.shape[-ndim:]), tuple(range(-ndim, 0))
        corners = corners_of(positions, field.shape, frame)
        cutout, offsets = windows(field.shape, corners, frame), positions - corners

        moves = translation(frame, offsets)
        moves = moves if self.gains is None else moves * with_axes(self.gains(), 0, ndim)
        spectrum = torch.fft.fftn(probe, dim=axes).unsqueeze(-ndim - 1)
        rank = spectrum.ndim - self.per_item  # with the axis of modes, if there is one
        per_item = max(self.per_item, moves.ndim - ndim - 1)
        moves = with_axes(moves, ndim + 1, rank) if moves.ndim > ndim + 1 else moves
        probes = torch.fft.ifftn(spectrum * moves, dim=axes)
        probes, target = broadcast("With its frames, the probe", probes, per_item, cutout.target)

        def ramps() -> Tensor:
            return broadcast("", translation(frame, -offsets), offsets.ndim - 2, target)[0]

        lit = Product(cutout.target, target, probes)
        return [cutout, lit, Recentring(target, target, ramps, ndim)]


def corners_of(positions: Tensor, field: Sequence[int], window: Sequence[int]) -> Tensor:
    """Where the windows at these positions begin: at whole pixels, and inside the field."""
    whole, axes = positions.detach().nan_to_num().round().long(), range(-len(window), 0)
    return torch.stack([whole[..., k].clamp(0, field[k] - window[k]) for k in axes], -1)


def windows(source: Shape, corners: Tensor, shape: Shape, *, spectrum: bool = False) -> Cutout:
    """The map that cuts out windows at these whole `corners`, (…, frames, axes)."""
    indices = []
    for axis in range(-len(shape), 0):
        steps = torch.arange(shape[axis], device=corners.device)
        steps = torch.fft.ifftshift(steps - shape[axis] // 2) if spectrum else steps
        indices.append((corners[..., axis, None] + steps) % source[axis])
    return Cutout(source, (*source[: -len(shape)], corners.shape[-2], *shape), tuple(indices))


def _places(part: Windows | Probe, ndim: int) -> Tensor:
    positions = part.positions()
    positions = positions[:, None] if positions.ndim == 1 else positions
    if positions.shape[-1] != ndim:
        raise ValueError(
            f"positions has shape {tuple(part.positions().shape)}, but a window has {ndim} axes. "
            f"Give (frames, {ndim})."
        )
    return in_pixels(positions, part.pixel)


def _require_inside(positions: Tensor, window: Shape, field: Shape) -> None:
    if len(window) > len(field):
        raise ValueError(f"A window of {window} has more axes than the field, {field}.")
    if not readable(positions):
        return
    corners = positions.detach().round().flatten(0, -2)
    first, last = corners.amin(0).tolist(), corners.amax(0).tolist()
    ends = [corner + size for corner, size in zip(last, window, strict=True)]
    if min(first) < 0 or any(end > n for end, n in zip(ends, field[-len(window) :], strict=True)):
        raise ValueError(
            f"Windows of {window} reach from pixel {[int(n) for n in first]} to "
            f"{[int(n) for n in ends]}, but the field is {field}. Positions count from its first "
            "pixel: subtract the least of them, check pixel, or enlarge the signal."
        )
