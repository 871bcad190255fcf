"""How a solver holds the user's prior, and applies it to an iterate."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpr.functional import sqrt
from torchpr.problem.coverage import Coverage
from torchpr.problem.problem import Problem
from torchpr.solvers.light import FixedMagnitude
from torchpr.tensors import Module, divide

Prior = Callable[[Tensor], Tensor]

_MOST_ABSORBED = 0.6  # share of the noise that one step from a denoised x can fit, however few b


class NoiseAware(Module):
    """A prior for pictures that a solver tells, at each step, how much noise to remove.

    Write `forward(x, sigma)`. `sigma` is the root of E|noise|² in the units of x, and broadcasts
    against x; it is None where the solver cannot tell, as in `MinibatchPIE`. x has one axis of
    items and an arbitrary scale, so the result must scale with x and `sigma`.

    Attributes:
        ndim: The trailing axes of x that the prior works on.
        takes_sigma: What a solver goes by. A wrapper that passes attributes on, as
            `torch.compile` does, is therefore told the noise too.

    Example:
        >>> class Shrink(pr.priors.NoiseAware):
        ...     def forward(self, x, sigma):
        ...         power = pr.functional.abs2(x).mean((-2, -1), keepdim=True)
        ...         return x * power / (power + sigma**2)
        >>> op, x = pr.CodedDiffraction.random((8, 8)), torch.rand(8, 8)
        >>> pr.AlternatingGradient(op, 5, prior=Shrink())(op(x)).shape
        torch.Size([8, 8])
    """

    ndim = 2
    takes_sigma = True


def as_prior(prior: Any, steps: int) -> nn.Module | None:
    """A module, or a list of one for each step."""
    if isinstance(prior, Sequence | nn.ModuleList) and not isinstance(prior, str):
        if len(prior) != steps or not steps:
            raise ValueError(
                f"prior lists {len(prior)} priors for {steps} steps. Give one for each step, "
                "with None for no prior; to chain priors, use nn.Sequential."
            )
        modules = [as_prior(each, steps) for each in prior]
        return nn.ModuleList(nn.Identity() if each is None else each for each in modules)
    if prior is None or isinstance(prior, nn.Module):
        return prior
    if isinstance(prior, type) or not callable(prior):
        raise TypeError(
            f"prior must be a module or a function, such as NonNegative(), not {prior!r}"
        )
    return _Function(prior)


def check_axes(prior: nn.Module | None, ndim: int) -> None:
    """Refuse a prior that works on more axes than the `ndim` of a signal."""
    for part in () if prior is None else prior.modules():
        if isinstance(axes := getattr(part, "ndim", 0), int) and axes > ndim:
            raise ValueError(
                f"{type(part).__name__} works on {axes} axes and the signal has {ndim}, so it "
                "would mix batch items. Set its ndim= to match."
            )


def follow_device(device: torch.device | None, *modules: nn.Module | None) -> None:
    """Move priors and noise models from the CPU, where they are built, to the operator's device."""
    if device is None or device.type in ("cpu", "meta") or torch.compiler.is_compiling():
        return
    for part in (part for each in modules if each is not None for part in each.modules()):
        tensors = itertools.chain(part.parameters(), part.buffers())
        if isinstance(part, Module) and all(t.is_cpu for t in tensors):
            with torch.inference_mode(False):  # or they could never be trained afterwards
                part.to(device)


def apply_prior(
    prior: nn.Module | None, problem: Problem, x: Tensor, index: int, length: Tensor | float
) -> Tensor:
    """x after the prior of step `index`, which sees it in the user's units and batch shape."""
    if isinstance(prior, nn.ModuleList):
        prior = prior[min(index, len(prior) - 1)]
    if prior is None or isinstance(prior, nn.Identity):
        return x
    if isinstance(prior, FixedMagnitude):  # whose result does not depend on the scale of x
        return problem.move((divide(1.0, problem.scale), problem.in_batch(prior, x)))
    if _takes_sigma(prior):  # such a prior has no units
        if problem.sample() is not problem:  # then the prior has to judge the noise by x
            return prior(x, None).to(x.dtype)
        coverage, variance = Coverage.of(problem), _variance_of_step(problem, x, length)
        sigma = sqrt(divide(variance, coverage.for_denoiser()))
        return prior(coverage.wiener_filtered(x, variance), sigma).to(x.dtype)
    if type(prior) is nn.Sequential and any(map(_takes_sigma, prior.modules())):
        for part in prior:
            x = apply_prior(part, problem, x, index, length)
        return x

    def checked(x: Tensor) -> Tensor:
        y = prior(x)
        if not isinstance(y, Tensor) or y.shape != x.shape:
            got = f"shape {tuple(y.shape)}" if isinstance(y, Tensor) else type(y).__name__
            raise ValueError(
                f"The prior returned {got} for x of shape {tuple(x.shape)}; it must keep "
                "the shape. Wrap a (B, C, H, W) network in torchpr.priors.Denoiser."
            )
        return (y.real if problem.real else y).to(x.dtype)

    return problem.in_user_terms(checked, x)


def _takes_sigma(prior: nn.Module) -> bool:
    """Whether a prior keeps the contract of `NoiseAware`. Any other module sees x alone."""
    return getattr(prior, "takes_sigma", False)


def _variance_of_step(problem: Problem, x: Tensor, length: Tensor | float) -> Tensor:
    """σ²·AᴴA at which a denoiser balances a step of this length, if the misfit of x is noise.

    A fit to b alone has the variance shot/AᴴA. A step of length 1 goes all the way to that fit.
    """
    absorbed = (problem.unknowns / problem.count).clamp_max(_MOST_ABSORBED)
    return length * problem.shot_noise(x) / (1 - absorbed) / (2 if problem.real else 1)


class _Function(nn.Module):
    def __init__(self, function: Prior) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)
