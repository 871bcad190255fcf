"""Cosmic rays and hot pixels. One of them can hold more light than the source.

A spike in a frame may also be the core of a coarsely sampled image. So spikes are only suspects,
until a fit to the other pixels fails to predict them.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpr.experiment.wavefront.locating import median_filtered

_TIMES = 4  # the light that is expected in a pixel, which no error of a fair model reaches
_OF_THE_PEAK = 0.1  # of the source: a fainter spike does not move the fit
_OVER_NOISE = 20  # times the usual rise of a pixel above its neighbours; about 13 deviations
_COARSE = 0.55  # λ/NA: wider pixels hold the whole core, which the others then cannot predict


def find_rays(
    b: Tensor, valid: Tensor, pitch: float, predict: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """True at the pixels whose light cannot be the source's.

    Args:
        b: The frames.
        valid: True at the pixels to look at.
        pitch: Of the pixels, in λ/NA.
        predict: Takes frames without spikes and the pixels to fit, and gives the fitted light.
    """
    level = b[valid].median()
    light = torch.where(valid, b - level, 0)
    smooth = median_filtered(light)
    rise = (light - smooth) * valid
    floor = _OVER_NOISE * rise[rise > 0].median()
    if pitch > _COARSE:  # a perfect focus puts π·pitch² times a frame's usual light in one sample
        floor = floor.maximum(_TIMES * math.pi * pitch**2 * light.sum((1, 2)).median())

    def beyond(expected: Tensor) -> Tensor:
        least = (_OF_THE_PEAK * expected.max()).maximum(floor)
        return valid & (light > _TIMES * expected.clamp_min(0) + least)

    if not (spikes := beyond(smooth)).any():
        return spikes
    near = torch.nn.functional.max_pool2d(spikes.to(b.dtype), 3, 1, 1) > 0  # a ray can be wide
    if not (others := valid & ~near).any():
        return torch.zeros_like(spikes)
    # The middle of a wide ray survives the filter, and must not pass for the source.
    brightest = median_filtered(torch.where(near, 0, light)).max()
    filled = torch.where(near & valid, level + smooth.minimum(_TIMES * brightest), b)
    return near & beyond(predict(filled, others))
