"""Finding a Bragg peak in raw frames, cutting it out, and checking that it can be phased."""

import functools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchpr.io.frames import FrameStack
from torchpr.solvers.methods.shrinkwrap.search import autocorrelation_profiles

_SIZES = 16, 20, 24, 32, 40, 48, 64, 80, 96, 128  # of a crop; each is quick to transform and halve
_LEFT_OUT = 0.01  # of the light, along each axis: the crystal then spans about 20 voxels
_CORE = 0.05  # of a profile's height, above which it belongs to the peak itself
_OVERLAP = 0.05  # of the autocorrelation's peak, at half the pattern: it overlaps its own copy
_STEEPEST = 4  # times the brightest neighbour, which no pixel of a sampled fringe exceeds
_AXES = "the rocking curve", "the detector's rows", "the detector's columns"
_MORE_ROOM = (
    "Scan further, or check frames.subset",
    *["Move the detector, or check frames.region"] * 2,
)
_FINER = "Rock in smaller steps", *["Move the detector further away, or bin less"] * 2


class Window(NamedTuple):
    """A box around the peak, along the frames, the rows and the columns."""

    centre: list[int]
    shape: list[int]


def evenly_spaced(frames: FrameStack) -> tuple[FrameStack, int]:
    """The frames at equal steps, and that step. One that is missing is there, but not valid."""
    entries = frames.entries
    if len(entries) < _SIZES[0]:
        raise ValueError(
            f"A rocking curve needs at least {_SIZES[0]} frames, and there are {len(entries)}. "
            "Check frames.frame_axis and frames.subset. For one pattern, use kind: diffraction."
        )
    if (np.diff(entries) <= 0).any():
        raise ValueError("frames.subset must keep a rocking curve's frames in rising order.")
    stride = int(np.gcd.reduce(np.diff(entries)))
    wanted = np.arange(entries[0], entries[-1] + 1, stride)
    if len(wanted) == len(entries):
        return frames, stride
    present = torch.from_numpy(np.isin(wanted, entries)).view(-1, 1, 1)
    return frames.select(np.searchsorted(entries, wanted)).divided(present), stride


def find_window(frames: FrameStack, crop: Sequence[int] | None) -> Window:
    """The box of the shape `crop`, or else the smallest that holds nearly all of the light."""
    centres, sizes, reach = [], [], _SIZES[-1] // 2
    for axis, profile in enumerate(_profiles(frames)):
        top, faint = int(profile.argmax()), np.flatnonzero(profile < _CORE * profile.max())
        before, after = faint[faint < top], faint[faint > top]
        core = np.arange(
            before[-1] + 1 if len(before) else 0, after[0] if len(after) else len(profile)
        )
        centre = round(np.average(core, weights=profile[core] + 1e-30))
        room = 2 * min(centre, len(profile) - centre)
        if not (len(before) and len(after)) or room < _SIZES[0]:
            edge = max(profile[0], profile[-1]) / max(profile.max(), 1e-30)
            raise ValueError(
                f"The peak is cut by the edge of {_AXES[axis]}: it lies at {centre} of "
                f"{len(profile)}, and the edge has {edge:.0%} of its height. Its fringes are "
                f"needed on both sides. {_MORE_ROOM[axis]}."
            )
        if crop is not None and crop[axis] > room:
            raise ValueError(
                f"instrument.crop asks for {crop[axis]} along {_AXES[axis]}, but the peak lies at "
                f"{centre} of {len(profile)}, so only {room} fit around it."
            )
        fitting = [n for n in _SIZES if n <= room]
        held = {n: profile[centre - n // 2 : centre + n // 2].sum() for n in fitting}
        enough = min(n for n in fitting if held[n] >= (1 - _LEFT_OUT) * held[fitting[-1]])
        lost = 1 - held[fitting[-1]] / profile[max(centre - reach, 0) : centre + reach].sum()
        if crop is None and lost > _LEFT_OUT:
            warnings.warn(
                f"The peak lies only {room // 2} from the edge of {_AXES[axis]}, so the crop "
                f"leaves out at least {lost:.0%} of its light, and the crystal will be coarse. "
                f"{_MORE_ROOM[axis]}.",
                stacklevel=1,
            )
        centres.append(centre)
        sizes.append(enough if crop is None else crop[axis])
    return Window(centres, sizes)


def cut_out(frames: FrameStack, window: Window) -> FrameStack:
    first, top, left = (at - size // 2 for at, size in zip(*window, strict=True))
    count, height, width = window.shape
    return frames.select(slice(first, first + count)).cropped(top, left, height, width)


def require_oversampling(frames: FrameStack) -> None:
    """Refuse a pattern with fewer than two samples for each fringe.

    The crystal's autocorrelation, which is twice as wide as the crystal, then does not fit.
    """
    b, valid = frames.read()
    for axis in range(3):  # a gap would ring, so its neighbours stand in for it
        pairs = [(b.roll(k, axis), valid.roll(k, axis)) for k in (-1, 1)]
        count = torch.stack([known for _, known in pairs]).sum(0)
        b = torch.where(valid, b, sum(near for near, _ in pairs) / torch.clamp(count, min=1))
        valid = valid | (count > 0)
    levels = [profile[-1].item() for profile in autocorrelation_profiles(b)]
    if min(levels) > _OVERLAP and max(levels) < 2 * min(levels):
        at = np.unravel_index(int(b.argmax()), b.shape)
        row, column = np.add(at[1:], frames.corner) * frames.binning
        raise ValueError(
            "The pattern is too little oversampled along every axis, or a hot pixel outshines "
            f"it. The brightest is in frame {frames.numbers[at[0]]}, at row {row} and column "
            f"{column}: if that is no part of the peak, set frames.bad_pixels or "
            "frames.saturation. Otherwise rock in smaller steps, and move the detector back."
        )
    if max(levels) > _OVERLAP:
        axis = int(np.argmax(levels))
        raise ValueError(
            f"The pattern is too little oversampled along {_AXES[axis]}: a fringe needs more than "
            f"2 samples, and 3 or more are usual. {_FINER[axis]}, or measure a smaller crystal."
        )


def _profiles(frames: FrameStack) -> list[np.ndarray]:
    """The mean light above the background in each frame, each row and each column."""
    light, seen = ([np.zeros(n) for n in frames.shape] for _ in range(2))
    first = 0
    for b, valid in frames.chunks():
        # A lone hot pixel is cut down to a multiple of its brightest neighbour.
        near = functools.reduce(
            torch.maximum, (b.roll(k, axis) for k in (-1, 1) for axis in (1, 2))
        )
        for sums, t in ((light, b.minimum(_STEEPEST * near).clamp_min(0)), (seen, valid.to(b))):
            sums[0][first : first + len(t)] = t.sum((1, 2)).numpy()
            sums[1] += t.sum((0, 2)).numpy()
            sums[2] += t.sum((0, 1)).numpy()
        first += len(b)
    profiles = []
    for total, count in zip(light, seen, strict=True):
        known = np.flatnonzero(count > count.max() / 2)  # a gap takes its neighbours' light
        profiles.append(np.interp(np.arange(len(count)), known, total[known] / count[known]))
    background = min(np.quantile(profile, 0.1) for profile in profiles)
    return [(profile - background).clip(min=0) for profile in profiles]
