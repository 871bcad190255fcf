"""What a solver needs of a likelihood, derived from its `nll` alone.

The slope g = ∂nll/∂a has the user's units, so it is divided by a bound on the curvature, as in
iteratively reweighted least squares: a pixel with the misfit r = a − b has the weight w = g/r and
the curvature w·a. One number for each item does not move the minimum.

A sharp likelihood gives nearly all the weight to the few pixels that fit by chance, and the solver
would stop there. So no weight may be far above the one at the item's median misfit. And while a
heavy-tailed likelihood takes even the median pixel for an outlier, a Cauchy likelihood as wide as
the misfit stands in for it. Neither acts once the misfit is down to the likelihood's own noise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.functional import sqrt
from torchpr.kernels import Weighting
from torchpr.noise.data import Data
from torchpr.noise.differentiation import Nll, derivative
from torchpr.noise.statistics import median
from torchpr.tensors import divide

GAUSSIAN_CONDITION = 7.0  # measured on speckle, whose curvature goes with its intensity

_FAINTEST = 1e-8  # of the mean intensity: added to a prediction, so that its logarithm is finite
_HEAVIEST = 8.0  # times the weight at the median misfit; a Cauchy that matches its noise has 2
_LEAST_MISFIT = 1e-3  # in √b: single precision still gives the weight at a tenth of it
_SHARP = 4.0  # a pixel that fits outweighs the median one by this, if that lies in the tail
_MOST = 0.45, 0.75  # shares of such pixels between which the stand-in takes over
_FAR = 1e1, 1e3  # two misfits in the tail, over b + 1
_POOR = 0.05, 0.1  # median misfits in √b between which it does so, if the pull does not fade
_WIDTH = 5.0  # of the stand-in, in median misfits
_BRIGHTEST = 10.0  # times the mean: one pixel of speckle in 20,000 is brighter
_SAMPLE = 2**14  # pixels that give a median to about 1%, and that of a hundredth of them to 10%
_SLOPES = -3.0, 1.0  # those of the Poisson likelihood at b = 4a and at b = 0


class Peak(NamedTuple):
    """The likelihood near its maximum."""

    unit: Tensor  # of each item's slopes, which keeps their squares in range
    offset: Tensor  # a misfit so small that the pixel fits
    weight: Tensor  # at that misfit
    redescends: (
        Tensor  # 1 if the pull of a larger misfit fades, as Cauchy's does and |r|'s does not
    )


def constants(nll: Nll, data: Data) -> Peak:
    offset = _misfit_of(_LEAST_MISFIT / 10, data.b)
    weight = _weight_at(nll, offset, data)
    unit = data.like_b(data.mean(weight.detach()))
    unit = torch.where(unit > torch.finfo(unit.dtype).tiny, unit, 1)
    redescends = torch.zeros_like(unit)
    if data.robust is not False:
        with torch.no_grad():
            near, far = (_derivative(nll, k * (data.b.abs() + 1), data).abs() for k in _FAR)
        redescends = data.like_b(data.mean((~(2 * far > near)).to(unit.dtype))).round()
    return Peak(unit, offset, weight / unit, redescends)


def slope(nll: Nll, a: Tensor, data: Data, eps: Tensor | float) -> Tensor:
    """∂nll/∂a over a bound on the curvature."""
    peak, misfit, in_roots = data.constants, (a - data.b).abs(), (sqrt(a) - sqrt(data.b)).abs()
    usual = _usual_misfit(in_roots, a, data)
    usual_weight = _weight_at(nll, _misfit_of(usual, data.b), data) / peak.unit
    exact, cap = _derivative(nll, a, data) / peak.unit, _HEAVIEST * usual_weight
    capped = exact.clamp(-cap * misfit, cap * misfit)

    weight = (capped.abs() + peak.weight.minimum(cap) * peak.offset) / (misfit + peak.offset)
    curvature = data.masked(weight * a)
    top = data.like_b(curvature.flatten(1).amax(1))
    bound = top * typical_curvature(divide(curvature, top), data).clamp_max(1)
    found = divide(capped, bound.maximum(curvature.minimum(bound) + 10 * eps * weight))
    if data.robust is False:
        return found.clamp(*_SLOPES)

    sharp = _ramp(data.like_b(data.mean((peak.weight > _SHARP * usual_weight).to(a.dtype))), *_MOST)
    share = sharp * peak.redescends.maximum(_ramp(usual, *_POOR))
    wide = general_weighting(eps)(a, data.b.clamp_min(0)) / (1 + (in_roots / (_WIDTH * usual)) ** 2)
    return torch.lerp(found.clamp(*_SLOPES), wide, share * data.robust)


def condition(data: Data) -> Tensor:
    """From 1 for an even curvature, as Poisson's, to that of least squares on speckle."""
    curvature = data.constants.weight * without_outliers(data).clamp_min(0)
    unevenness = divide(data.mean(curvature.square()), data.mean(curvature).square())
    return 1 + (GAUSSIAN_CONDITION - 1) * _ramp(unevenness, 1, 2)


def without_outliers(data: Data) -> Tensor:
    """b, with its mean in place of what is too bright for speckle, if the model expects such."""
    return torch.where((data.b > _BRIGHTEST) & data.robust, 1, data.b)


def typical_curvature(curvature: Tensor, data: Data) -> Tensor:
    """A bound on each item's curvature in x, given that of its pixels."""
    axes = tuple(range(1, curvature.ndim))
    leverage = min(1, data.unknowns / (2 * curvature[0].numel()))
    sums = (t.sum(axes, keepdim=True) for t in (curvature.square(), curvature.abs()))
    return divide(*sums) + leverage * curvature.amax(axes, keepdim=True)


def general_weighting(eps: Tensor | float) -> Weighting:
    """2(a − b)/(a + b + ε)."""
    return Weighting(predicted=0.5, measured=0.5, floor=eps / 2)


def _usual_misfit(misfit: Tensor, a: Tensor, data: Data) -> Tensor:
    """The median for each item, or that of its bright pixels if larger: those are no outliers."""
    usual = _sampled_median(misfit, data.valid)
    if data.robust is not False:
        bright = data.masked(a > data.like_b(data.mean(a)))
        usual = usual.maximum(_sampled_median(misfit, bright) * data.robust)
    return data.like_b(usual).clamp_min(_LEAST_MISFIT)


def _sampled_median(t: Tensor, valid: Tensor | None) -> Tensor:
    """The median of evenly spaced pixels. That of all would take as long as the rest of a step."""
    count = t.shape[1:].numel()
    steps = range(max(count // _SAMPLE, 1), 0, -1)
    step = next(n for n in steps if math.gcd(n, count) == 1)  # so that it meets every column
    valid = None if valid is None else valid.expand_as(t).flatten(1)[:, ::step]
    return median(t.flatten(1)[:, ::step], valid)


def _ramp(t: Tensor, low: float, high: float) -> Tensor:
    return ((t - low) / (high - low)).clamp(0, 1)


def _misfit_of(amplitude: Tensor | float, b: Tensor) -> Tensor:
    """The change in b that changes √b by this much."""
    return amplitude * (2 * sqrt(b) + amplitude) + _FAINTEST


def _weight_at(nll: Nll, misfit: Tensor, data: Data) -> Tensor:
    a = data.b.clamp_min(0) + misfit
    return _derivative(nll, a, data).abs() / (misfit - data.b.clamp_max(0))


def _derivative(nll: Nll, a: Tensor, data: Data) -> Tensor:
    """∂nll/∂predicted, evaluated in the user's units and batch shape."""
    measured = data.measured
    assert measured is not None
    scale = data.like_b(torch.where(data.scale > 0, data.scale, 1)).to(measured.dtype)
    a = a if data.valid is None else torch.where(data.valid > 0, a, 1)

    def in_user_terms(predicted: Tensor) -> Tensor:
        if data.ids is not None:  # the items that have ended are given a harmless prediction
            predicted = torch.where(predicted > 0, predicted, 1)
        return derivative(nll, predicted.reshape(measured.shape), measured).view_as(predicted)

    slopes = data.in_batch(in_user_terms, (a.clamp_min(0) + _FAINTEST) * scale * scale)
    most = torch.finfo(a.dtype).max  # a slope that overflows is capped like any other
    return data.masked(torch.where(data.like_b(data.scale) > 0, slopes, 0).clamp(-most, most)).to(a)
