"""What one fused pass is asked to do, and what it gives."""

from collections.abc import Collection
from typing import Any, NamedTuple

from torch import Tensor

from torchpr.kernels import framing
from torchpr.kernels.optics import Optics, check
from torchpr.kernels.weighting import Weighting


class Job(NamedTuple):
    """The arguments of a pass, as every back end takes them.

    Attributes:
        optics: The linear map A.
        x: Complex, (items, rows, columns).
        b: (items, frames, height, width).
        weighting: The weight as a function of both intensities, or None if b is the weight.
        valid: Ones and zeros, (items or 1, frames or 1, height, width).
        background: Added to the intensity; shaped like `valid`.
        tangent: Shaped like x. With it, the pass is the backward pass of the result `x`.
        want: The names of the results to compute.
    """

    optics: Optics
    x: Tensor
    b: Tensor
    weighting: Weighting | None = None
    valid: Tensor | None = None
    background: Tensor | None = None
    tangent: Tensor | None = None
    want: Collection[str] = ("x",)

    def check(self) -> None:
        """Raise unless the tensors fit each other, and the wanted results exist."""
        x, names = self.x, ("x", "b", "valid", "background", "tangent")
        tensors = {name: getattr(self, name) for name in names}
        if self.optics.hop:
            framing.check(self.optics, **tensors)
        else:
            check(self.optics, x.shape, self.b.shape, **tensors)
        for c in self.weighting or ():
            if isinstance(c, Tensor) and (c.numel() not in (1, x.shape[0]) or c.device != x.device):
                raise ValueError(
                    "A weighting takes one number, or one for each item, on x's device."
                )
        if not (offered := self.shapes()).keys() >= set(self.want):
            raise ValueError(
                f"want takes names from {sorted(offered)} here, not {list(self.want)}."
            )

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each result that this pass can give."""
        optics, b = self.optics, self.b
        likes = {"x": self.x, "masks": optics.masks, "filter": optics.filter}
        likes["background"] = self.background
        shapes: dict[str, Any] = {name: t.shape for name, t in likes.items() if t is not None}
        if self.tangent is None:
            return shapes | {"intensity": b.shape, "misfit": b.shape[:2]}
        return shapes | {"b": b.shape, "constants": (b.shape[0], 3)}

    def blanks(self) -> dict[str, Tensor]:
        """An empty tensor for each wanted result."""
        shapes = self.shapes()
        return {
            name: (self.x if name in ("x", "masks", "filter") else self.b).new_empty(shapes[name])
            for name in self.want
        }

    def fields(self) -> dict[str, Any]:
        """Every tensor and setting by its name, those of the optics and the weighting included."""
        fields: dict[str, Any] = dict(zip(self._fields, self, strict=True))
        for part in (fields.pop("optics"), fields.pop("weighting")):
            if part is not None:
                fields.update(zip(part._fields, part, strict=True))
        return fields

    @classmethod
    def of(cls, fields: dict[str, Any]) -> "Job":
        """The inverse of `fields`."""
        parts: dict[str, Any] = {"weighting": None}
        for name, kind in (("optics", Optics), ("weighting", Weighting)):
            if kind._fields[0] in fields:
                parts[name] = kind._make([fields[each] for each in kind._fields])
        return cls._make([parts[name] if name in parts else fields[name] for name in cls._fields])


class Sweep(NamedTuple):
    """What one pass gives, each summed to the shape of its namesake. The rest is None.

    With v = Ax, a = Σ|v|² + background over the modes, and w = valid·weighting(a, b), the first
    four are the derivatives (by the conjugate, if complex) of a loss with ∂/∂a = w. Given a
    tangent, the first six are instead PyTorch's gradients of Re⟨tangent, Aᴴ(w·v)⟩.
    """

    x: Any = None  # Aᴴ(w·v)
    masks: Any = None
    filter: Any = None
    background: Any = None
    b: Any = None
    constants: Any = None  # (items, 3)
    intensity: Any = None  # a
    misfit: Any = None  # (items, frames): Σ valid·(√a − √b)²
    pairs: Any = None  # from the twin alone: x as pairs of reals, which a compiler can go on fusing
