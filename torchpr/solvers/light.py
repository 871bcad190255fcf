"""Priors that fix |x|, and so fix how much light there is for b."""

import warnings

import torch
from torch import Tensor, nn

from torchpr.functional import abs2
from torchpr.operators.gram import DiagonalGram, FourierGram
from torchpr.parts.optics import phasor
from torchpr.problem.problem import Problem
from torchpr.tensors import Module, broadcasts_to, divide, readable, scramble

_MISMATCH = 1.1  # a factor on the light that there is: more than noise or a rough calibration gives
_LOSSLESS = 0.999  # share of the light that reaches the detector
_FROM_FREE = 0.6  # of the free region's share of the light; with more, a hologram grows speckle


class FixedMagnitude(Module):
    """A prior that sets |x| to `amplitude`."""

    amplitude: Tensor


def fixed_magnitude(prior: nn.Module | None) -> FixedMagnitude | None:
    """The last part of a prior that fixes |x|, if one does."""
    parts = [] if prior is None else [p for p in prior.modules() if isinstance(p, FixedMagnitude)]
    return parts[-1] if parts else None


def rescaling(prior: nn.Module | None, problem: Problem) -> Tensor | None:
    """A factor for each item of b whose light the prior rules out; or None.

    That is more light than there is, or less if the rest has nowhere to go. No x could fit such a
    b, and the attempt ends in speckle. A picture that is meant as a hologram's target often comes
    in such units, so it is scaled, and the user is told.
    """
    if (
        (fixed := fixed_magnitude(prior)) is None
        or not problem.op.linear
        or torch.compiler.is_compiling()
        or not readable(problem.b)
    ):
        return None
    return _rescaling(fixed, problem)


@torch.no_grad()
def _rescaling(fixed: FixedMagnitude, problem: Problem) -> Tensor | None:
    if (available := _available(problem, fixed.amplitude)) is None:
        return None
    wanted = problem.mean(problem.b - problem.dark_frames()) * problem.count * problem.scale**2
    free = 1 - problem.count / problem.b[0].numel()
    wrong = wanted > _MISMATCH * available
    if (too_dim := (free == 0) & (wanted > 0) & (_MISMATCH * wanted < available)).any():
        wrong |= too_dim & (_recorded(problem, fixed.amplitude) > _LOSSLESS * available)
    if not wrong.any():
        return None
    factor = torch.where(wrong, (1 - (1 - _FROM_FREE) * free) * divide(available, wanted), 1)
    first = int(wrong.flatten().nonzero()[0])
    warnings.warn(
        f"b holds {divide(wanted, available)[first].item():.3g} times the light that "
        f"{type(fixed).__name__} lets through, so it is scaled by {factor[first].item():.3g}. "
        "To choose the brightness yourself, scale b, or give the prior the beam's amplitude.",
        stacklevel=2,
    )
    return problem.unflatten(factor.view(-1, *[1] * len(problem.op.measurement_shape)))


def _available(problem: Problem, amplitude: Tensor) -> Tensor | None:
    """The most light that an x of this magnitude brings to the detector, if AᴴA tells."""
    gram, axes = problem.linear.gram(), tuple(range(1, problem.ndim + 1))
    shape = torch.Size(problem.filled_batch) + problem.op.signal_shape
    if not broadcasts_to(amplitude.shape, shape):  # which the prior itself reports
        return None
    power = abs2(_for_items(problem, amplitude))
    if isinstance(gram, DiagonalGram):
        return (problem.for_items(gram.diagonal.real) * power).sum(axes, keepdim=True)
    if isinstance(gram, FourierGram):
        peak = problem.for_items(gram.spectrum.real).amax(axes, keepdim=True)
        return peak * power.sum(axes, keepdim=True)
    return None


def _recorded(problem: Problem, amplitude: Tensor) -> Tensor:
    """The light that reaches the detector from a diffuse x of this magnitude."""
    phases = phasor(scramble(problem.op.signal_shape, problem.b.dtype, problem.b.device))
    light = problem.predict(_for_items(problem, amplitude) * phases) - problem.dark_frames()
    return problem.mean(light) * problem.count


def _for_items(problem: Problem, amplitude: Tensor) -> Tensor:
    signal = problem.op.signal_shape
    return amplitude.to(problem.b).expand(*problem.filled_batch, *signal).reshape(-1, *signal)
