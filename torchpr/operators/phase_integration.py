"""Phases from estimates of their differences, trusting those between loud bins most.

Heap integration follows the spanning tree of the loudest links, one bin at a time. Borůvka's
algorithm finds such a tree in a few rounds, each of which treats all bins at once:

1. Each bin joins its loudest neighbour, if that is louder. This leaves a region round each peak.
2. The links between two regions add up, as phasors, which is more accurate than the one link of a
   tree. Each region joins the one to which that sum is strongest, and turns by its angle.
3. Step 2 repeats. Each round leaves about a seventh of the regions, so the work is linear.

Angles are in turns here, so that `frac` keeps their sums small and exact. Where values cannot be
read, as in a trace, finished links stay on with no weight, and every loop runs to its limit.
On the CPU, kernels/c/phases.h does the same.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpr.kernels import native_phases
from torchpr.operators.phase_gradient import phase_differences, relative
from torchpr.tensors import for_linalg, readable

_TURN = 2 * math.pi
_FIRST_DOUBLINGS = 3  # few bins are more than 8 steps from a peak, and later rounds join those
_ROUNDS = 8  # after which even a steady tone hangs together for thousands of frames
_WEAKEST = 0.1  # a link below this share of the quieter region's peak power is left out
_SILENT = 1e-12  # and so is one below this share of the loudest bin's power
_BLOCK = 2**19  # bins of a sound that are worked on at a time, which stay in the cache
# The known frame is made this much louder than the next block, so it hangs together before all
# else. It falls with frequency, so that one round is enough for that.
_ANCHOR = 16
_AHEAD = 8  # frames past a block that are integrated with it, to keep its end as good as the rest


class Links(NamedTuple):
    """Pairs of regions, and by how much the second must turn against the first."""

    first: Tensor
    second: Tensor
    angle: Tensor
    weight: Tensor


def block_frames(bins: int) -> int:
    """The frames of a long sound to work on at a time."""
    return max(_BLOCK // bins, 16)


def estimated_phase(magnitude: Tensor, window: Tensor, hop_length: int, *, waits: bool) -> Tensor:
    """The integral of `phase_differences`, in blocks that each go on from the frame before."""
    bins, frames = magnitude.shape[-2:]
    size = block_frames(bins)
    blocks: list[Tensor] = []
    for first in range(0, frames, size):
        piece = magnitude[..., max(first - 1, 0) : first + size + _AHEAD]
        in_time, in_frequency = phase_differences(piece, window, hop_length)
        if not blocks:
            blocks.append(integrate_phase(piece, in_time, in_frequency, waits=waits)[..., :size])
            continue
        known, anchor = blocks[-1][..., -1:], _ANCHOR * piece.amax((-2, -1), keepdim=True)
        ramp = torch.linspace(2, 1, bins, dtype=piece.dtype, device=piece.device)
        piece = torch.cat([anchor * ramp[:, None], piece[..., 1:]], -1)
        in_frequency = torch.cat([known.diff(dim=-2), in_frequency[..., 1:]], -1)
        phase = integrate_phase(piece, in_time, in_frequency, waits=waits)
        blocks.append(phase[..., 1 : size + 1] + (known - phase[..., :1])[..., :1, :] % _TURN)
    return torch.cat(blocks, -1) if blocks[1:] else blocks[0]


def integrate_phase(
    magnitude: Tensor, in_time: Tensor, in_frequency: Tensor, *, waits: bool = True
) -> Tensor:
    """A phase for each bin, in radians, whose differences are close to the given ones.

    It uses no random numbers, and is differentiable.

    Args:
        magnitude: (…, frequencies, frames). Differences between loud bins count most.
        in_time: The differences from frame to frame, (…, frequencies, frames − 1).
        in_frequency: Those from bin to bin, (…, frequencies − 1, frames).
        waits: False gives the same result with no wait for the device, for much more arithmetic.

    Example:
        >>> phase = torch.rand(5, 8)
        >>> found = pr.audio.integrate_phase(torch.ones(5, 8), phase.diff(), phase.diff(dim=0))
        >>> bool((found - phase).cos().std() < 1e-3)  # the same, but for a constant
        True
    """
    *batch, bins, frames = shape = magnitude.shape
    wanted = (*batch, bins, frames - 1), (*batch, bins - 1, frames)
    if (in_time.shape, in_frequency.shape) != wanted:
        raise ValueError(
            f"For a magnitude of shape {tuple(shape)}, the differences in time and in frequency "
            f"must be {wanted[0]} and {wanted[1]}, not {tuple(in_time.shape)} and "
            f"{tuple(in_frequency.shape)}."
        )
    depth = (bins * frames).bit_length()  # doublings that cover any path
    rounds, given = min(depth, _ROUNDS), (relative(magnitude), in_time, in_frequency)
    if native_phases.serves(*given):
        return native_phases.integrate(
            *given, doublings=_FIRST_DOUBLINGS, rounds=rounds, weakest=_WEAKEST, silent=_SILENT
        )

    loudness, in_time, in_frequency = map(for_linalg, given)  # MPS cannot scatter 64-bit integers
    steps = torch.stack([pad(in_time, (0, 1)), pad(in_frequency, (0, 0, 0, 1))]).flatten(1) / _TURN
    traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
    reads = waits and not traced and readable(loudness) and readable(steps)

    top, phase = _climb(*_uphill(loudness.detach(), steps), _FIRST_DOUBLINGS, reads=False)
    region, count = _numbered(top, reads)
    links = _borders(loudness, steps, top, phase, reads)
    links = links._replace(first=_at(region, links.first), second=_at(region, links.second))
    turns = _turns(links, count, depth, rounds, reads)
    return (_TURN * (phase + _at(turns, _at(region, top)))).view(shape).to(magnitude.device)


def _uphill(loudness: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """The loudest of each bin and its four neighbours, and the bin's phase less that one's."""
    # Positive floats sort as their bits do. The last three bits are given over to the direction.
    best = loudness.float().view(torch.int32) | 7  # the bin itself wins a tie
    wide = pad(best, (1, 1, 1, 1), value=-1)
    around = wide[..., 1:-1, :-2], wide[..., :-2, 1:-1], wide[..., 1:-1, 2:], wide[..., 2:, 1:-1]
    for side, neighbour in enumerate(around):
        best = torch.maximum(best, neighbour - (7 - side))

    size, frames = loudness.numel(), loudness.shape[-1]
    kind = torch.int32 if steps.numel() < 2**31 else torch.int64
    direction, here = (best & 7).flatten(), torch.arange(size, dtype=kind, device=best.device)
    move = (1 + (frames - 1) * (direction & 1)) * ((direction & 2) - 1) * (1 - (direction >> 2))
    # A step is stored at the earlier of its two bins.
    step = _at(steps.flatten(), here + move.clamp_max(0) + size * (direction & 1).to(kind))
    return here + move, step * -move.sign()


def _borders(loudness: Tensor, steps: Tensor, top: Tensor, phase: Tensor, reads: bool) -> Links:
    """The links between neighbouring bins that have climbed to different tops."""
    found, flat = [], loudness.flatten()
    weakest = (_WEAKEST * _at(flat.detach(), top).square()).clamp_min(_SILENT)
    neighbours = pad(loudness[..., 1:], (0, 1)), pad(loudness[..., 1:, :], (0, 0, 0, 1))
    for stride, step, neighbour in zip((1, loudness.shape[-1]), steps, neighbours, strict=True):
        weight = (flat * neighbour.flatten())[:-stride]
        angle = step[:-stride] + phase[:-stride] - phase[stride:]
        strong = weight > torch.minimum(weakest[:-stride], weakest[stride:])
        found.append(_open(Links(top[:-stride], top[stride:], angle, weight), strong, reads))
    return Links(*(torch.cat(pair) for pair in zip(*found, strict=True)))


def _turns(links: Links, count: int, doublings: int, rounds: int, reads: bool) -> Tensor:
    """The angle by which each of `count` regions turns, to agree with the others."""
    if not rounds or not len(links.angle):
        return links.angle.new_zeros(count)
    first, second, angle, weight = _merged(links, count, reads)
    here, numbers = (torch.arange(n, device=first.device) for n in (count, len(first)))
    # The number of a link breaks ties, so the only circles are pairs that choose each other.
    rank = weight.detach().float().view(torch.int32).long() << 32 | numbers
    best = torch.zeros_like(here).scatter_reduce(0, first, rank, "amax")
    best = best.scatter_reduce(0, second, rank, "amax")
    link = best & 0xFFFFFFFF
    parent = torch.where(best >> 32 > 0, _at(first + second, link) - here, here)
    parent = torch.where((_at(parent, parent) == here) & (here < parent), here, parent)

    root, turn = _climb(parent, _at(angle, link) * (here - parent).sign(), doublings, reads)
    region, fewer = _numbered(root, reads)
    region, angle = _at(region, root), angle + _at(turn, first) - _at(turn, second)
    links = _open(Links(_at(region, first), _at(region, second), angle, weight), weight > 0, reads)
    return turn + _at(_turns(links, fewer, doublings, rounds - 1, reads), region)


def _merged(links: Links, count: int, reads: bool) -> Links:
    """One link for each pair of regions, the lower first: the sum of theirs, as phasors."""
    first, second, angle, weight = links
    low, high = torch.minimum(first, second), torch.maximum(first, second)
    pairs, order = (low * count + high).sort(stable=True)
    place = (pairs.diff(prepend=pairs[:1]) > 0).cumsum(0)
    size = int(place[-1]) + 1 if reads else len(place)
    place = place.scatter(0, order, place)

    angle = _TURN * angle * (second - first).sign()
    sine, cosine = (_totals(weight * t, place, size) for t in (angle.sin(), angle.cos()))
    live = sine.detach().abs() + cosine.detach().abs() > _SILENT
    angle = torch.atan2(sine, torch.where(live, cosine, 1)) / _TURN
    low, high = (t.new_zeros(size).scatter(0, place, t) for t in (low, high))
    return Links(low, high, angle, torch.hypot(sine, torch.where(live, cosine, 1)) * live)


def _climb(parent: Tensor, angle: Tensor, doublings: int, reads: bool) -> tuple[Tensor, Tensor]:
    """Where 2^doublings steps along the pointers lead, and the sum of the angles on the way."""
    for _ in range(doublings):
        further = _at(parent, parent)
        if reads and torch.equal(further, parent):
            break
        parent, angle = further, (angle + _at(angle, parent)).frac()
    return parent, angle


def _numbered(tops: Tensor, reads: bool) -> tuple[Tensor, int]:
    """A table that numbers the places named in `tops` in their order, and how many there are."""
    counts = torch.zeros_like(tops, dtype=torch.long).scatter(0, tops.long(), 1).cumsum(0)
    return counts - 1, int(counts[-1]) if reads else len(tops)


def _open(links: Links, wanted: Tensor, reads: bool) -> Links:
    """Those of the `wanted` links that join two different regions."""
    keep = wanted & (links.first != links.second)
    if not reads:
        return links._replace(weight=links.weight * keep)
    places = keep.nonzero().flatten()
    return Links(*(_at(t, places) for t in links))


def _totals(values: Tensor, owners: Tensor, count: int) -> Tensor:
    """The sum of each owner's values, by the call that adds in a fixed order on this device."""
    zeros = values.new_zeros(count)
    if values.is_cpu:
        return zeros.scatter_add(0, owners, values)
    return zeros.index_put((owners,), values, accumulate=True)


def _at(t: Tensor, places: Tensor) -> Tensor:
    return t.index_select(0, places)
