"""One batch of phase retrieval problems, in the form that every method works on."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpr.functional import abs2, sgn, sqrt
from torchpr.operators.base import Block, Operator
from torchpr.operators.gram import Map, Metric
from torchpr.problem import pieces
from torchpr.tensors import complex_dtype, inner

Pointwise = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Problem:
    """Find x with |Ax|² = b, for items along one flat batch axis.

    Each item is scaled so that its b has mean 1, which frees the methods from units. A number
    for each item has shape (items, 1, …, 1), so that it broadcasts against x.
    """

    op: Operator
    b: Tensor  # 0 outside `valid`
    valid: Tensor | None  # ones and zeros, in the shape of b
    count: Tensor  # valid measurements of each item
    scale: Tensor  # the user's x over ours; 0 for a dark frame
    metric: Metric
    gauge: Tensor  # the weights of the phase rule
    real: bool
    robust: bool  # b may hold outliers, so its statistics are medians
    regularized: bool  # a prior has a say in x
    guess: Tensor | None  # the start that a structured operator suggests
    blocks: list[Block]  # the operator in cache-sized parts, if that pays
    batch_shape: torch.Size  # the user's batch axes
    ids: Tensor | None = None  # where our items are in the user's batch, if some are left out

    @property
    def ndim(self) -> int:
        return len(self.op.signal_shape)

    @property
    def dtype(self) -> torch.dtype:
        """The type of x."""
        return self.b.dtype if self.real else complex_dtype(self.b.dtype)

    @property
    def unknowns(self) -> int:
        """Real numbers in one signal."""
        return self.op.signal_shape.numel() * (1 if self.real else 2)

    @property
    def in_pieces(self) -> bool:
        """Whether large passes go piece by piece, in place. A graph would keep every piece."""
        return bool(self.blocks) and not torch.is_grad_enabled()

    def field(self, x: Tensor) -> Tensor:
        """Ax."""
        return self._per_operator(self.op.field, x.to(complex_dtype(x.dtype)))

    def adjoint(self, u: Tensor) -> Tensor:
        """Aᴴu, or its real part for a real signal."""
        z = self._per_operator(self.op.adjoint, u)
        return z.real if self.real else z

    def precondition(self, z: Tensor) -> Tensor:
        """(AᴴA)⁻¹z."""
        return self._per_operator(self.metric.solve, z)

    def energy(self, x: Tensor) -> Tensor:
        """‖Ax‖², found without applying A."""
        return self._per_operator(self.metric.energy, x)

    def gain(self) -> Tensor:
        """trace(AᴴA)/d."""
        return self._per_operator(lambda ones: ones * self.metric.mean, torch.ones_like(self.scale))

    def back_project(self, x: Tensor, factor: Pointwise) -> Tensor:
        """Aᴴ(factor(u, b)·u) over the valid pixels, for u = Ax and a real, pointwise factor."""
        if not self.in_pieces:
            u = self.field(x)
            return self.adjoint(self.masked(factor(u, self.b)) * u)
        z = torch.zeros_like(x, dtype=complex_dtype(x.dtype), memory_format=torch.contiguous_format)
        for items, block, u in self._fields(x):
            for strip, values in self._strips(factor, u, items, block):
                strip *= values
            block.accumulate(z[items], u)
        return z.real if self.real else z

    def masked(self, u: Tensor) -> Tensor:
        """u, with 0 outside the valid pixels."""
        return u if self.valid is None else u * self.valid

    def project(self, u: Tensor) -> Tensor:
        """The field nearest to u that has the measured magnitudes."""
        fitted = sqrt(self.b) * sgn(u)
        return fitted if self.valid is None else torch.where(self.valid > 0, fitted, u)

    def mean(self, t: Tensor) -> Tensor:
        """The mean over each item's valid pixels of a tensor in the shape of b."""
        return self.masked(t).flatten(1).sum(1).view_as(self.count) / self.count

    def dot(self, x: Tensor, y: Tensor) -> Tensor:
        """Re⟨x, y⟩ for each item."""
        return inner(x, y, self.ndim)

    def distance(self, x: Tensor, y: Tensor) -> Tensor:
        """‖x − y‖/‖x‖ for each item, with y turned to the phase of x."""
        size, difference = self.dot(x, x), x - self.turn(y, x)
        return (self.dot(difference, difference) / torch.where(size > 0, size, 1)).sqrt()

    def turn(self, y: Tensor, x: Tensor) -> Tensor:
        """y, turned by the global phase that brings it nearest to x."""
        return y * _phase((y.conj() * x).sum(tuple(range(1, x.ndim)), keepdim=True))

    @torch.no_grad()
    def residual(self, x: Tensor) -> Tensor:
        """‖|Ax| − √b‖/‖√b‖ over the valid pixels; from the median misfit if `robust`."""
        if self.robust:  # 0.455 is the median of a squared standard normal
            misfit = _misfit(self.field(x), self.b)
            return (median(misfit, self.valid).view_as(self.count) / 0.455).sqrt()
        if not self.in_pieces:
            return self.mean(_misfit(self.field(x), self.b)).sqrt()
        total = torch.zeros_like(self.count)
        for items, block, u in self._fields(x):
            for _, misfit in self._strips(_misfit, u, items, block):
                total.view(-1)[items] += misfit.flatten(1).sum(1)
        return (total / self.count).sqrt()

    def fix_phase(self, x: Tensor) -> Tensor:
        """Turn each item so that its sum, weighted by `gauge`, is real and positive."""
        return x * _phase((self.gauge * x).sum(tuple(range(1, x.ndim)), keepdim=True).conj())

    def export(self, x: Tensor) -> Tensor:
        """x in the user's units and batch shape, with its phase fixed."""
        return (self.fix_phase(x) * self.scale).reshape(self.batch_shape + x.shape[1:])

    def in_user_terms(self, function: Map, x: Tensor) -> Tensor:
        """Apply a function that expects x in the user's units and batch shape."""
        return self._in_batch(function, x * self.scale) / torch.where(self.scale > 0, self.scale, 1)

    def take(self, keep: Tensor) -> "Problem":
        """The problem for the items at positions `keep`."""
        return replace(
            self,
            b=self.b[keep],
            valid=None if self.valid is None else self.valid[keep],
            count=self.count[keep],
            scale=self.scale[keep],
            guess=None if self.guess is None else self.guess[keep],
            ids=keep if self.ids is None else self.ids[keep],
        )

    def _fields(self, x: Tensor) -> Iterator[tuple[slice, Block, Tensor]]:
        """Ax, for a group of items and a block of frames at a time."""
        x = x.to(complex_dtype(x.dtype))
        for items in pieces.groups(self.b):
            for block in self.blocks:
                yield items, block, block.field(x[items]).contiguous()

    def _strips(
        self, pointwise: Pointwise, u: Tensor, items: slice, block: Block
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Views of a piece of the field, each with pointwise(u, b) over its valid pixels."""
        data = [t[items, block.frames] for t in (self.b, self.valid) if t is not None]
        for strip, b, *valid in pieces.strips(u, *data):
            yield strip, pointwise(strip, b) * valid[0] if valid else pointwise(strip, b)

    def _per_operator(self, function: Map, t: Tensor) -> Tensor:
        return self._in_batch(function, t) if self.op.batch_shape else function(t)

    def _in_batch(self, function: Map, t: Tensor) -> Tensor:
        """Apply a function to the user's whole batch, with zeros for the items left out."""
        items = math.prod(self.batch_shape)
        if self.ids is not None:
            t = t.new_zeros(items, *t.shape[1:]).index_copy(0, self.ids, t)
        t = function(t.reshape(self.batch_shape + t.shape[1:]))
        t = t.reshape(items, *t.shape[len(self.batch_shape) :])
        return t if self.ids is None else t[self.ids]


def level(t: Tensor, valid: Tensor | None, count: Tensor, robust: bool) -> Tensor:
    """Each item's mean intensity. With `robust` it is that of speckle with the same median."""
    mean = (t if valid is None else t * valid).flatten(1).sum(1) / count.flatten()
    if not robust:
        return mean
    typical = median(t, valid) / math.log(2)
    return torch.where(typical > 0, typical, mean)  # most of the frame may be dark


def median(t: Tensor, valid: Tensor | None) -> Tensor:
    """The median over each item's valid pixels, and 0 if it has none."""
    t = t if valid is None else torch.where(valid > 0, t, torch.nan)
    return t.flatten(1).nanmedian(1).values.nan_to_num(0, torch.inf)


def _phase(z: Tensor) -> Tensor:
    """z/|z| for a z of any size."""
    size = z.detach().abs()
    return sgn(z / torch.where(size > torch.finfo(size.dtype).tiny, size, torch.inf))


def _misfit(u: Tensor, b: Tensor) -> Tensor:
    return (abs2(u).sqrt() - b.clamp_min(0).sqrt()).square()
