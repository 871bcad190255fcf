"""Frames that measure the same thing, as behind identical masks or at one distance.

They lower the noise, but add no equations, so they must not make an answer look unique.
"""

import torch
from torch import Tensor

from torchpr.problem.problem import Problem
from torchpr.solvers.diagnosis.frames import fingerprints, first_alike, frame_shape
from torchpr.tensors import divide, scramble

_SAME = 1e-4  # a relative difference between two frames that is only rounding
_GLANCE = 16  # pixels of each frame that tell whether noiseless frames can be the same
_ALIKE = 1e-2  # and by how much they may differ there, in a fit that counts as exact
_MOST_FRAMES = 256  # for which that glance, at every pair, is cheaper than applying A


def independent_count(problem: Problem, *, noiseless: bool) -> Tensor:
    """Each item's valid measurements, with frames that are proportional for any x counted once."""
    pixels, count = frame_shape(problem).numel(), problem.count.flatten()
    shape = (len(problem.b), -1, pixels)
    if problem.b[0].numel() == pixels or (noiseless and _all_differ(problem, shape)):
        return count
    parts = scramble((2, *problem.op.signal_shape), problem.b.dtype, problem.b.device) - 0.5
    x = parts[0] if problem.real else torch.complex(parts[0], parts[1])
    x = x.expand(len(problem.b), *x.shape) * problem.gain().rsqrt().nan_to_num(1, 1)
    light = problem.predict(x)
    if (stray := problem.stray_light) is not None:
        light = light - stray
    prints = fingerprints(light.reshape(shape))
    first = first_alike(divide(prints, prints.norm(dim=2, keepdim=True)), _SAME)
    if (first == torch.arange(first.shape[1], device=first.device)).all():
        return count
    valid = problem.masked(torch.ones_like(problem.b)).reshape(shape)
    seen = torch.zeros_like(valid).scatter_add(1, first[..., None].expand_as(valid), valid)
    return (seen > 0).sum((1, 2)).to(count.dtype)


def _all_differ(problem: Problem, shape: tuple[int, ...]) -> bool:
    """Whether a few pixels of b show that no two frames are proportional."""
    stride = max(shape[2] // _GLANCE, 1) | 1
    few = problem.b.reshape(shape)[..., ::stride]
    if few.shape[1] > _MOST_FRAMES or problem.stray_light is not None:
        return False
    if problem.valid is not None:
        few = few * problem.valid.reshape(shape)[..., ::stride].amin(1, keepdim=True)
    few = torch.nn.functional.normalize(few, dim=2)
    distances = (few[:, :, None] - few[:, None]).norm(dim=3)
    return int((distances < _ALIKE).sum()) == few.shape[0] * few.shape[1]
