"""Frames that the fit cannot have come from: dark, repeated, swapped, or far off the others.

A random operator whitens any misfit, so these pass for noise unless the frames are compared. Honest
noise can also differ between frames, as with unequal exposures. So a frame is named only if its
misfit is gross, is beyond chance, and comes without the zeros that such noise would leave.
"""

import torch
from torch import Tensor

from torchpr.solvers.diagnosis.frames import Frames, fingerprints, first_alike
from torchpr.solvers.results import Cause
from torchpr.tensors import divide

_FEWEST_PIXELS = 16  # valid ones, for a frame to be judged
_DEVIATIONS = 3.0  # standard errors that are taken off a frame's misfit first
_WORSE = 2.5  # times the median frame's squared misfit; a fit's own leverage gives up to 1.5
_GROSS = 0.1  # of a frame's contrast: in speckle, the squared misfit of 12 photons a pixel
_NOISY = 0.4  # of the zeros of shot noise; clipped read noise leaves more than half as many
_LIT = 20.0  # predicted light over the noise of a usual pixel: 5 photons, which are rarely 0
_DARK = 0.1  # of the predicted light
_MISSING = 200.0  # predicted light over the noise of a pixel: 50 photons, which never all fail
_BETTER = 0.6  # 1 − correlation with another frame's prediction, over that with its own
_WORST = 16  # frames that are held against all the predictions
_BINS = 16  # octaves of brightness, in each of which the noise is taken to be the same


def bad_frames(frames: Frames, contrast: Tensor, noise: Tensor | None) -> list[list[Cause]]:
    """The causes of each item. `noise` is the variance of each pixel's √b, if that is known."""
    items, count, pixels = frames.measured.shape
    causes: list[list[Cause]] = [[] for _ in range(items)]
    if count < 2 or pixels < _FEWEST_PIXELS:
        return causes
    size, (light, measured) = frames.valid.sum(2), (_squares(t) for t in frames[:2])
    judged, misfit = size >= _FEWEST_PIXELS, _squares(frames.misfit)
    power, size = misfit / size.clamp_min(1), size.clamp_min(1)
    dark = judged & (measured < _DARK * light) & (light > _MISSING * _median(power, judged))
    gross = judged & (misfit > _GROSS * contrast)
    original = first_alike(fingerprints(frames.measured), 1e-6)
    copied = original != torch.arange(count, device=original.device)
    if not (dark | gross | copied).any():
        return causes

    copied &= frames.measured.count_nonzero(2) >= _FEWEST_PIXELS
    excess = _excess(frames, noise, judged)
    odd = gross & (excess > _WORSE)
    if noise is None and odd.any():
        # The dark rim of a diffraction pattern has zeros whatever is wrong with its middle.
        lit = frames.predicted.square() > _LIT * _median(power, judged)[..., None]
        middle = Frames(
            frames.predicted * lit, frames.measured * lit, frames.valid * lit, frames.shape
        )
        quiet = (middle.zeros_over_shot_noise((2,)) < _NOISY / 2) & (lit.sum(2) >= _FEWEST_PIXELS)
        odd &= quiet | (frames.zeros_over_shot_noise((2,)) < _NOISY)
    suspect = gross & (excess > 1)

    shares = divide(misfit, misfit.sum(1, keepdim=True))
    stands_out = odd & (shares * judged.sum(1, keepdim=True) > 1)
    for item in (dark | odd | copied | suspect).any(1).nonzero().flatten().tolist():
        one = frames.take(slice(item, item + 1))
        found = [("dark", _listed(dark[item]))]
        found += _copies(one, original[item], copied[item])
        pairs = _misplaced(one, suspect[item] & ~dark[item], power[item])
        found += [
            (name, pair) for name, pair in pairs if name == "swapped" or stands_out[item, pair[0]]
        ]
        found += [("bad_frames", _listed(odd[item]))]
        named: set[int] = set()
        for name, which in found:
            new = tuple(k for k in which if k not in named)
            if new and (name == "bad_frames" or new == which):
                causes[item].append(Cause(name, float(shares[item, list(new)].sum()), new))
                named |= set(new)
    return causes


def _squares(t: Tensor) -> Tensor:
    return torch.linalg.vector_norm(t, dim=2).square()


def _excess(frames: Frames, noise: Tensor | None, judged: Tensor) -> Tensor:
    """The least that each frame's squared misfit can be, over that of the median frame."""
    squares = frames.misfit.square()
    relative = divide(squares, _by_brightness(frames, squares) if noise is None else noise)
    mean, size = frames.mean(relative), frames.valid.sum(2).clamp_min(1)
    error = (frames.mean((relative - mean[..., None]).square()) / size).sqrt()
    return divide(mean - _DEVIATIONS * error, _median(mean, judged)) * judged


def _by_brightness(frames: Frames, squares: Tensor) -> Tensor:
    """For each pixel, the item's mean of `squares` over the pixels that are about as bright."""
    octave = (2 * frames.predicted.clamp_min(1e-6).log2()).floor() + _BINS // 2
    bins = octave.clamp(0, _BINS - 1).long().flatten(1)
    sums, counts = (
        squares.new_zeros(len(bins), _BINS).scatter_add(1, bins, t.flatten(1))
        for t in (squares, frames.valid)
    )
    return divide(sums, counts).gather(1, bins).view_as(squares)


def _median(t: Tensor, counted: Tensor) -> Tensor:
    """The lower median over each item's counted frames."""
    ordered = torch.where(counted, t, torch.inf).sort(1).values
    return ordered.gather(1, (counted.sum(1, keepdim=True) - 1).clamp_min(0) // 2)


def _listed(flags: Tensor) -> tuple[int, ...]:
    return tuple(flags.nonzero().flatten().tolist())


def _copies(one: Frames, original: Tensor, copied: Tensor) -> list[tuple[str, tuple[int, ...]]]:
    """Groups of frames that hold the same numbers, although the operator tells them apart."""
    predicted, misfit, found = one.predicted[0], one.misfit[0], []
    for first in original[copied].unique().tolist():
        group = (original == first).nonzero().flatten()
        apart = (predicted[group] - predicted[first]).square().sum()
        if apart > _GROSS * misfit[group].square().sum():
            found.append(("repeated", tuple(group.tolist())))
    return found


def _misplaced(one: Frames, suspect: Tensor, power: Tensor) -> list[tuple[str, tuple[int, ...]]]:
    """Pairs of which the first frame, or each, is much more like the other's prediction."""
    rows = (power * suspect).topk(min(_WORST, int(suspect.sum()))).indices
    if not len(rows):
        return []
    measured, predicted = (
        torch.nn.functional.normalize(one.centered(t)[0], dim=1)
        for t in (one.measured, one.predicted)
    )
    unlike = 1 - torch.stack([(predicted * measured[row]).sum(1) for row in rows.tolist()])
    (least, best), own = unlike.min(1), unlike.gather(1, rows[:, None])[:, 0]
    chance = (-2 * _DEVIATIONS * one.valid[0, rows].sum(1).rsqrt()).exp()
    moved = least < _BETTER * chance * own
    place = dict(zip(rows.tolist(), best.tolist(), strict=True))
    pairs = [(frame, place[frame]) for frame in sorted(rows[moved].tolist())]
    return [
        ("swapped", tuple(sorted(pair))) if place.get(pair[1]) == pair[0] else ("misplaced", pair)
        for pair in pairs
    ]
