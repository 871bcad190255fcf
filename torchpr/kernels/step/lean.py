"""The step on a device in eager mode, where each operation is a launch and a trip through memory.

These are the formulas of plain.py, arranged so that there are few of both. They work in place, and
whatever does not depend on x is in `Tables`, which are made once for all steps. The weighting is
divided by its `predicted` share p, which leaves (a − b)/(a + q·b + floor).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpr.kernels.step.plain import parts, whole
from torchpr.kernels.step.record import NO_ENERGY, Step
from torchpr.kernels.way import Way
from torchpr.tensors import full_precision


class Tables(NamedTuple):
    """What a step would otherwise work out for itself. The first three differ from step to step."""

    floor: Tensor  # over p
    shares: Tensor  # −length/p, for each of the fields that add up to the slope
    keep: Tensor  # 1 − pull
    negated: Tensor  # −b
    one: Tensor
    exponents: Tensor  # that give c and 1/c²
    least: Tensor  # NO_ENERGY
    weights: Tensor  # the diagonal, for each real number of a signal
    conjugates: Tensor  # of the masks
    returning: Tensor | None  # those times the reciprocal, if every mask covers all of x


def serves(step: Step) -> bool:
    """Whether these formulas take a step."""
    w: Any = step.job.weighting
    if any(isinstance(value, Tensor) for value in (step.power, w.predicted, w.measured)):
        return False
    is_plain = step.job.background is None and step.job.optics.binning == (1, 1)
    return is_plain and w.predicted > 0 and not w.roots


@torch.no_grad()
def tables(step: Step) -> list[Tables]:
    """Those of all steps, given as one whose length, pull and floor have a leading axis of them."""
    optics, new = step.job.optics, step.length.new_full
    w: Any = step.job.weighting
    steps, items = step.length.shape[:2]
    floors = new((steps, items, 1, 1, 1), 0.0).add_(w.floor, alpha=1 / w.predicted)
    conjugates = optics.masks.conj_physical()
    covering = optics.rows is None and optics.stacked == (1, 1)
    fields = step.job.b.shape[1] * optics.masks.shape[2] if covering else 1
    shares = step.length.expand(-1, -1, -1, fields) / -w.predicted
    common = (
        -step.job.b,
        new((), 1.0),
        torch.cat([new((1, 1, 1, 1), value * float(step.power)) for value in (1, -2)]),
        new((), NO_ENERGY),
        step.diagonal[..., None].expand(parts(step.x).shape[1:]).flatten(),
        conjugates,
        conjugates * step.reciprocal if covering else None,
    )
    return [Tables._make(own + common) for own in zip(floors, shares, 1 - step.pull, strict=True)]


@full_precision
def forward(step: Step) -> dict[str, Tensor]:
    """`plain.forward`."""
    job, table, y = step.job, step.tables, parts(step.job.x)
    w: Any = job.weighting
    energy = torch.addmv(table.least, y.square().flatten(1), table.weights).view(-1, 1, 1)
    c, shrink = (step.energy / energy) ** table.exponents
    y = y * c[..., None]
    x = (parts(step.x) / c[..., None]).lerp_(y, step.pull[..., None]).contiguous()

    way = Way(job.optics, job.x.shape)
    v = way.there(whole(y), job.b.shape[1:]).contiguous()
    modes = v.shape[2]
    size = torch.linalg.vector_norm(v, dim=2) if modes > 1 else v.real.hypot(v.imag).squeeze(2)
    misfit, q = torch.addcmul(table.negated, size, size), w.measured / w.predicted
    if q and not w.is_clamped and job.valid is None:  # 1/weight takes one trip less
        rest = torch.add(table.floor, job.b, alpha=1 + q)
        parts(v).div_(_on_field(torch.addcdiv(table.one, rest, misfit)))
    else:
        bottom = torch.add(table.floor, job.b, alpha=q).addcmul_(size, size)
        parts(v).mul_(_on_field(_limited(misfit.div_(bottom), step)))
    u = way.to_masks(v)

    if table.returning is None:
        slope = parts(way.paste(u.mul_(table.conjugates)), like=x).mul_(step.reciprocal[..., None])
        x.addcmul_(table.shares[..., None], slope)
    else:  # one product sums over the frames, scales the sum, and adds it to x
        slopes = parts(u.mul_(table.returning), like=x).reshape(len(x), -1, x[0].numel())
        x.view(len(x), 1, -1).baddbmm_(table.shares, slopes)
    return {"new_x": whole(x), "new_y": whole(y), "new_energy": step.energy * shrink}


def backward(step: Step) -> dict[str, Tensor]:
    """`plain.backward`, but for the gradient of a filter."""
    table, want, power = step.tables, step.job.want, float(step.power)
    x, y, by_x = parts(step.x), parts(step.job.x), parts(step.by_new_x)
    diagonal, reciprocal, keep = step.diagonal[..., None], step.reciprocal[..., None], table.keep
    square = step.energy / step.new_energy
    c = square.sqrt()[..., None]

    signals = y.new_empty(2, *y.shape)  # the tangent and y go to the detector together
    torch.mul(by_x, reciprocal, out=signals[0]).mul_(table.shares[..., :1, None])
    signals[1] = y
    found = _sweep_back(step, whole(signals))

    by_y = parts(found["y"], like=y).add_(parts(step.by_new_y)).addcmul_(step.pull[..., None], by_x)
    to_x = by_x * (keep[..., None] / c)
    terms = y.new_empty(1 if step.new_x is None else 3, *y.shape)  # of the sums over the pixels
    torch.mul(by_y, y, out=terms[0]).addcmul_(to_x, x, value=-1)
    if step.new_x is not None:
        torch.addcdiv(y, x, c, value=-1, out=terms[1])
        torch.sub(parts(step.new_x), y, out=terms[2]).addcmul_(keep[..., None], terms[1])
        terms[1:].mul_(by_x)
    by_log_c, *others = terms.sum((2, 3, 4))[..., None, None]
    rate = torch.addcdiv(step.by_new_energy, by_log_c, step.new_energy, value=-0.5)
    shrink = rate[..., None] * y
    found["x"] = whole(to_x)
    found["y"] = whole(by_y.addcmul_(diagonal, shrink, value=4 * power).mul_(c))
    found["energy"] = step.by_new_energy.add(rate, alpha=-2 * power).div_(square)
    if others:
        found["pull"], found["length"] = others[0], others[1] / step.length
    if "diagonal" in want:
        each = terms[2].mul_(reciprocal).addcmul_(shrink, y, value=-2 * power)
        found["diagonal"] = each.sum((0, 3)).neg_()
    return found


def _sweep_back(step: Step, signals: Tensor) -> dict[str, Tensor]:
    """The sweep's gradients, given its tangent and its y as the two halves of `signals`."""
    job, table, found = step.job, step.tables, {}
    w: Any = job.weighting
    items, signals = len(job.x), signals.flatten(0, 1)
    way = Way(job.optics, signals.shape)
    fields = way.there(signals, job.b.shape[1:]).contiguous()
    both = parts(fields).unflatten(0, (2, items))
    q, v = both
    dots = (both[..., 0] * v[..., 0]).addcmul_(both[..., 1], v[..., 1])
    dots = dots.sum(3) if dots.shape[3] > 1 else dots.squeeze(3)  # Re⟨q, v⟩ and a
    bottom = torch.add(table.floor, job.b, alpha=w.measured / w.predicted).add_(dots[1])
    dots[1].sub_(job.b)
    by_top, weight = dots.div_(bottom)
    if w.is_clamped:
        by_top.mul_((weight >= w.low * w.predicted) & (weight <= w.high * w.predicted))
    if job.valid is not None:
        by_top.mul_(job.valid)
    against = weight * by_top  # minus the gradient of the denominator
    if "floor" in job.want:
        floor = against.sum((1, 2, 3)).div_(-w.predicted)
        found["floor"] = (floor if w.floor.numel() == items else floor.sum()).view(w.floor.shape)
    if "b" in job.want:
        found["b"] = by_top.add(against, alpha=w.measured / w.predicted).neg_()
    weight, by_a = _on_field(_limited(weight, step)), _on_field(by_top.sub_(against))
    q.mul_(weight).addcmul_(by_a, v, value=2)

    if "masks" in job.want:  # of which the way there and the way back are each a linear function
        v.mul_(weight)
        back, forth = way.to_masks(fields).unflatten(0, (2, items))
        parts(way.windows)[..., 1:].neg_()  # their conjugates
        of_tangent, of_y = way.windows.unflatten(0, (2, items))
        each = forth.mul_(of_tangent).addcmul_(back, of_y)
        found["masks"] = each.sum_to_size(job.optics.masks.shape)
    else:
        back = way.to_masks(fields[:items])
    found["y"] = Way(job.optics, job.x.shape).paste(back.mul_(table.conjugates))
    return found


def _on_field(t: Tensor) -> Tensor:
    """Numbers for the pixels of b, with axes for the modes and the two parts."""
    return t[:, :, None, :, :, None]


def _limited(weight: Tensor, step: Step) -> Tensor:
    """The weight, times p, within its bounds and 0 outside the valid pixels."""
    w: Any = step.job.weighting
    if w.is_clamped:
        weight.clamp_(w.low * w.predicted, w.high * w.predicted)
    return weight if step.job.valid is None else weight.mul_(step.job.valid)
