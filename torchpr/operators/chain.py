"""An operator that is a list of parts."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchpr.operators.assembly import as_parts, check_parts, has_slices, maps_of
from torchpr.operators.base import LinearMap, Operator
from torchpr.operators.chain_gram import derive_gram, sliced_gram
from torchpr.operators.explanation import explanation
from torchpr.operators.gram import Gram
from torchpr.operators.one_sided import for_real_signal
from torchpr.operators.passes import compiled
from torchpr.operators.subsets import cut_parts
from torchpr.parts.base import Incoming, linear_maps
from torchpr.parts.maps import Linear, Transform, adjoint_of_all, apply_all
from torchpr.parts.slices import with_last_filter
from torchpr.tensors import as_shape, complex_dtype, divide, real_dtype

Self = TypeVar("Self", bound="Chain")
Piece = nn.Module | Callable[[Tensor], Tensor]


class Chain(Operator):
    """An instrument as a list of parts, in the order in which the light meets them.

    The chain works out its shapes, its adjoint, AᴴA and a start. `chain[i]` is part i.

    Args:
        signal_shape: Shape of one signal x. The other shapes follow from it.
        *parts: From `torchpr.parts`; a linear function or module of your own; or another
            operator, such as a `FourierPtychography` that is to get a detector.
        detector: What acts on |Ax|²: `parts.Bin`, `Mix` or `Blur`, a real `Multiply`, a `Crop`,
            a linear function of your own, or a list of these.
        modes: The field's first axis holds incoherent modes, whose intensities add.
        structured: False if the chain turns every signal into speckle, and True if it does not.
            Saying so saves each call of a solver the few applications of A that find it out.

    Example:
        >>> from torchpr import parts
        >>> diffusers = torch.exp(2j * torch.pi * torch.rand(24, 32, 32))
        >>> op = pr.Chain(
        ...     (32, 32),
        ...     parts.Multiply(diffusers),
        ...     parts.Propagate(300e-6, wavelength=532e-9, pixel=2e-6),
        ...     detector=parts.Bin(2),
        ... )
        >>> op.measurement_shape
        torch.Size([24, 16, 16])
    """

    anchor: Tensor

    def __init__(
        self,
        signal_shape: int | Sequence[int],
        *parts: Piece,
        detector: Piece | Sequence[Piece] | None = None,
        modes: bool = False,
        structured: bool | None = None,
    ) -> None:
        if isinstance(signal_shape, nn.Module):
            raise TypeError("A Chain begins with the signal's shape: Chain((rows, columns), ...).")
        super().__init__(signal_shape, signal_shape)
        self.parts = nn.ModuleList(as_parts(parts))
        self.detector = None if detector is None else _one_or_several(as_parts([detector]))
        # Parts that were given plain numbers follow those that were given tensors.
        tensors = [
            t
            for t in (*self.parameters(), *self.buffers())
            if t.is_floating_point() or t.is_complex()
        ]
        device = next((t.device for t in tensors if not t.is_cpu), None)
        kinds = [real_dtype(t.dtype) for t in tensors] or [torch.get_default_dtype()]
        anchor = torch.empty(0, dtype=max(kinds, key=lambda kind: kind.itemsize), device=device)
        self.register_buffer("anchor", anchor, persistent=False)
        if any((t.device, real_dtype(t.dtype)) != (anchor.device, anchor.dtype) for t in tensors):
            self.to(anchor)

        inner, built = self._last_operator(), as_parts(self.build())
        self._sliced = has_slices(built)
        if not all(part.linear for part in built):
            self.linear = False
        modes = modes or bool(inner is not None and inner._mode_axis)
        shapes = check_parts(built, self._detector_parts(), self._incoming(), modes)
        self._mode_axis, self._field_shape = shapes.field[: int(modes)], torch.Size(shapes.field)
        self.measurement_shape = as_shape(shapes.measurement, "the shape of a measurement")
        self.batch_shape = torch.Size(shapes.batch)
        self.real_signal = any(part.real_signal for part in as_parts(self.build()))
        if structured is None and inner is not None and len(self.parts) == 1:
            structured = inner.structured
        if structured is not None:
            self.structured = structured

    def __getitem__(self, index: int) -> Any:
        return self.build()[index]

    def build(self) -> Sequence[Any]:
        """The parts. Override this to make them from tensors that several of them share."""
        return list(self.parts)

    def field(self, x: Tensor) -> Tensor:
        return apply_all(self._maps(), x)

    def adjoint(self, u: Tensor) -> Tensor:
        return adjoint_of_all(self._maps(), u) if self.linear else super().adjoint(u)

    def detect(self, intensity: Tensor) -> Tensor:
        return apply_all(self._own_detector(), intensity)

    def gram(self) -> Gram:
        return self._gram_of(self._maps(), None)

    def freeze(self) -> LinearMap:
        maps = self._maps()
        gram = partial(self._gram_of, maps, None) if self._inherits("gram", Chain) else self.gram
        if not self.linear:
            return LinearMap(partial(apply_all, maps), self.adjoint, gram, maps)
        steps, form = compiled(maps, tuple(self.batch_shape), len(self._mode_axis), self._like())
        fused = None if isinstance(form, str) else form
        field, adjoint = partial(apply_all, steps), partial(adjoint_of_all, steps)
        return LinearMap(field, adjoint, gram, maps, fused)

    def guess(self, b: Tensor) -> Tensor | None:
        inner = self._last_operator()
        if inner is None or len(self.parts) > 1:
            return None
        # Each of its frames gets the mean of the pixels that it shines on.
        detector = self._own_detector()[len(inner._detector_maps()) :]
        ones = b.new_ones(*self.batch_shape, *inner.measurement_shape)
        sums = apply_all(detector, ones)
        frames = adjoint_of_all(detector, divide(b, sums))
        return inner.guess(divide(frames, adjoint_of_all(detector, torch.ones_like(sums))))

    def detector_background(self) -> Tensor | None:
        inner = self._last_operator()
        if inner is None or (level := inner.detector_background()) is None:
            return None
        detector = self._own_detector()[len(inner._detector_maps()) :]
        return apply_all(detector, level * level.new_ones(inner.measurement_shape))

    def is_real(self, like: Tensor) -> bool | Tensor:
        maps = self._maps()
        if sum(1 - 2 * each.inverse for each in maps if isinstance(each, Transform)):
            return False  # a spectrum is complex
        return super().is_real(like)

    def subset(self: Self, frames: Tensor) -> Self:
        """The chain of some frames. Unless `per_frame` names tensors, each part is cut to them."""
        if self.per_frame():
            return super().subset(frames)
        part, ndim = self._with_frames(len(frames)), len(self.signal_shape) - self._sliced
        space = 1 if any(getattr(each, "axis", 0) is None for each in self.build()) else ndim
        if self._last_operator() is not None:  # whose frames may have fewer axes than its signal
            space = min(space, len(self.measurement_shape) - 1)
        depth = len(self.measurement_shape) - space

        def cut() -> list[Any]:
            return cut_parts(as_parts(self.build()), frames, ndim, depth)

        if self._inherits("build", Chain):
            part.parts = nn.ModuleList(cut())
        else:
            part.build = cut  # type: ignore[method-assign]
            # A guess of its own was written for all the frames.
            part.guess = lambda b: None  # type: ignore[method-assign]
        if detector := self._detector_parts():
            part.detector = nn.ModuleList(cut_parts(detector, frames, space, depth))
        return part

    def explain(self) -> str:
        """What a solver does with this chain: its steps, which path runs them and why, and AᴴA.

        Example:
            >>> print(pr.Chain(16, pr.parts.Pad(34), pr.parts.Fourier()).explain())
            Field:    (16,) → pad or crop (34,) → FFT
            Path:     PyTorch [pad or crop, FFT]
                      No C kernel, because a side of (34,) has a prime factor above 13
            AᴴA:      diagonal in space, and exact
            Start:    chosen at each call, by probing whether the chain makes speckle
        """
        with torch.no_grad():
            return explanation(self)

    def _model(self) -> LinearMap:
        linear = super()._model()
        return for_real_signal(linear, self._like()) if self.real_signal else linear

    def _incoming(self) -> Incoming:
        return Incoming(tuple(self.signal_shape), len(self.signal_shape), self._zeros)

    def _zeros(self, shape: Sequence[int], *, real: bool = False) -> Tensor:
        like = self._like()
        return like.new_zeros(shape, dtype=(real_dtype if real else complex_dtype)(like.dtype))

    def _maps(self) -> list[Linear]:
        maps = linear_maps(as_parts(self.build()), self._incoming(), maps_of)
        return maps if self.linear else with_last_filter(maps)

    def _comes_apart(self) -> bool:
        """Whether its parts are the whole of its field: not if a subclass has added to that."""
        return self._inherits("field", Chain) and self._inherits("adjoint", Chain)

    def _gram_of(self, maps: Sequence[Linear], weight: Tensor | None) -> Gram:
        ones = self._like().real.new_ones(()) if weight is None else weight
        if self._sliced and (gram := sliced_gram(maps, ones)) is not None:
            return gram
        if not self.linear:
            return Operator.gram(self)
        derived = derive_gram(maps, ones, len(self.signal_shape))
        if derived is not None:
            return derived.gram
        return self._probed_gram(partial(apply_all, maps), partial(adjoint_of_all, maps), weight)

    def _weighted_gram(self, linear: LinearMap, weight: Tensor) -> Gram:
        if self._inherits("gram", Chain) and linear.maps:
            return self._gram_of(linear.maps, weight)
        return super()._weighted_gram(linear, weight)

    def _last_operator(self) -> Operator | None:
        """The operator with which the parts end, if they do. Its detector is part of ours."""
        parts = self._modules.get("parts")
        return last if parts and isinstance(last := self.parts[-1], Operator) else None

    def _detector_parts(self) -> list[Any]:
        detector = self._modules.get("detector")
        return [] if detector is None else as_parts([detector])

    def _own_detector(self) -> list[Linear]:
        inner, parts = self._last_operator(), self._detector_parts()
        maps = [] if inner is None else list(inner._detector_maps())
        if not parts:
            return maps
        shape = maps[-1].target if maps else tuple(self._intensity_shape())
        ndim = min(len(self.signal_shape) - self._sliced, len(shape))
        return maps + linear_maps(parts, Incoming(shape, ndim, partial(self._zeros, real=True)))

    def _detector_maps(self) -> Sequence[Linear]:
        return super()._detector_maps() if self._writes_detect() else self._own_detector()

    def _has_detector(self) -> bool:
        inner = self._last_operator()
        theirs = inner is not None and inner._has_detector()
        return theirs or "detector" in self._modules or self._writes_detect()

    def _writes_detect(self) -> bool:
        return not self._inherits("detect", Chain)


class Instrument(Chain):
    """A chain that knows its shapes, and holds its tensors under the names of its arguments."""

    structured = True

    def __init__(self, *shapes: Sequence[int], **options: Any) -> None:
        Operator.__init__(self, *shapes, **options)

    def is_real(self, like: Tensor) -> bool:
        return False

    def gram_of(self, parts: Sequence[Any]) -> Gram:
        """AᴴA, given the parts that `build` made."""
        return self._gram_of(linear_maps(parts, self._incoming(), maps_of), None)


def _one_or_several(parts: Sequence[nn.Module]) -> nn.Module:
    return parts[0] if len(parts) == 1 else nn.ModuleList(parts)
