"""What the two kinds of ptychography share: one probe, moved over one canvas, frame by frame."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpr.operators.chain import Instrument
from torchpr.parts.coefficients import Coefficients
from torchpr.parts.maps import Linear
from torchpr.parts.quantities import Quantities
from torchpr.tensors import magnitude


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
    transfer: Tensor | None = None  # D is F⁻¹ · transfer · F, and not F
    centered: bool = False  # D puts its zero frequency mid-frame
    aperture: Tensor | None = None  # the probe is a pupil, open this far, and D is F⁻¹
    band: Tensor | None = None  # the part of the canvas that is seen


class Scanning(Instrument):
    """An operator whose frames come apart, so that a solver can take a few at a time."""

    # The name in `Scan` of each value that `set_scan` writes.
    scan_names: ClassVar[dict[str, str]]
    gains: Coefficients | None
    background: Coefficients | None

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

    def detector_background(self) -> Tensor | None:
        """`background`, whose sign is ignored, so that no optimiser can make it negative."""
        if self.background is None:
            return None
        return magnitude(self.background())

    def _add_background(self, given: Quantities) -> None:
        """A background that is learned has a value for each pixel."""
        frame, level = tuple(self.measurement_shape[1:]), given.values["background"]
        if "background" in given.learn:
            given.values["background"] = 0.0 if level is None else level
            level = given.real("background", (), frame)().detach()
            given.values["background"] = level.expand(frame)
        self.background = None if level is None else given.real("background", (), frame)

    def _scan(self, probe: Tensor, positions: Tensor) -> Scan:
        gains = torch.ones_like(positions[:, 0]) if self.gains is None else self.gains()
        level = self.detector_background()
        level = gains.new_zeros(()) if level is None else level
        values = (probe, positions, gains, level.expand(probe.shape[1:]))
        return Scan(*(t.detach().clone(memory_format=torch.contiguous_format) for t in values))

    @torch.no_grad()
    def _write(self, **values: Any) -> None:
        for name in self.learned() & set(values):
            stored = getattr(self, name)()
            stored.copy_(values[name].reshape(stored.shape))
