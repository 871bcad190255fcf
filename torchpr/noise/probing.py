"""Looking at a user's `nll` before b is scaled: its faults, its minimum and its tails."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpr.noise.differentiation import Nll, derivative, evaluate, name_of
from torchpr.noise.model import Model

_RANGE = 1e6  # the factor, either way from the measurement, within which the minimum is sought
_HALVINGS = 16  # of that range; the secant through the last two ends is then exact to rounding
_NEAR = 1e-5  # a minimum this close to the measurement, in relative terms, is at it
_FAR = 1e2, 1e4  # times the prediction: two measurements in the tail
_HEAVY = 5.0  # the slope grows less between them; Poisson's grows 100 times, amplitudes' 10 times


class Probed(NamedTuple):
    measured: Tensor  # with a harmless value in the pixels that are not valid
    likeliest: Tensor  # the prediction that explains each pixel best
    robust: bool | Tensor


def probe(model: Model, b: Tensor, valid: Tensor | None, *, check: bool) -> Probed:
    """Examine a model on the user's b, which is 0 outside `valid`. `check` may read values."""
    measured, guess = without_gaps(b, valid, signed=model.signed)
    if check:
        require_usable(model.nll, guess, measured, valid)
    b = likeliest(model, b, measured, guess, may_read=check)
    if model.robust is not None:
        return Probed(measured, b, model.robust)
    robust = _has_heavy_tail(model.nll, torch.where(b > 0, b.detach(), guess), guess, b > 0)
    return Probed(measured, b, bool(robust) if check else robust)


def without_gaps(b: Tensor, valid: Tensor | None, *, signed: bool) -> tuple[Tensor, Tensor]:
    """b with a harmless value where it is not valid, and a positive prediction that equals it."""
    peak = b.detach().abs().amax()
    peak = torch.where(peak > 0, peak, 1)
    measured = b if signed else b.clamp_min(0)
    measured = measured if valid is None else torch.where(valid, measured, peak)
    return measured, torch.where(b > 0, b.detach(), peak)


def likeliest(
    model: Model, b: Tensor, measured: Tensor, guess: Tensor, *, may_read: bool
) -> Tensor:
    """Where each pixel's `nll` is least. A gain or a background moves that away from b."""
    if model.centered:
        return b
    return torch.where(b > 0, _minimum(model.nll, guess, measured, b > 0, may_read), b)


@torch.no_grad()
def require_usable(nll: Nll, guess: Tensor, measured: Tensor, valid: Tensor | None) -> None:
    """Refuse an `nll` that is not finite, has no slope, or has the wrong sign."""
    factors = (1e-3, 1 + 10 * _NEAR, 1.01, 2.0, _RANGE)
    slopes = []
    for factor in factors:
        predicted = factor * guess
        slopes.append(derivative(nll, predicted, measured))
        if factor < _RANGE:  # that far out, a sound model may overflow
            require_finite(nll, evaluate(nll, predicted, measured), predicted, measured, valid)
            require_finite(nll, slopes[-1], predicted, measured, valid, what="The slope of ")
    if not any(slope.any() for slope in slopes):
        raise ValueError(
            f"{name_of(nll)} has no slope in `predicted`. Compute it with differentiable torch "
            "functions, without detach, round or no_grad, and give its widths in the units of b."
        )
    if (slopes[-1] < 0).sum() > 0.9 * guess.numel() and (slopes[0] >= 0).any():
        raise ValueError(
            f"{name_of(nll)} falls as the prediction moves away from the measurement. Return the "
            "negative log-likelihood, such as -distribution.log_prob(measured)."
        )


def require_finite(
    nll: Nll,
    values: Tensor,
    predicted: Tensor,
    measured: Tensor,
    valid: Tensor | None,
    *,
    what: str = "",
) -> None:
    bad = ~values.isfinite() if valid is None else ~values.isfinite() & valid
    if bad.any():
        a, b = (float(t.detach()[bad][0]) for t in (predicted, measured))
        raise ValueError(
            f"{what}{name_of(nll)} is not finite at {int(bad.sum())} pixels, such as one with "
            f"predicted = {a:.3g} and measured = {b:.3g}. Guard its logarithms, roots and "
            "divisions (torch.xlogy takes zeros), or leave such pixels out with valid=."
        )


def _minimum(nll: Nll, guess: Tensor, measured: Tensor, lit: Tensor, may_read: bool) -> Tensor:
    """By bisection on the sign of the slope. It is the measurement where `nll` only ever falls."""
    with torch.no_grad():
        below, above = (derivative(nll, guess * (1 + d), measured) for d in (-_NEAR, _NEAR))
        moved = lit & ((below > 0) | (above < 0))
    if may_read and not moved.any():
        return measured
    with torch.no_grad():
        middle, factor = guess, _RANGE
        for _ in range(_HALVINGS):
            factor = math.sqrt(factor)
            too_high = derivative(nll, middle, measured) > 0
            middle = torch.where(too_high, middle / factor, middle * factor)
        below, above = (derivative(nll, middle * f, measured) for f in (factor**-2, factor**2))
        found = moved & (below < 0) & (above > 0)
        reach = torch.where(found, middle * (factor**2 - factor**-2) / (above - below), 0)
        middle = torch.where(found, middle, guess)
    # This last step carries the gradient of the minimum.
    minimum = middle - reach * derivative(nll, middle, measured)
    return torch.where(found, minimum, torch.where(moved & (below > 0), 0, measured))


@torch.no_grad()
def _has_heavy_tail(nll: Nll, predicted: Tensor, measured: Tensor, lit: Tensor) -> Tensor:
    """Whether a measurement that is far too bright pulls hardly more as it gets brighter."""
    near, far = (derivative(nll, predicted, factor * measured).abs() for factor in _FAR)
    return 2 * (lit & ~(far > _HEAVY * near)).sum() > lit.sum()
