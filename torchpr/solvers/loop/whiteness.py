"""How much of a misfit can be white noise, judged beside a white reference of variance 1.

Noise is independent from pixel to pixel, so it has the same power at every spatial frequency of
a frame. A wrong model leaves a pattern, and the quietest part of that bounds the noise.
"""

import math

import torch
from torch import Tensor

from torchpr.functional import abs2
from torchpr.problem.problem import Problem
from torchpr.tensors import divide

DEVIATIONS = 3.5  # by which a statistic may be off by chance
_OCTAVES = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2)  # edges of bands, in cycles a pixel
_FINE = 3 / 8  # the frequency above which a prior is taken to let no noise through
_RING = 48  # frequencies in a thin ring: the fewest whose power is nearly Gaussian
_MOST_RINGS = 64  # more would cost time, and resolve no more
_ALIKE = (0.7, 1.4)  # intensities near enough to the mean to share its noise
_FEWEST = 8  # degrees of freedom from which a band's log power is near enough to Gaussian


def white_variance(problem: Problem, misfit: Tensor, white: Tensor, a: Tensor) -> Tensor:
    """The highest variance of white noise that no part of the misfit rules out, for each item."""
    # Where a few pixels hold most of the noise, it has fewer degrees of freedom than pixels.
    kurtosis = divide(problem.mean(misfit**4), problem.mean(misfit.square()).square())
    luck = (kurtosis.view(-1, 1) / 3).clamp_min(1)
    power, reference, radius = _spectra(problem, misfit, white)
    # Pixels of one brightness have one variance in every frame, whatever the camera.
    alike = (a > _ALIKE[0]) & (a < _ALIKE[1])
    frames = [(alike * t.square()).reshape(power.shape).sum(-1)[:, None] for t in (misfit, white)]
    rings = [_in_rings(t, radius) for t in (power, reference)]
    uneven = torch.maximum(*(_unevenness(parts[0], parts[1], luck) for parts in (rings, frames)))
    overall = divide(power.sum((1, 2)), reference.sum((1, 2)))
    return torch.minimum(_quietest_band(power, reference, radius, luck), overall / (1 + uneven))


def fine_variance(problem: Problem, misfit: Tensor, white: Tensor) -> Tensor:
    """The same, from the finest detail alone; infinite for frames too small to have any."""
    power, reference, radius = _spectra(problem, misfit, white)
    found, degrees = ((t * (radius >= _FINE)).sum((1, 2)) for t in (power, reference))
    return upper_bound(found, degrees, 1)


def _spectra(problem: Problem, misfit: Tensor, white: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The power of each as (items, frames, frequencies), and the size of those frequencies."""
    axes = tuple(range(-min(2, problem.ndim, len(problem.op.measurement_shape)), 0))
    squares = [torch.fft.fftfreq(misfit.shape[k], device=misfit.device).square() for k in axes]
    radius = torch.stack(torch.meshgrid(squares, indexing="ij")).sum(0).sqrt().flatten()
    power, reference = (
        abs2(torch.fft.fftn(t, dim=axes, norm="ortho")).reshape(len(t), -1, len(radius))
        for t in (misfit, white)
    )
    return power, reference, radius


def _binned(power: Tensor, bins: Tensor, count: int) -> Tensor:
    return power.new_zeros(*power.shape[:-1], count).index_add_(-1, bins, power)


def _quietest_band(power: Tensor, reference: Tensor, radius: Tensor, luck: Tensor) -> Tensor:
    """The highest variance of white noise that no octave of the frames rules out."""
    bands = torch.bucketize(radius, radius.new_tensor(_OCTAVES))
    sums = [_binned(t.sum(1), bands, len(_OCTAVES) + 1) for t in (power, reference)]
    return upper_bound(sums[0], sums[1], luck).amin(1)


def upper_bound(power: Tensor, degrees: Tensor, luck: Tensor | float) -> Tensor:
    """The variance of white noise that could leave so little power in these degrees of freedom."""
    chance = (DEVIATIONS * (4 * luck / degrees).sqrt()).exp()
    return torch.where(degrees > _FEWEST, power / degrees * chance, torch.inf)


def _in_rings(power: Tensor, radius: Tensor) -> Tensor:
    """Each frame's power in thin rings: a wrong distance leaves ones that cancel in an octave."""
    count = max(1, min(_MOST_RINGS, len(radius) // _RING))
    return _binned(power, radius.argsort().argsort() * count // len(radius), count)


def _unevenness(found: Tensor, expected: Tensor, luck: Tensor) -> Tensor:
    """The relative spread of found/expected along the last axis, beyond what chance explains."""
    ours, theirs = (divide(t, t.sum(-1, keepdim=True)) for t in (found, expected))
    contrast = divide(2 * (ours - theirs), ours + theirs).square()
    chance = (4 * luck[..., None] / expected.clamp_min(1)).clamp_max(
        2
    )  # half of it is the reference's own
    weight = divide(found.sum(-1, keepdim=True), found.sum((1, 2), keepdim=True)) * theirs
    margin = DEVIATIONS * math.sqrt(2) * (weight * chance).square().sum((1, 2)).sqrt()
    return ((weight * (contrast - chance)).sum((1, 2)) - margin).clamp_min(0).sqrt()
