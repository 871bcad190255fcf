"""Compiling a chain's maps to passes of the fused kernel. One pass is

    [Cutout]  [Product]  [Padding]  transform  [Padding that crops]

where brackets mark what is optional. The transform is a Fourier transform over one to three axes,
its inverse, or the two with a Product between them. A chain is read from its end, pass by pass, and
a map that belongs to no pass runs on PyTorch. If the chain ends in a pass, that one also compares
the field with b.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr import kernels
from torchpr.kernels import Optics, native
from torchpr.kernels.eager import is_eager
from torchpr.kernels.optics import picture
from torchpr.parts.frames import FrameTransform, Overlapping, is_real_spectrogram
from torchpr.parts.maps import (
    Binning,
    Cutout,
    Linear,
    Padding,
    Product,
    Reshape,
    Shape,
    Transform,
    filtering,
)
from torchpr.parts.optics import phasor
from torchpr.tensors import is_apple, joint_shape

_SHORTEST_ROW = 8  # of a folded 1-D signal: padding that needs shorter ones is left to PyTorch


class KernelForm(NamedTuple):
    """An operator as some maps that give one image, and then the kernel's optics."""

    before: Sequence[Linear]
    optics: Optics  # with the operator's batch axes, flattened, as the items of its masks
    image: tuple[int, ...]  # the shape of what they see
    frames: tuple[int, ...]  # their number, height and width
    share: Tensor | None = None  # by which a solver's gradient counts each pixel, if not by 1

    @property
    def bins(self) -> bool:
        """Whether the pass includes the detector. `frames` is then the shape of b."""
        return self.optics.binning != (1, 1)


@dataclass(frozen=True)
class Pass(Linear):
    """Several maps as one pass of the C kernel, from an image to a field."""

    maps: Sequence[Linear]  # that it stands for
    optics: Optics
    frames: Shape
    batch: Shape

    def apply(self, x: Tensor) -> Tensor:
        x, optics, leading = self._flattened(x, self.source)
        u = kernels.field(optics, x, self.frames)
        return u.transpose(1, 2).reshape(*leading, *self.target)

    def adjoint(self, u: Tensor) -> Tensor:
        u, optics, leading = self._flattened(u, self.target)
        u = u.reshape(len(u), optics.masks.shape[2], *self.frames).transpose(1, 2)
        return kernels.adjoint(optics, u, self.source).reshape(*leading, *self.source)

    def _flattened(self, t: Tensor, shape: Shape) -> tuple[Tensor, Optics, Shape]:
        """t with one batch axis, the optics of its items, and the axes that it stands for."""
        leading, optics = t.shape[: t.ndim - len(shape)], self.optics
        if self.batch:
            leading, each = joint_shape(leading, self.batch), optics.masks.shape[1:]
            masks = optics.masks.unflatten(0, self.batch).expand(*leading, *each)
            optics = optics._replace(masks=masks.reshape(-1, *each))
        return t.expand(*leading, *shape).reshape(-1, *shape), optics, leading


def compiled(
    maps: Sequence[Linear], batch: Shape, modes: int, like: Tensor
) -> tuple[list[Linear], KernelForm | str]:
    """The same map with as much as possible in passes, and `last_pass` with the same before it."""
    maps = _without_centring(maps)
    form = last_pass(maps, batch, modes, like)
    if not (maps and like.is_cpu and like.real.dtype == torch.float32 and is_eager()):
        return maps, form
    if isinstance(form, str) or form.optics.hop:  # whose pass cannot apply A or Aᴴ alone
        return [*compiled(maps[:-1], batch, 0, like)[0], maps[-1]], form
    own = maps[sum(map(operator.is_, maps, form.before)) :]
    form = form._replace(before=compiled(form.before, batch, 0, like)[0])
    if not native.serves(form.optics, form.frames):
        return [*compiled(maps[: -len(own)], batch, 0, like)[0], *own], form
    last = Pass(form.image, maps[-1].target, own, form.optics, form.frames, batch)
    return [*form.before, last], form


def last_pass(maps: Sequence[Linear], batch: Shape, modes: int, like: Tensor) -> KernelForm | str:
    """The pass in which these maps end, or why there is none. `modes` is 1 for an axis of them."""
    rest = list(maps)

    def take(kind: type) -> Any:
        return rest.pop() if rest and isinstance(rest[-1], kind) else None

    if rest and isinstance(rest[-1], FrameTransform):
        return _spectrogram(rest, modes)
    if is_apple(like.device):
        return "MPS cannot gather complex windows"
    crop, last = take(Padding), take(Transform)
    if last is None:
        return "the chain does not end in a Fourier transform or a filter, or in a Crop of one"
    ndim, field = last.ndim, (crop or last).target
    shape, frame, leading = last.source[-ndim:], field[-ndim:], field[:-ndim]
    if ndim > 3 or len(leading) < modes:
        return f"its last transform is {ndim}-D, and the kernel's have up to three axes of space"
    if last.inverse and last.centered:
        return "its last transform takes a centred spectrum; use Windows(spectrum=True) instead"
    if crop and (len(crop.before) > ndim or not _fits(frame, shape)):
        return "it ends in a Pad, or in a Crop of the frames' axis"
    offset = [
        -(n // 2 * last.centered) - before
        for n, before in zip(shape, _fronts(crop, ndim), strict=True)
    ]

    filter = _filter(rest, last, modes) if _folds(frame, shape) else None
    first = last if filter is None else rest[-2]
    if filter is not None:
        del rest[-2:]
    pad = take(Padding) if rest and _is_taken(rest[-1], frame, shape, filter is not None) else None
    if filter is not None:  # a filter commutes with a shift, and can make one
        offset = [n - before for n, before in zip(offset, _fronts(pad, ndim), strict=True)]
        filter, offset = _shifting(filter, offset).reshape(len(filter), *picture(shape)), []
    window = (pad or first).source[-ndim:]
    mask = take(Product) if rest and rest[-1].source[-ndim:] == window else None
    factor = like.real.new_ones(()) if mask is None else mask.factor

    optics = Optics(
        _masks(factor, batch, leading, window, modes),
        shape,
        filter=filter,
        inverse=last.inverse and filter is None,
        offset=tuple(offset) if any(offset) else (),
        planes=(math.prod(window[:-2]), math.prod(frame[:-2])),
    )
    frames = (math.prod(leading[modes:]), *picture(frame))
    if ndim == 2 and _is_plain_cutout(rest, leading[modes:]):
        cutout = take(Cutout)
        optics = optics._replace(rows=cutout.indices[0], columns=cutout.indices[1])
        return KernelForm(rest, optics, cutout.source, frames)
    stacked, image, layout = _stacking((mask or pad or first).source, leading, window, modes, like)
    return KernelForm(rest + layout, optics._replace(stacked=stacked), image, frames)


def with_detector(form: KernelForm, detector: Sequence[Linear]) -> KernelForm:
    """The last pass with the detector in it, if that is a binning that the C kernel can do."""
    if len(detector) != 1 or not isinstance(each := detector[0], Binning) or not is_eager():
        return form
    if form.optics.hop or len(each.block) > 2 or each.source[-2:] != form.frames[1:]:
        return form
    height, width = (1, *each.block)[-2:]
    optics = form.optics._replace(binning=(height, width))
    frames = (form.frames[0], *each.target[-2:])
    return form._replace(optics=optics, frames=frames) if native.serves(optics, frames) else form


def _spectrogram(maps: Sequence[Linear], modes: int) -> KernelForm | str:
    """The pass of frames, a window and their one-sided spectra."""
    if modes or not is_real_spectrogram(maps):
        return "its spectra are not the one-sided ones of a real signal"
    if len(maps) < 3 or not (isinstance(maps[-3], Overlapping) and isinstance(maps[-2], Product)):
        return "its frames are not followed by one window and then by their spectra"
    frames, window, spectra = maps[-3], maps[-2], maps[-1]
    if len(frames.source) > 1 or window.factor.shape != spectra.source[-1:]:
        return "it has several signals, or several windows"
    optics = Optics(window.factor.view(1, 1, 1, 1, -1), spectra.source[-1:], hop=frames.hop)
    image = (1, *frames.source)
    return KernelForm(
        [*maps[:-3], Reshape(frames.source, image)], optics, image, (1, *spectra.target)
    )


def _without_centring(maps: Sequence[Linear]) -> list[Linear]:
    """The same map, with every filter's gain in the FFT's own order."""
    maps = list(maps)
    for k, (there, gain, back) in enumerate(zip(maps, maps[1:], maps[2:], strict=False)):
        if not (isinstance(gain, Product) and isinstance(back, Transform)):
            continue
        if back.inverse and back.centered and back.undoes(there):
            axes = tuple(range(-min(back.ndim, gain.factor.ndim), 0))
            factor = torch.fft.ifftshift(gain.factor, axes) if axes else gain.factor
            maps[k : k + 3] = filtering(gain.source, gain.target, factor, back.ndim)
    return maps


def _filter(rest: Sequence[Linear], last: Transform, modes: int) -> Tensor | None:
    """The gain of a last F⁻¹·gain·F, as (frames or 1, *shape).

    A gain that makes new frames is better taken as the mask: they then share the first transform.
    """
    if len(rest) < 2 or not (last.inverse and last.undoes(rest[-2])):
        return None
    gain = rest[-1]
    if not isinstance(gain, Product) or math.prod(gain.source) != math.prod(gain.target):
        return None
    frames, factor, shape = gain.target[modes:], _complex(gain.factor), last.source[-last.ndim :]
    if factor.ndim > len(frames):  # it differs between modes, or between items
        return None
    own = factor.shape[: -last.ndim]
    return factor.expand(frames if own.numel() > 1 else (*own, *shape)).reshape(-1, *shape)


def _shifting(filter: Tensor, offset: Sequence[int]) -> Tensor:
    """The filter that also brings entry i + offset of its result to pixel i."""
    for axis in range(-len(offset), 0):
        if offset[axis]:
            size = filter.shape[axis]
            turns = torch.arange(size, device=filter.device) * offset[axis] % size
            ramp = phasor(turns.to(filter.real.dtype) / size)
            filter = filter * ramp.view(size, *[1] * (-axis - 1))
    return filter


def _is_taken(pad: Linear, frame: Shape, shape: Shape, filtered: bool) -> bool:
    """Whether this is a padding that the pass can do: at the end, or anywhere before a filter."""
    if not isinstance(pad, Padding) or len(pad.before) > len(shape):
        return False
    window, fronts = pad.source[-len(shape) :], _fronts(pad, len(shape))
    ends = [n + front for n, front in zip(window, fronts, strict=True)]
    placed = min(fronts) >= 0 and (filtered or not any(fronts)) and _fits(ends, shape)
    return placed and _folds(window, shape, frame if filtered else shape)


def _stacking(
    source: Shape, leading: Shape, window: Shape, modes: int, like: Tensor
) -> tuple[tuple[int, int], Shape, list[Linear]]:
    """For modes and frames that arrive apart: their numbers, the tall image, and the maps to it."""
    given = (*[1] * (len(leading) + len(window) - len(source)), *source[: -len(window)])
    apart = leading[modes:] if math.prod(given[modes:]) > 1 else given[modes:]
    maps: list[Linear] = []
    if apart != given[modes:]:  # they differ along only some of the frames' axes
        full = (*given[:modes], *apart, *window)
        maps.append(Product(source, full, like.real.new_ones(*apart, *[1] * len(window))))
        source = full
    stacked, (rows, columns) = (math.prod(given[:modes]), math.prod(apart)), picture(window)
    image = (math.prod(stacked) * rows, columns)
    return stacked, image, maps + [Reshape(source, image)] * (source != image)


def _is_plain_cutout(rest: Sequence[Linear], frames: Shape) -> bool:
    """Whether the last map cuts exactly these frames out of one image, the same for all items."""
    if not rest or not isinstance(cutout := rest[-1], Cutout):
        return False
    shared = all(index.ndim == 2 for index in cutout.indices)
    return (
        shared and len(cutout.source) == len(cutout.indices) == 2 and cutout.target[:-2] == frames
    )


def _masks(factor: Tensor, batch: Shape, leading: Shape, window: Shape, modes: int) -> Tensor:
    """A factor that broadcasts against the field, as (items or 1, frames or 1, modes, h, w)."""
    own = factor.shape[: -len(window)][-len(leading) + modes :] if leading[modes:] else ()
    frames = leading[modes:] if math.prod(own) > 1 else (1,) * len(leading[modes:])
    factor = _complex(factor)
    factor = factor.expand(*factor.shape[: -len(window)], *window).contiguous()
    masks = factor.expand((*batch, *leading[:modes], *frames, *window))
    shape = (-1, math.prod(leading[:modes]), math.prod(frames), *picture(window))
    return masks.reshape(shape).transpose(1, 2)


def _fronts(padding: Padding | None, ndim: int) -> Shape:
    """The zeros that a padding puts in front of each of the last axes."""
    return ((0,) * ndim + (padding.before if padding else ()))[-ndim:]


def _fits(inner: Sequence[int], outer: Sequence[int]) -> bool:
    return all(m <= n for m, n in zip(inner, outer, strict=True))


def _folds(*shapes: Shape) -> bool:
    """False for 1-D signals whose lengths do not all fold into rows of a useful width."""
    lengths = [shape[-1] for shape in shapes]
    return len(shapes[0]) > 1 or math.gcd(*lengths) >= min(_SHORTEST_ROW, max(lengths))


def _complex(t: Tensor) -> Tensor:
    return t if t.is_complex() else torch.complex(t, torch.zeros_like(t))
