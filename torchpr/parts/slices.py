"""A wave's way through a stack of slices, and the way back, as passes of the fused kernel.

One pass is w ← F⁻¹(H · F(t · w)), for the slice t and the propagator H behind it. The way back
takes the same passes in reverse: each gives the slope by its slice, and by the incoming wave.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchpr import kernels
from torchpr.functional import abs2
from torchpr.kernels import Optics
from torchpr.kernels.eager import is_bare, is_eager
from torchpr.parts.adjoints import Map
from torchpr.parts.maps import Linear, MatrixProduct, Opaque, Product, Reshape, Transform, expanded
from torchpr.parts.nonlinear import Nonlinear
from torchpr.tensors import blur

_KEPT = 2**25  # values of waves that are kept for the way back; more are found again, in groups
_DIMMEST = 0.03  # of the brightest light: scattering brings some to where the bare beam has none
_FAINTEST = 0.3  # the same among frequencies, between which a strong sample moves far more light


class Passes(NamedTuple):
    """The passes of some frames, for an x of (items, slices, rows, columns)."""

    first: Optics  # its masks are the waves that reach the first slice
    filters: Sequence[Tensor | None]  # behind each slice. With None, the pass ends in the spectrum
    frames: int

    def waves(self, x: Tensor) -> Iterator[Tensor]:
        """What reaches the first slice, and what leaves each pass."""
        wave, frames = self.first.masks, (self.frames, *self.first.shape)
        yield wave
        for t, filter in zip(x.unbind(1), self.filters, strict=False):
            wave = kernels.field(self.first._replace(masks=wave, filter=filter), t, frames)
            yield wave

    def field(self, x: Tensor) -> Tensor:
        """The last of `waves`, without keeping the others."""
        return deque(self.waves(x), maxlen=1)[0]

    def back(
        self, x: Tensor, waves: Sequence[Tensor], u: Any, *, to_light: bool = False
    ) -> tuple[list[Tensor], Tensor | None]:
        """The slopes of Re⟨u, field⟩ by each slice, and `to_light` also by the first waves."""
        slices, slopes = x.unbind(1), []
        for s in reversed(range(len(self.filters))):
            optics = self.first._replace(masks=waves[s], filter=self.filters[s])
            found = kernels.pullback(optics, slices[s], u, ["x"] + ["masks"] * (s > 0 or to_light))
            slopes.append(found["x"])
            u = found.get("masks")
        return slopes[::-1], u

    def arriving(self, x: Tensor) -> Iterator[Tensor]:
        """`waves` without the last pass."""
        return self._replace(filters=self.filters[:-1]).waves(x)

    def groups(self, items: int) -> list[tuple[slice, "Passes"]]:
        """The frames in groups whose waves are few enough to keep."""
        each = items * len(self.filters) * self.first.masks.shape[2:].numel()
        size = max(_KEPT // each, 1)
        if size >= self.frames:
            return [(slice(None), self)]
        cuts = [slice(k, min(k + size, self.frames)) for k in range(0, self.frames, size)]
        return [(cut, self._of(cut)) for cut in cuts]

    def _of(self, frames: slice) -> "Passes":
        def cut(t: Any) -> Any:
            return t if t is None or len(t) == 1 else t[frames]

        masks, rows, columns = self.first.masks[0], self.first.rows, self.first.columns
        first = self.first._replace(masks=cut(masks)[None], rows=cut(rows), columns=cut(columns))
        return Passes(first, [cut(t) for t in self.filters], frames.stop - frames.start)


@dataclass(frozen=True)
class Slices(Nonlinear):
    """From (slices, rows, columns) to the spectrum of the exit wave, or to that wave filtered."""

    passes: Passes
    regularization: float = 0.0  # along depth; see `torchpr.problem.depth`
    plane: bool = False  # every frame is lit by a plane wave
    crosses_depth: ClassVar = True

    def apply(self, x: Tensor) -> Tensor:
        stack, passes = self._as_items(x)
        return self._as_field(_in_groups(passes, stack), x)

    def linearize(self, x: Tensor) -> tuple[Tensor, Map]:
        stack, passes = self._as_items(x)
        groups = passes.groups(len(stack))
        kept = list(passes.waves(stack)) if len(groups) == 1 else []

        def back(u: Tensor) -> Tensor:
            u = u.reshape(len(stack), -1, passes.frames, *u.shape[-2:]).transpose(1, 2)
            total: Any = 0
            for frames, group in groups:
                waves = kept or list(group.arriving(stack))
                total = total + torch.stack(group.back(stack, waves, u[:, frames])[0], 1)
            return total.reshape(x.shape)

        return self._as_field(kept[-1] if kept else _in_groups(passes, stack), x), back

    def light(self) -> Tensor:
        """(rows, columns): a bound on JᴴJ at an empty sample, which is the light of all slices."""
        total: Any = 0
        empty = self.passes.first.masks.new_ones(1, *self.source)
        for _, group in self.passes.groups(1):
            power: Any = sum(abs2(wave).sum(2, keepdim=True) for wave in group.arriving(empty))
            power = power.expand(-1, group.frames, -1, -1, -1)
            total = total + _added_into(self.source[1:], group.first, power)
        last = self.passes.filters[-1]
        total = total.clamp(min=_DIMMEST * total.max())
        return total if last is None else total * abs2(last).max()

    def spectrum(self) -> Tensor | None:
        """The same for each frequency, if plane waves light the slices and a pupil follows."""
        if not self.plane or (pupils := self.passes.filters[-1]) is None:
            return None
        power = abs2(self.passes.first.masks[0, :, :, :1, :1]).sum(1) * abs2(pupils)
        total = self.source[0] * power.expand(self.passes.frames, -1, -1).sum(0)
        return total.clamp(min=_FAINTEST * total.max())

    def _as_items(self, x: Tensor) -> tuple[Tensor, Passes]:
        """x with one axis of items, and the passes in its precision."""
        first, filters, frames = self.passes
        dtype = torch.promote_types(x.dtype, first.masks.dtype)
        first = first._replace(masks=first.masks.to(dtype))
        filters = [t if t is None else t.to(dtype) for t in filters]
        return x.reshape(-1, *self.source).to(dtype), Passes(first, filters, frames)

    def _as_field(self, u: Tensor, x: Tensor) -> Tensor:
        return u.transpose(1, 2).reshape(*x.shape[:-3], *self.target)


@dataclass(frozen=True)
class OnlySlice(Reshape):
    """A stack of one slice, as a picture. All that follows it is linear."""

    crosses_depth: ClassVar = True


def leading_slices(maps: Sequence[Linear]) -> Slices | None:
    """The first map, if it is a stack of slices and only plain optics follow."""
    plain = not any(isinstance(each, Nonlinear | Opaque | MatrixProduct) for each in maps[1:])
    return maps[0] if maps and plain and isinstance(maps[0], Slices) else None


def with_last_filter(maps: Sequence[Linear]) -> list[Linear]:
    """The same maps, with a filter that follows the slices taken into their last pass."""
    if len(maps) < 3 or not isinstance(slices := maps[0], Slices):
        return list(maps)
    gain, back, passes = maps[1], maps[2], slices.passes
    inverts = isinstance(back, Transform) and back.undoes(Transform((), (), 2))
    if not (inverts and isinstance(gain, Product) and passes.filters[-1] is None):
        return list(maps)
    if gain.source != gain.target or gain.factor.shape[:-3].numel() > 1:
        return list(maps)  # it makes frames, or differs between modes
    factor = expanded(gain.factor, gain.target[-2:]).reshape(-1, *gain.target[-2:])
    filters = [*passes.filters[:-1], factor.to(passes.first.masks.dtype)]
    return [replace(slices, passes=passes._replace(filters=filters)), *maps[3:]]


def transmission(x: Tensor) -> Tensor:
    """JᴴJ at the slices x over that at an empty sample, for each pixel: (…, 1, rows, columns).

    The frames change with one slice in proportion to the light that all the others pass. Light
    also arrives sideways, so a dark place is taken to pass no less than the mean.
    """
    logs = (blur(abs2(x)) + torch.finfo(x.dtype).tiny).log()
    passed = (logs.sum(-3, keepdim=True) - logs).exp().mean(-3, keepdim=True)
    return passed.maximum(passed.mean((-2, -1), keepdim=True))


def _added_into(shape: Sequence[int], optics: Optics, power: Tensor) -> Tensor:
    """The sum of each frame's `power`, laid into its window."""
    if optics.rows is None or optics.columns is None:
        return power.sum((0, 1, 2))
    index = optics.rows[:, :, None] * shape[1] + optics.columns[:, None, :]
    total = power.new_zeros(shape[0] * shape[1])
    return total.index_add(0, index.flatten(), power.flatten()).view(*shape)


def _in_groups(passes: Passes, x: Tensor) -> Tensor:
    """The field. With several groups, a graph keeps no waves, and finds each group's again."""
    groups = [group for _, group in passes.groups(len(x))]
    if len(groups) == 1:
        return passes.field(x)
    if is_eager() and not is_bare(x, passes.first.masks, *passes.filters):
        return torch.cat([checkpoint(each.field, x, use_reentrant=False) for each in groups], 1)
    return torch.cat([each.field(x) for each in groups], 1)
