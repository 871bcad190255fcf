"""The coarse part of a phase, fitted under a prior that is learned from the object itself.

A hologram or a microscope hardly sees the lowest frequencies of the phase, and a denoiser does not
reach that far. But the frequencies just above them are seen well, and show what kind of object it
is. So the prior is Gaussian in the gradient of the phase φ:

    ∇φ = ratio·∇|x| + white noise of some variance

In an object of one material the phase follows the absorption, as in Paganin's method: the ratio is
then fixed, and the variance is near 0. Both numbers are fitted by MacKay's evidence updates, in
turn with Gauss–Newton steps on the phase.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpr.functional import abs2, sgn, sqrt
from torchpr.noise.fitted import FittedNoise, Reading
from torchpr.operators.oversampled import OversampledFourier
from torchpr.operators.transport import mirrored
from torchpr.problem.phase_transfer import frequencies, phase_curvature, phase_transfer
from torchpr.problem.problem import Problem
from torchpr.tensors import differences, divergence, divide

STEPS = 8  # twice as many gain 0.1 dB

_AXES = (-2, -1)
# In cycles a pixel: up to where the phase is moved, and where the prior is learned.
_COARSE, _FOR_VARIANCE, _FOR_RATIO = 0.04, 0.06, 0.1
_FIRST_VARIANCE, _LEAST_VARIANCE = 0.05, 1e-3  # of the gradient, in (radians a pixel)²
_FIRST_MODES = 0.3  # that the first variance counts as: it stands if b sees no coarse mode
_EVEN = 1e-3  # power of ∇|x|, over that of x, below which it is noise and gives no ratio
_DIMMEST = 0.3  # photons that are added to a prediction, lest a dark pixel count as exact
_FAINT = 0.03  # of the information on the magnitude: the sampler leaves fainter modes in place
_TRUSTED = 0.5  # of the information, in a draw: the rest of x is not known, and takes some of it
_RIM = 4  # pixels of a frame, at each edge
_WORSE_AT_RIM = (1.08, 1.18)  # the misfit there over the rest's, from no doubt to full doubt
_STRONG = (0.2, 0.7)  # the same for the standard deviation of the phase, in radians
_LOST = 1.5  # radians at the frame's edge, by which such a phase is typically off


def is_faint(problem: Problem) -> bool:
    """Whether there is a phase, and the operator is of a kind that hides its coarse part."""
    op = problem.op
    return not (problem.real or op.structured is False or isinstance(op, OversampledFourier))


def refit_phase(
    problem: Problem,
    x: Tensor,
    noise: FittedNoise,
    randn_like: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """x with the likeliest coarse phase; or, given `randn_like`, with a draw from around that."""
    frequency = frequencies(x)
    coarse, for_variance, for_ratio = (
        (-((frequency / reach) ** order)).exp() * (frequency > 0)
        for reach, order in ((_COARSE, 4), (_FOR_VARIANCE, 2), (_FOR_RATIO, 2))
    )
    bending = (math.tau * frequency).square() + (frequency == 0)  # the gain of −∇²

    u = problem.field(x)
    a = problem.intensity(u)
    reading = Reading.of(problem.followed_noise(), a, problem)
    weight = problem.masked(1 / (noise.variance(reading.spread) + _DIMMEST * noise.shot**2))

    information = phase_transfer(phase_curvature(problem, x, u, weight), x, frequency)
    power = abs2(x)
    magnitude = _spectrum(differences(sqrt(divide(power, power.mean(_AXES, True))), _AXES))
    variance = torch.full_like(information[:, :1, :1], _FIRST_VARIANCE)
    for index in range(STEPS):
        seen = information / (information + bending / variance)  # the data's share in each mode
        gradient, trust = _spectrum(_phase_gradient(x)), for_ratio * seen.square()
        ratio = divide(
            _total(trust * (gradient * magnitude.conj()).real.sum(0)),
            _total(trust * (abs2(magnitude).sum(0) + _EVEN)),
        )
        rest = gradient - ratio * magnitude
        if index:
            squares = _total(for_variance * abs2(rest).sum(0)) + _FIRST_MODES * _FIRST_VARIANCE
            variance = squares / (_total(for_variance * seen) + _FIRST_MODES)
            variance = variance.clamp_min(_LEAST_VARIANCE)

        pull = weight * (reading.b - problem.intensity(u) - noise.background)
        slope = 2 * (x.conj() * problem.adjoint(problem.spread(pull) * u)).imag
        slope = slope + divergence(_picture(rest), _AXES) / variance
        move = _picture(_spectrum(slope) * coarse / (information + bending / variance))
        stiffness = phase_curvature(problem, x, u, weight)(move)
        stiffness = stiffness + _total(differences(move, _AXES).square().sum(0)) / variance
        x = x * torch.exp(1j * move * divide(_total(slope * move), stiffness).clamp_max(1))
        u = problem.field(x)

    if randn_like is None:
        return x
    # A mode lacks its spread if the steps have settled it, or if b hardly sees it.
    of_magnitude = 4 * (weight * a.square()).flatten(1).sum(1).view(-1, 1, 1) / x[0].numel()
    unseen = (-divide(information, _FAINT * of_magnitude)).exp() * (frequency > 0)
    lacking = unseen.maximum(1 - (1 - coarse) ** (2 * STEPS))
    spread = sqrt(lacking / (_TRUSTED * information + bending / variance))
    return x * torch.exp(1j * _picture(_spectrum(randn_like(x.real)) * spread))


def harmonic_draw(problem: Problem, x: Tensor, randn_like: Callable[[Tensor], Tensor]) -> Tensor:
    """Random ramps and saddles for the phase of x, as far as its own may be wrong.

    A hologram sees the Laplacian of a phase. The rest shows only at the frame's edges, and only up
    to whole turns. A strong phase can settle on the wrong turn, and then fits worse at the edges.
    """
    if problem.b.shape[-2:] != x.shape[1:] or min(x.shape[1:]) <= 4 * _RIM:
        return torch.zeros_like(x.real)
    misfit = (sqrt(problem.predict(x)) - sqrt(problem.b)).square()
    rim = torch.ones_like(misfit)
    rim[..., _RIM:-_RIM, _RIM:-_RIM] = 0
    at_rim, inside = (divide(problem.mean(misfit * w), problem.mean(w)) for w in (rim, 1 - rim))
    laplacian = mirrored(divergence(_phase_gradient(x), _AXES))
    unwrapped = _picture(divide(_spectrum(laplacian), (math.tau * frequencies(laplacian)).square()))
    strength = unwrapped.std(_AXES, keepdim=True)
    doubt = _between(divide(at_rim, inside), *_WORSE_AT_RIM) * _between(strength, *_STRONG)
    down, across = (torch.linspace(-1, 1, n, dtype=rim.dtype, device=x.device) for n in x.shape[1:])
    place = across + 1j * down[:, None]
    ramp, saddle = (randn_like(x[:, :1, :1]) for _ in range(2))
    return _LOST * doubt * (ramp * place + saddle * place.square()).real


def _between(t: Tensor, low: float, high: float) -> Tensor:
    return ((t - low) / (high - low)).clamp(0, 1)


def _phase_gradient(x: Tensor) -> Tensor:
    """The differences of the phase, which need no unwrapping."""
    return sgn((x + differences(x, _AXES)) * x.conj()).angle()


def _spectrum(t: Tensor) -> Tensor:
    return torch.fft.fft2(t, norm="ortho")


def _picture(spectrum: Tensor) -> Tensor:
    return torch.fft.ifft2(spectrum, norm="ortho").real


def _total(t: Tensor) -> Tensor:
    return t.sum(_AXES, keepdim=True)
