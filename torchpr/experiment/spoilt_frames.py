"""The frames of a scan that cannot have come from the sample: a lost beam, or a faulty readout.

Neighbouring positions overlap, so whatever the sample does to one frame, it does in part to the
frames around it. A fault strikes a run of frames in time, and spares their neighbours in space.
So a run of unusual frames is spoilt if it differs abruptly from nearly all its neighbours.
"""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.spatial
import torch

from torchpr.io.counts import listed
from torchpr.io.frames import FrameStack

_FEWEST = 12  # frames that show what is usual
_NEIGHBOURS = 4  # on a raster, those that overlap most
_SAMPLE, _SAMPLE_PIXELS = 32, 2**24  # frames in the usual frame, unless they are very large
_ROUNDS = 3  # one spoilt frame can hide its neighbour until it is left out
_DIM = 0.25  # of a neighbour's light
_STEP = 0.6, 0.75  # of the usual light, more with noise. An opaque edge takes half at half overlap
_ODD = 2.0  # times a neighbour's distance from the usual frame
_HARMLESS = 0.25  # a distance from the usual frame, as a share of that frame's norm
_MOST_OF_DIM, _MOST_OF_ODD = 0.7, 0.85  # of the neighbours; a small particle also makes odd frames

Abrupt = Callable[[np.ndarray, np.ndarray], np.ndarray]  # for frames and a neighbour of each


def without_spoilt(frames: FrameStack, positions: np.ndarray) -> FrameStack:
    """The sound frames of a scan over `positions`. A warning names the others."""
    kept = np.flatnonzero(np.isfinite(positions).all(axis=1))
    if len(kept) < _FEWEST or np.linalg.matrix_rank(positions[kept] - positions[kept[0]]) < 2:
        return frames
    light, distance = _measures(frames)
    kept = kept[np.isfinite(light[kept] + distance[kept])]
    faults = {
        "Far less light than in their neighbours, as if the beam was lost": (_dim, light),
        "Readings unlike any in their neighbours, as from a faulty readout": (_odd, distance),
    }
    spoilt = np.zeros(len(frames), bool)
    for fault, (find, values) in faults.items():
        before = spoilt.copy()
        for _ in range(_ROUNDS):
            if len(kept) < _FEWEST or not (found := find(values[kept], positions[kept])).any():
                break
            spoilt[kept[found]], kept = True, kept[~found]
        if (numbers := frames.numbers[spoilt & ~before]).size:
            warnings.warn(
                f"Left out {listed(np.sort(numbers))} (counted from 0). {fault}. To fit every "
                "frame, set frames.keep_spoilt to true.",
                stacklevel=1,
            )
    return frames.select(np.flatnonzero(~spoilt)) if spoilt.any() else frames


def _measures(frames: FrameStack) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's light, and its distance from the usual frame. Both are relative to that."""
    most = min(_SAMPLE, max(_SAMPLE_PIXELS // frames.shape[1:].numel(), 3))
    b, valid = frames.sample(most).read()
    totals = b.sum((1, 2))
    lit = totals >= _DIM * totals.quantile(0.75)
    usual = torch.where(valid, b, torch.nan)[lit].nanmedian(0).values.nan_to_num().clamp(min=0)
    if (totals < usual.count_nonzero()).all():  # so few photons that a median is biased
        usual = b[lit].mean(0).clamp(min=0)
    root, light, distance = usual.sqrt(), [], []
    for b, valid in frames.chunks():
        expected = (usual * valid).sum((1, 2))
        light.append(b.sum((1, 2)) / expected)
        distance.append((b.clamp(min=0).sqrt() - root * valid).norm(dim=(1, 2)) / expected.sqrt())
    return torch.cat(light).numpy(), torch.cat(distance).numpy()


def _dim(light: np.ndarray, positions: np.ndarray) -> np.ndarray:
    lit = light[light >= _DIM * np.quantile(light, 0.95)]
    level, scatter = np.median(lit), np.median(np.abs(np.diff(lit, prepend=lit[0])))
    step = np.clip(level / 2 + 2 * scatter, *np.multiply(_STEP, level))

    def abrupt(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        return (light[own] < _DIM * light[other]) & (light[other] - light[own] > step)

    return _spoilt_runs(light < _DIM * level, positions, abrupt, _MOST_OF_DIM)


def _odd(distance: np.ndarray, positions: np.ndarray) -> np.ndarray:
    def abrupt(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        return distance[own] > _ODD * distance[other]

    unusual = distance > max(_ODD * np.median(distance), _HARMLESS)
    return _spoilt_runs(unusual, positions, abrupt, _MOST_OF_ODD)


def _spoilt_runs(
    unusual: np.ndarray, positions: np.ndarray, abrupt: Abrupt, share: float
) -> np.ndarray:
    """True in each run of unusual frames that differs abruptly from `share` of its neighbours."""
    suspects = np.flatnonzero(unusual)
    if not suspects.size:
        return unusual
    run = np.cumsum(unusual & ~np.r_[False, unusual[:-1]]) * unusual  # numbered from 1
    others = scipy.spatial.KDTree(positions).query(positions[suspects], _NEIGHBOURS + 1)[1]
    own = np.broadcast_to(suspects[:, None], others.shape)
    own, others = (each[run[own] != run[others]] for each in (own, others))
    pairs, steps = (np.bincount(run[own], w, run.max() + 1) for w in (None, abrupt(own, others)))
    return unusual & ((steps > 0) & (steps >= share * pairs))[run]
